//! The singular values and vectors of a constant matrix, in real arithmetic if it is real.

use faer::MatRef;
use num_complex::Complex64;

use super::dense::{self, Scalar};
use super::linalg::{self, Mat};
use super::{Matrix, tridiagonal};
use crate::kernel::{self, vectorised};
use crate::{Error, Result};

/// Up to this many rows or columns a matrix is decomposed even for its norm, and on one thread.
pub(super) const SMALL: usize = 256;

/// The non-zero part of the eigendecomposition S Sᴴ = U diag(values) Uᴴ.
#[derive(Debug)]
pub(crate) struct Spectrum {
    /// Squared singular values of S, in descending order; as many as its rank.
    pub values: Vec<f64>,
    /// U, `[L, rank]`. It is real when S is.
    pub vectors: Mat,
}

fn not_converged() -> Error {
    Error::failure("an eigendecomposition did not converge")
}

/// Some columns, in double precision.
fn entries<T: Scalar>(s: &Matrix, first: usize, count: usize) -> faer::Mat<T> {
    faer::Mat::from_fn(s.rows(), count, |i, j| T::narrowed(s.get(i, first + j)))
}

/// The matrix whose blocks of columns `block(first, count)` gives, each padded with zeros above.
fn by_blocks<T: Scalar>(
    [rows, columns]: [usize; 2],
    block: impl Fn(usize, usize) -> faer::Mat<T> + Sync,
) -> faer::Mat<T> {
    let mut out = faer::Mat::zeros(rows, columns);
    dense::each_block(out.as_mut(), |first, piece| {
        let values = block(first, piece.ncols());
        piece.subrows_mut(rows - values.nrows(), values.nrows()).copy_from(values);
    });
    out
}

/// At least the lower triangle of `aᴴ a`.
fn gram<T: Scalar>(a: MatRef<T>) -> faer::Mat<T> {
    let size = a.ncols();
    by_blocks([size; 2], |first, count| {
        dense::adjoint_product(a.subcols(first, size - first), a.subcols(first, count))
    })
}

/// The factor, if a Hermitian matrix is a multiple of the identity up to the rounding of single precision. That is so
/// for a tight frame, such as whole sets of Zadoff-Chu pilots or some rows of a Fourier matrix.
fn multiple_of_identity<T: Scalar>(lower: MatRef<T>) -> Option<f64> {
    let size = lower.nrows();
    let mean = (0..size).map(|at| lower[(at, at)].widened().re).sum::<f64>() / size as f64;
    let is_close = |j: usize| {
        let off = |i: usize| (lower[(i, j)].widened() - if i == j { mean } else { 0.0 }).norm_sqr();
        (j..size).map(off).sum::<f64>().sqrt() <= 2e-7 * mean
    };
    (0..size).all(is_close).then_some(mean)
}

impl Spectrum {
    pub(super) fn of(s: &Matrix) -> Result<Self> {
        if s.is_complex() { Self::in_field::<Complex64>(s) } else { Self::in_field::<f64>(s) }
    }

    /// Through the smaller of the two Gram matrices.
    fn in_field<T: Scalar>(s: &Matrix) -> Result<Self> {
        let tall = s.rows() > s.columns();
        let long = if tall { entries::<T>(s, 0, s.columns()) } else { entries(&s.adjoint(), 0, s.rows()) };
        let gram = gram(long.as_ref());
        let found = if let Some(value) = multiple_of_identity(gram.as_ref()) {
            // Any basis would do, and this one keeps the structure of S for the products.
            Some((vec![value; gram.nrows()], faer::Mat::identity(gram.nrows(), gram.nrows())))
        } else if gram.nrows() > SMALL {
            tridiagonal::hermitian_eigen(gram)
        } else {
            dense::hermitian_eigen(&gram)
        };
        let (values, mut vectors) = found.ok_or_else(not_converged)?;
        if tall {
            let right = vectors;
            vectors = by_blocks([s.rows(), s.columns()], |first, count| {
                dense::product(long.as_ref(), right.subcols(first, count))
            });
        }
        let gain = |j: usize| if tall { values[j].sqrt().recip() } else { 1.0 };
        Ok(Self::kept(&values, s.rows(), |i, j| vectors[(i, j)].widened() * gain(j)))
    }

