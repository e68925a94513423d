//! A small symmetric matrix for each row of a signal, applied without transposing the signal.
//!
//! Rows are the innermost axis, so each vector lane works on a row and a matrix of its own.

use pulp::{Simd, WithSimd};

use super::InstructionSet;
use super::simd::{Aligned, LINE, load, mul_add, store};

/// Samples that share each load of a matrix entry.
const TILE: usize = 6;

/// Qₙ diag(eₙ / (eₙ + κ)) Qₙᵀ − I for each row n, with a κ for each sample.
#[derive(Debug)]
pub(crate) struct RowFilter {
    set: InstructionSet,
    rows: usize,
    size: usize,
    rank: usize,
    /// `[blocks, rank, size, LINE]`, for blocks of `LINE` rows.
    bases: Aligned,
    /// `[blocks, rank, LINE]`.
    eigenvalues: Aligned,
}

impl RowFilter {
    /// From Q, `[rows, size, rank]`, and e, `[rows, rank]`.
    pub fn new(set: InstructionSet, bases: &[f32], eigenvalues: &[f32], rows: usize) -> Self {
        let (size, rank) = (bases.len() / eigenvalues.len(), eigenvalues.len() / rows);
        let padded = rows.next_multiple_of(LINE);
        let mut this = Self {
            bases: Aligned::zeros(padded * rank * size),
            eigenvalues: Aligned::zeros(padded * rank),
            set,
            rows,
            size,
            rank,
        };
        for (at, &value) in eigenvalues.iter().enumerate() {
            let (row, j) = (at / rank, at % rank);
            let line = row / LINE * rank + j;
            this.eigenvalues[line * LINE + row % LINE] = value;
            for i in 0..size {
                this.bases[(line * size + i) * LINE + row % LINE] = bases[(row * size + i) * rank + j];
            }
        }
        this
    }

    /// Filters `signal`, `[T, size, rows]`, in place. `shifts` holds a κ above 0 for each sample, or
    /// one for all.
    pub fn apply(&self, signal: &mut [f32], shifts: &[f32]) {
        self.set.run(Work { filter: self, signal, shifts });
    }
}

struct Work<'a> {
    filter: &'a RowFilter,
    signal: &'a mut [f32],
    shifts: &'a [f32],
}

/// Adds to `sums` the products of a tile's `vectors`, `[count, TILE, LINE]`, with the matrix entries
/// that lie `stride` apart.
#[inline(always)]
fn accumulate<S: Simd>(
    simd: S,
    mut sums: [S::f32s; TILE],
    (entries, stride): (&[f32], usize),
    vectors: &[f32],
    lane: usize,
) -> [S::f32s; TILE] {
    for (at, tile) in vectors.chunks_exact(TILE * LINE).enumerate() {
        let entry = load::<S>(entries, at * stride + lane);
        for (t, sum) in sums.iter_mut().enumerate() {
            *sum = mul_add(simd, entry, load::<S>(tile, t * LINE + lane), *sum);
        }
    }
    sums
}

impl WithSimd for Work<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let RowFilter { rows, size, rank, .. } = *self.filter;
        let zero = simd.splat_f32s(0.0);
        let mut values = Aligned::zeros(size * TILE * LINE);
        let mut weighted = Aligned::zeros(rank * TILE * LINE);
        let (values, weighted) = (&mut *values, &mut *weighted);
        for first in (0..rows).step_by(LINE) {
            let width = LINE.min(rows - first);
            let bases = &self.filter.bases[first * rank * size..];
            let eigenvalues = &self.filter.eigenvalues[first * rank..];
            for (tile, samples) in self.signal.chunks_mut(TILE * size * rows).enumerate() {
                for (t, sample) in samples.chunks_exact(size * rows).enumerate() {
                    for (i, line) in sample.chunks_exact(rows).enumerate() {
                        copy(&mut values[(i * TILE + t) * LINE..], &line[first..], width);
                    }
                }
                let shifts: [f32; TILE] =
                    std::array::from_fn(|t| self.shifts[(tile * TILE + t) % self.shifts.len()]);
                for part in 0..LINE / S::F32_LANES {
                    let lane = part * S::F32_LANES;
                    for j in 0..rank {
                        let column = (&bases[j * size * LINE..], LINE);
                        let sums = accumulate(simd, [zero; TILE], column, values, lane);
                        let eigenvalue = load::<S>(eigenvalues, j * LINE + lane);
                        for t in 0..TILE {
                            let total = simd.add_f32s(eigenvalue, simd.splat_f32s(shifts[t]));
                            let value = simd.mul_f32s(sums[t], simd.div_f32s(eigenvalue, total));
                            store::<S>(weighted, (j * TILE + t) * LINE + lane, value);
                        }
                    }
                    for i in 0..size {
                        let row = (&bases[i * LINE..], size * LINE);
                        let sums = accumulate(simd, [zero; TILE], row, weighted, lane);
                        for (t, sum) in sums.into_iter().enumerate() {
                            let at = (i * TILE + t) * LINE + lane;
                            store::<S>(values, at, simd.sub_f32s(sum, load::<S>(values, at)));
                        }
                    }
                }
                for (t, sample) in samples.chunks_exact_mut(size * rows).enumerate() {
                    for (i, line) in sample.chunks_exact_mut(rows).enumerate() {
                        copy(&mut line[first..], &values[(i * TILE + t) * LINE..], width);
                    }
                }
            }
        }
    }
}

/// A whole line is copied at its constant length, which needs no call.
#[inline(always)]
fn copy(to: &mut [f32], from: &[f32], width: usize) {
    if width == LINE {
        to[..LINE].copy_from_slice(&from[..LINE]);
    } else {
        to[..width].copy_from_slice(&from[..width]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_instruction_set_matches_plain_loops_at_awkward_sizes() {
        let (samples, size, rank, rows) = (7, 5, 3, 19);
        let wave = |count: usize, rate: f32| (0..count).map(move |i| (i as f32 * rate).sin());
        let bases: Vec<f32> = wave(rows * size * rank, 0.7).collect();
        let eigenvalues: Vec<f32> = wave(rows * rank, 1.3).map(f32::abs).collect();
        let signal: Vec<f32> = wave(samples * size * rows, 2.1).collect();
        let shifts: Vec<f32> = wave(samples, 0.9).map(|v| v + 1.1).collect();
        for set in InstructionSet::available() {
            let mut filtered = signal.clone();
            RowFilter::new(set, &bases, &eigenvalues, rows).apply(&mut filtered, &shifts);
            for (at, found) in filtered.into_iter().enumerate() {
                let (t, i, n) = (at / rows / size, at / rows % size, at % rows);
                let term = |(j, k): (usize, usize)| {
                    let (e, q) = (eigenvalues[n * rank + j], &bases[n * size * rank + j..]);
                    q[i * rank] * e / (e + shifts[t]) * q[k * rank] * signal[(t * size + k) * rows + n]
                };
                let sum: f32 = (0..rank * size).map(|at| term((at / size, at % size))).sum();
                assert!((found - sum + signal[at]).abs() < 1e-4, "{}", set.name());
            }
        }
    }
}
