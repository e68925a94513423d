//! Products by FFT with a matrix whose square blocks are constant along their diagonals.
//!
//! Cyclic shifts of a few sequences give such a matrix, as Zadoff-Chu pilots do, and so does a
//! convolution. The structure is found in the entries, so it also serves a matrix that a user brings.

use std::sync::Arc;

use num_complex::Complex32;
use pulp::{Simd, WithSimd};
use rustfft::{Fft, FftPlanner};

use super::factors::{Factors, Layout};
use super::panels::stride;

/// A matrix may differ from the structure by this share of its norm, which is the rounding of a product.
const ROUNDING: f64 = 1e-6;

/// Smaller blocks are quicker to multiply as they are.
const LEAST_SIDE: usize = 48;

pub(super) struct Toeplitz {
    /// The rows and columns of the matrix, and the side of a block. The last blocks may be cut short.
    shape: [usize; 2],
    pub side: usize,
    /// The transforms of the input and of the output. Blocks that are constant along their
    /// antidiagonals take the input in reverse, which the opposite transform does.
    analysis: Arc<dyn Fft<f32>>,
    synthesis: Arc<dyn Fft<f32>>,
    /// `[block row][block column][frequency]`.
    spectra: Vec<Complex32>,
    /// The time of a product with one column, counted in the multiplications of a dense one.
    pub cost: usize,
}

impl std::fmt::Debug for Toeplitz {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Toeplitz").field(&self.shape).field(&self.side).finish()
    }
}

/// Whether transforms of this length are quick, and fill whole vectors.
fn is_quick(length: usize) -> bool {
    length.is_multiple_of(8) && [1, 3, 5, 9].contains(&(length >> length.trailing_zeros()))
}

/// A guess at how the entries of each block repeat.
#[derive(Clone, Copy)]
struct Pattern {
    side: usize,
    /// The length of the transforms. If it is `side`, the diagonals wrap round.
    length: usize,
    reversed: bool,
}

impl Pattern {
    /// The mean of each diagonal of each block, if the entries keep to those.
    fn kernels(
        self,
        [rows, columns]: [usize; 2],
        entry: &impl Fn(usize, usize) -> Complex32,
    ) -> Option<Vec<Complex32>> {
        let Self { side, length, reversed } = self;
        // A glance at one diagonal turns nearly every other matrix away.
        let along = |at: usize| entry(at, if reversed { side - 1 - at } else { at });
        let scale: f32 = (0..side).map(|row| entry(row, 0).l1_norm()).sum();
        if (1..side).any(|at| (along(at) - along(0)).l1_norm() > 1e-4 * scale) {
            return None;
        }
        let (down, across) = (rows.div_ceil(side), columns.div_ceil(side));
        // For each diagonal: its first entry, the sums of the differences from that and of their squares, and
        // the count.
        let mut diagonals = vec![(Complex32::ZERO, Complex32::ZERO, 0.0, 0.0); down * across * length];
        for (column, block) in (0..columns).flat_map(|column| (0..down).map(move |block| (column, block))) {
            let diagonals = &mut diagonals[(block * across + column / side) * length..][..length];
            let start = if reversed { column % side } else { (length - column % side) % length };
            for (row, at) in (block * side..rows).take(side).zip((start..length).chain(0..start)) {
                let (value, (first, sum, squares, count)) = (entry(row, column), &mut diagonals[at]);
                *first = if *count == 0.0 { value } else { *first };
                let difference = value - *first;
                (*sum, *squares, *count) =
                    (*sum + difference, *squares + difference.norm_sqr(), *count + 1.0);
            }
        }
        let (mut means, mut energy, mut scatter) = (Vec::with_capacity(diagonals.len()), 0.0, 0.0);
        for (first, sum, squares, count) in diagonals {
            let shift = sum / f32::max(count, 1.0);
            means.push(first + shift);
            energy += f64::from(first.norm_sqr() * count);
            scatter += f64::from(squares - shift.norm_sqr() * count);
        }
        (energy.is_normal() && scatter <= ROUNDING * ROUNDING * energy).then_some(means)
    }
}