    /// Through S Sᴴ in complex arithmetic, whatever S is. Where singular values repeat, the vectors
    /// depend on the way, and this way defines the matrices that seeds stand for.
    pub fn canonical(s: &Matrix) -> Result<Self> {
        let mat = s.to_mat();
        let (values, vectors) = linalg::hermitian_eigen(&linalg::product(&mat, &linalg::adjoint(&mat)))?;
        Ok(Self::kept(&values, s.rows(), |i, j| vectors[(i, j)]))
    }

    /// From ascending eigenvalues and the entries of their vectors.
    fn kept(values: &[f64], rows: usize, entry: impl Fn(usize, usize) -> Complex64) -> Self {
        // Singular values below this are the rounding of the single-precision entries.
        let floor = values.last().copied().unwrap_or(0.0) * 1e-11;
        let kept: Vec<usize> = (0..values.len()).rev().filter(|&i| values[i] > floor).collect();
        Self {
            values: kept.iter().map(|&i| values[i]).collect(),
            vectors: Mat::from_fn(rows, kept.len(), |i, j| entry(i, kept[j])),
        }
    }

    /// The first `rows` rows of Uᴴ, which are zero beyond the rank.
    pub fn rotation(&self, rows: usize, complex: bool) -> Matrix {
        let u = &self.vectors;
        let entry = |i, j| if i < u.ncols() { u[(j, i)].conj() } else { Complex64::ZERO };
        Matrix::by_tiles(rows, u.nrows(), complex, entry)
    }

    /// The `rotation` times S. Single precision serves a large matrix in its strong rows, but would swamp the weak.
    pub fn rotated(&self, rotation: &Matrix, s: &Matrix) -> Matrix {
        let is_large = self.values.len() > SMALL;
        let strong =
            self.values.iter().take_while(|&&value| is_large && value > 1e-3 * self.values[0]).count();
        let mut product = match is_large {
            true => kernel::product(rotation, s),
            false => Matrix::from_fn(rotation.rows(), s.columns(), s.is_complex(), |_, _| Complex64::ZERO),
        };
        match s.is_complex() {
            true => self.multiply::<Complex64>(strong, s, &mut product),
            false => self.multiply::<f64>(strong, s, &mut product),
        }
        product
    }

    /// Writes the rows of Uᴴ S from `start` on.
    fn multiply<T: Scalar>(&self, start: usize, s: &Matrix, out: &mut Matrix) {
        let u = &self.vectors;
        let u = faer::Mat::from_fn(u.nrows(), u.ncols() - start, |i, j| T::narrowed(u[(i, start + j)]));
        if u.ncols() == 0 {
            return;
        }
        let product = by_blocks([u.ncols(), s.columns()], |first, count| {
            dense::adjoint_product(u.as_ref(), entries::<T>(s, first, count).as_ref())
        });
        out.set_rows(start..start + u.ncols(), |i, j| product[(i - start, j)].widened());
    }
}

#[inline(always)]
fn dot(a: &[f32], b: &[f32]) -> f32 {
    let (((a, a_rest), (b, b_rest)), mut sums) = ((a.as_chunks::<32>(), b.as_chunks::<32>()), [0.0; 32]);
    for (a, b) in a.iter().zip(b) {
        for lane in 0..32 {
            sums[lane] += a[lane] * b[lane];
        }
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(a, b)| a * b)).sum()
}

/// S Sᴴ v, in one pass over the columns of S. Complex numbers are pairs of real ones.
fn outer_times(columns: &[&[f32]], complex: bool, v: &[f32]) -> Vec<f32> {
    let turned: Vec<f32> = v.as_chunks().0.iter().flat_map(|&[re, im]| [im, -re]).collect();
    let mut sums = [v, v].map(|v| vec![0.0; v.len()]);
    vectorised(
        #[inline(always)]
        || {
            for &column in columns {
                for (sums, v) in sums.iter_mut().zip([v, &turned]).take(1 + usize::from(complex)) {
                    let factor = dot(column, v);
                    for (sum, entry) in sums.iter_mut().zip(column) {
                        *sum += entry * factor;
                    }
                }
            }
        },
    );
    let [mut sums, imaginary] = sums;
    for (sum, [re, im]) in sums.as_chunks_mut().0.iter_mut().zip(imaginary.as_chunks().0) {
        let [a, b] = *sum;
        *sum = [a - im, b + re];
    }
    sums
}