impl Toeplitz {
    /// The structure, if the matrix has it in blocks of the given side.
    pub fn find(shape: [usize; 2], side: usize, entry: impl Fn(usize, usize) -> Complex32) -> Option<Self> {
        if side < LEAST_SIDE || side > shape[0].min(shape[1]) {
            return None;
        }
        let padded = (2 * side - 1..).find(|&length| is_quick(length))?;
        let lengths = [side, padded].into_iter().filter(|&length| is_quick(length));
        let mut patterns =
            lengths.flat_map(|length| [false, true].map(|reversed| Pattern { side, length, reversed }));
        let (Pattern { length, reversed, .. }, kernels) =
            patterns.find_map(|pattern| Some((pattern, pattern.kernels(shape, &entry)?)))?;

        let mut planner = FftPlanner::new();
        let (forward, inverse) = (planner.plan_fft_forward(length), planner.plan_fft_inverse(length));
        let mut spectra: Vec<Complex32> = kernels.iter().map(|value| value / length as f32).collect();
        forward.process(&mut spectra);
        let analysis = if reversed { inverse.clone() } else { forward };
        let [down, across] = shape.map(|count| count.div_ceil(side));
        let cost = length * ((down + across) * (7 * length.ilog2() as usize + 8) + 8 * down * across);
        Some(Self { shape, side, analysis, synthesis: inverse, spectra, cost })
    }

    fn blocks(&self) -> [usize; 2] {
        self.shape.map(|count| count.div_ceil(self.side))
    }

    /// The complex numbers of scratch memory that a product takes.
    pub fn scratch_len(&self) -> usize {
        let own = self.analysis.get_inplace_scratch_len().max(self.synthesis.get_inplace_scratch_len());
        (self.blocks()[1] + 1) * self.synthesis.len() + own + ALIGNMENT
    }
}

/// Complex numbers in a cache line.
const ALIGNMENT: usize = 8;

/// Adds the matrix times `factors` to `out`, `[line][stride(rows)]`.
pub(super) struct Convolve<'a> {
    pub matrix: &'a Toeplitz,
    pub factors: &'a Factors,
    pub scratch: &'a mut [Complex32],
    pub out: &'a mut [f32],
}

impl WithSimd for Convolve<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { matrix, factors, scratch, out } = self;
        let ([rows, _], [_, across], side) = (matrix.shape, matrix.blocks(), matrix.side);
        let (length, planes, stride) = (matrix.synthesis.len(), factors.planes, stride(rows));
        let start = scratch.as_ptr().align_offset(8 * ALIGNMENT).min(ALIGNMENT);
        let (inputs, scratch) = scratch[start..].split_at_mut(across * length);
        let (sum, scratch) = scratch.split_at_mut(length);
        for (column, out) in out.chunks_exact_mut(planes * stride).take(factors.columns).enumerate() {
            spread(factors, column, [side, length], inputs);
            matrix.analysis.process_with_scratch(inputs, scratch);
            for (spectra, first) in matrix.spectra.chunks_exact(across * length).zip((0..).step_by(side)) {
                let pairs = spectra.chunks_exact(length).zip(inputs.chunks_exact(length));
                for (block, (spectrum, input)) in pairs.enumerate() {
                    let terms = S::as_simd_c32s(spectrum).0.iter().zip(S::as_simd_c32s(input).0);
                    for (sum, (&a, &b)) in S::as_mut_simd_c32s(sum).0.iter_mut().zip(terms) {
                        *sum =
                            if block == 0 { simd.mul_e_c32s(a, b) } else { simd.mul_add_e_c32s(a, b, *sum) };
                    }
                }
                matrix.synthesis.process_with_scratch(sum, scratch);
                let (sum, (real, imaginary)) = (&sum[..side.min(rows - first)], out.split_at_mut(stride));
                add_parts(sum, &mut real[first..], imaginary.get_mut(first..).unwrap_or_default());
            }
        }
    }
}

/// Writes one column of the factors into blocks of `side` rows, each padded with zeros to `length`.
#[inline(always)]
fn spread(factors: &Factors, column: usize, [side, length]: [usize; 2], blocks: &mut [Complex32]) {
    blocks.fill(Complex32::ZERO);
    let (Layout { row: by_row, column: by_column, parts }, count, planes) =
        (factors.layout, factors.len(), factors.planes);
    let (real, imaginary) =
        (&factors.values[column * by_column..], &factors.values[column * by_column + parts[planes - 1]..]);
    let number = |re: f32, im: f32| Complex32::new(re, if planes == 2 { im } else { 0.0 });
    if factors.is_whole() {
        let parts = real[..count].chunks(side).zip(imaginary.chunks(side));
        for (block, (real, imaginary)) in blocks.chunks_exact_mut(length).zip(parts) {
            for ((value, &re), &im) in block.iter_mut().zip(real).zip(imaginary) {
                *value = number(re, im);
            }
        }
    } else {
        let (side, padding) = (side as u32, length - side);
        for (at, &row) in factors.indices.iter().enumerate() {
            blocks[row as usize + (row / side) as usize * padding] =
                number(real[at * by_row], imaginary[at * by_row]);
        }
    }
}

/// As arguments the slices are known not to overlap, which lets the loops vectorise.
#[inline(always)]
fn add_parts(values: &[Complex32], real: &mut [f32], imaginary: &mut [f32]) {
    if imaginary.is_empty() {
        real.iter_mut().zip(values).for_each(|(re, value)| *re += value.re);
    }
    for ((re, im), value) in real.iter_mut().zip(imaginary).zip(values) {
        (*re, *im) = (*re + value.re, *im + value.im);
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex64;

    use super::*;
    use crate::kernel::InstructionSet;
    use crate::kernel::panels::Panels;
    use crate::scenario::random;
    use crate::tensor::Matrix;
    use crate::testing::relative_error;

    /// Blocks whose entry at `(i, j)` is number `place(i, j)` of a random sequence of their own.
    fn blocks([rows, columns]: [usize; 2], planes: usize, place: fn(usize, usize) -> usize) -> Matrix {
        let side = rows.min(columns);
        Matrix::from_fn(rows, columns, planes == 2, |i, j| {
            let at = 1000 * (i / side + j / side) + place(i % side, j % side);
            random::gaussian(&mut random::stream(1, "test", at), planes)
        })
    }

    #[test]
    fn products_by_fft_match_the_sums_that_define_them() {
        type Case = ([usize; 2], usize, fn(usize, usize) -> usize, usize);
        let cases: [Case; 5] = [
            ([125, 300], 2, |i, j| (i + j) % 125, 256),
            ([250, 139], 2, |i, j| 200 + i - j, 288),
            ([64, 128], 2, |i, j| (64 + i - j) % 64, 64),
            ([200, 96], 2, |i, j| (i + j) % 96, 96),
            ([500, 500], 1, |i, j| i + j, 1024),
        ];
        for (shape @ [rows, columns], planes, place, length) in cases {
            let matrix = blocks(shape, planes, place);
            let (panels, lines) = (Panels::new(&matrix), 3 * planes);
            assert_eq!(panels.toeplitz.as_ref().unwrap().synthesis.len(), length);
            for (set, is_whole) in
                InstructionSet::available().into_iter().flat_map(|set| [(set, true), (set, false)])
            {
                let is_used = |row: usize| is_whole || !row.is_multiple_of(10);
                let wave = |at: usize| f32::from(is_used(at % columns)) * (at as f32).powi(2).sin();
                let signal: Vec<f32> = (0..lines * columns).map(wave).collect();
                let mut factors = Factors::new(columns, lines, planes);
                for row in (0..columns).filter(|&row| is_used(row)) {
                    factors.push(row, |line| signal[line * columns + row]);
                }
                if is_whole {
                    factors.take(set, &signal, [lines, columns, columns]);
                }
                let base: Vec<f32> = (0..lines * stride(rows)).map(|at| (at % 7) as f32).collect();
                let mut out = vec![f32::NAN; base.len()];
                panels.product(set, &mut factors, Some(&base), &mut out);
                assert!(!factors.scratch.is_empty(), "the product was dense");

                let expected = |(at, base): (usize, &f32)| {
                    let (line, row) = (at / stride(rows), at % stride(rows));
                    let part = |part: usize, j: usize| {
                        f64::from(signal[(line / planes * planes + part) * columns + j])
                    };
                    let number = |j| Complex64::new(part(0, j), if planes == 2 { part(1, j) } else { 0.0 });
                    let terms = (0..columns).filter(|_| row < rows).map(|j| matrix.get(row, j) * number(j));
                    let sum: Complex64 = terms.sum();
                    base + [sum.re, sum.im][line % planes] as f32
                };
                let error = relative_error(&out, &base.iter().enumerate().map(expected).collect::<Vec<_>>());
                assert!(error < 5e-7, "{shape:?} on {}: {error:e}", set.name());
            }
        }
    }

    #[test]
    fn rounding_is_forgiven_and_one_changed_entry_is_not() {
        let exact = blocks([100, 230], 2, |i, j| (i + j) % 100);
        let is_found = |change: &dyn Fn(usize, usize) -> f64| {
            Panels::new(&Matrix::from_fn(100, 230, true, |i, j| exact.get(i, j) + change(i, j)))
                .toeplitz
                .is_some()
        };
        assert!(is_found(&|i, j| 1e-7 * ((i * i + j) as f64).sin()));
        assert!(!is_found(&|i, j| 1e-5 * ((i * i + j) as f64).sin()));
        for place in [(1, 0), (57, 123), (90, 215)] {
            assert!(!is_found(&|i, j| 1e-3 * f64::from((i, j) == place)));
        }
    }
}