/// The largest eigenvalue of S Sᴴ by Lanczos's method, to about five digits.
pub(super) fn largest(s: &Matrix) -> Result<f64> {
    const MOST_STEPS: usize = 240;
    let (complex, all) = (s.is_complex(), || (0..s.columns()).map(|n| s.column(n)));
    // The steps wait for memory, so a real matrix goes without its zeros.
    let real: Vec<Vec<f32>> =
        all().filter(|_| !complex).map(|column| column.iter().map(|z| z.re).collect()).collect();
    let columns: Vec<&[f32]> = match complex {
        true => all().map(bytemuck::cast_slice).collect(),
        false => real.iter().map(Vec::as_slice).collect(),
    };
    let mut next: Vec<f32> = (0..columns[0].len()).map(|i| ((i + 1) as f64).powi(2).sin() as f32).collect();
    let (mut before, mut bands, mut best) = (vec![0.0; next.len()], Vec::<[f32; 2]>::new(), 0.0);
    let mut length = dot(&next, &next).sqrt();
    for step in 1..=MOST_STEPS {
        let vector: Vec<f32> = next.iter().map(|value| value / length).collect();
        next = outer_times(&columns, complex, &vector);
        let diagonal = dot(&vector, &next);
        for ((next, own), before) in next.iter_mut().zip(&vector).zip(&before) {
            *next -= own * diagonal + before * length;
        }
        (before, length) = (vector, dot(&next, &next).sqrt());
        bands.push([diagonal, length]);
        let exhausted = length <= 1e-5 * bands[0][0];
        if step % 6 == 0 || exhausted {
            let entry =
                |i: usize, j: usize| bands[j].get(i.wrapping_sub(j)).map_or(0.0, |&band| f64::from(band));
            let (values, _) =
                dense::hermitian_eigen(&faer::Mat::from_fn(step, step, entry)).ok_or_else(not_converged)?;
            let earlier = std::mem::replace(&mut best, values[step - 1]);
            if exhausted || best - earlier <= 4e-6 * best {
                break;
            }
        }
    }
    Ok(best)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::random;

    #[test]
    fn a_tight_frame_keeps_its_own_basis_and_a_nearly_tight_one_is_decomposed() {
        for (excess, is_tight) in [(0.0, true), (1e-5, false)] {
            let s = Matrix::from_fn(20, 50, true, |i, j| {
                let phase = std::f64::consts::TAU * (i * j) as f64 / 50.0;
                Complex64::from_polar(1.0 + excess * f64::from(j == 7) * 25.0, phase)
            });
            let (found, exact) = (s.spectrum().unwrap(), Spectrum::canonical(&s).unwrap().values);
            assert!(found.values.iter().zip(&exact).all(|(a, b)| (a / b - 1.0).abs() < 3e-7));
            assert_eq!(found.vectors.col(0).iter().filter(|entry| entry.norm() > 0.0).count() == 1, is_tight);
        }
    }

    #[test]
    fn every_way_finds_the_same_singular_values_and_vectors_that_diagonalise() {
        for (rows, columns, parts) in [(260, 262, 1), (300, 270, 2), (9, 4, 1), (4, 9, 2)] {
            let mut stream = random::stream(1, "test", 0);
            let s = Matrix::from_fn(rows, columns, parts == 2, |_, _| random::gaussian(&mut stream, parts));
            let (found, exact) = (s.spectrum().unwrap(), Spectrum::canonical(&s).unwrap().values);
            assert_eq!((found.values.len(), exact.len()), (rows.min(columns), rows.min(columns)));
            assert!((largest(&s).unwrap() / exact[0] - 1.0).abs() < 3e-5);
            let rotated = found.rotated(&found.rotation(exact.len(), parts == 2), &s).to_mat();
            let diagonal =
                Mat::from_fn(exact.len(), exact.len(), |i, j| (exact[i] * f64::from(i == j)).into());
            assert!(
                (linalg::product(&rotated, &linalg::adjoint(&rotated)) - diagonal).norm_max()
                    < 1e-6 * exact[0]
            );
        }
    }
}
