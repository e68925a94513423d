//! The singular values and vectors of a constant matrix, in real arithmetic if it is real.

use faer::MatRef;
use num_complex::{Complex32, Complex64};

use super::Matrix;
use super::dense::{self, Scalar};
use super::linalg::{self, Mat};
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

fn entries<T: Scalar>(s: &Matrix) -> faer::Mat<T> {
    faer::Mat::from_fn(s.rows(), s.columns(), |i, j| T::narrowed(s.get(i, j)))
}

/// The matrix whose blocks of columns `block(first, count)` gives, each padded with zeros above. The
/// blocks do not depend on the number of threads, so the result does not either.
///
/// The threads are its own: a worker of the pool might take up a task that waits for this very result.
fn by_blocks<T: Scalar>(
    [rows, columns]: [usize; 2],
    block: impl Fn(usize, usize) -> faer::Mat<T> + Sync,
) -> faer::Mat<T> {
    let mut out = faer::Mat::zeros(rows, columns);
    let threads = rayon::current_num_threads().min(columns.div_ceil(SMALL));
    let (mut rest, mut pieces) = (out.as_mut(), Vec::new());
    while rest.ncols() > 0 {
        let (first, count) = (columns - rest.ncols(), SMALL.min(rest.ncols()));
        let piece;
        (piece, rest) = rest.split_at_col_mut(count);
        pieces.push((first, piece));
    }
    let pieces = std::sync::Mutex::new(pieces.into_iter());
    let work = || {
        while let Some((first, piece)) = pieces.lock().ok().and_then(|mut pieces| pieces.next()) {
            let values = block(first, piece.ncols());
            piece.subrows_mut(rows - values.nrows(), values.nrows()).copy_from(values);
        }
    };
    std::thread::scope(|scope| {
        (1..threads).for_each(|_| drop(scope.spawn(work)));
        work();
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

impl Spectrum {
    pub(super) fn of(s: &Matrix) -> Result<Self> {
        if s.is_complex() { Self::in_field::<Complex64>(s) } else { Self::in_field::<f64>(s) }
    }

    /// Through the smaller of the two Gram matrices.
    fn in_field<T: Scalar>(s: &Matrix) -> Result<Self> {
        let tall = s.rows() > s.columns();
        let long = if tall { entries::<T>(s) } else { entries(&s.adjoint()) };
        let (values, mut vectors) = dense::hermitian_eigen(&gram(long.as_ref())).ok_or_else(not_converged)?;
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
        let entry = |i, j| if j < u.ncols() { u[(i, j)] } else { Complex64::ZERO };
        Matrix::from_fn(u.nrows(), rows, complex, entry).adjoint()
    }

    /// The same times S.
    pub fn rotated(&self, rows: usize, s: &Matrix) -> Matrix {
        if s.is_complex() { self.times::<Complex64>(rows, s) } else { self.times::<f64>(rows, s) }
    }

    fn times<T: Scalar>(&self, rows: usize, s: &Matrix) -> Matrix {
        let (u, right) = (&self.vectors, entries::<T>(s));
        let u = faer::Mat::from_fn(u.nrows(), u.ncols(), |i, j| T::narrowed(u[(i, j)]));
        let product = by_blocks([u.ncols(), s.columns()], |first, count| {
            dense::adjoint_product(u.as_ref(), right.subcols(first, count))
        });
        let entry = |i, j| if i < u.ncols() { product[(i, j)].widened() } else { Complex64::ZERO };
        Matrix::from_fn(rows, s.columns(), s.is_complex(), entry)
    }
}

/// The dot product of complex vectors, taken as real ones.
fn real_dot(a: &[Complex32], b: &[Complex32]) -> f32 {
    let (((a, a_rest), (b, b_rest)), mut sums) = ((a.as_chunks::<8>(), b.as_chunks::<8>()), [0.0; 16]);
    for (a, b) in a.iter().zip(b) {
        for at in 0..8 {
            sums[2 * at] += a[at].re * b[at].re;
            sums[2 * at + 1] += a[at].im * b[at].im;
        }
    }
    sums.into_iter().chain(a_rest.iter().zip(b_rest).map(|(a, b)| a.re * b.re + a.im * b.im)).sum()
}

/// S Sᴴ v, in one pass over S.
fn outer_times(s: &Matrix, v: &[Complex32]) -> Vec<Complex32> {
    let turned: Vec<Complex32> = v.iter().map(|value| value * -Complex32::I).collect();
    let mut sums = [v, v].map(|v| vec![Complex32::ZERO; v.len()]);
    for column in (0..s.columns()).map(|n| s.column(n)) {
        for (sum, v) in sums.iter_mut().zip([v, &turned]).take(1 + usize::from(s.is_complex())) {
            let factor = real_dot(column, v);
            sum.iter_mut().zip(column).for_each(|(sum, entry)| *sum += entry * factor);
        }
    }
    sums[0].iter().zip(&sums[1]).map(|(re, im)| re + im * Complex32::I).collect()
}

/// The largest eigenvalue of S Sᴴ by Lanczos's method, to about five digits.
pub(super) fn largest(s: &Matrix) -> Result<f64> {
    const MOST_STEPS: usize = 240;
    let scattered = |i: usize| Complex32::from(((i + 1) as f64).powi(2).sin() as f32);
    let mut next: Vec<Complex32> = (0..s.rows()).map(scattered).collect();
    let (mut before, mut bands, mut best) = (vec![Complex32::ZERO; s.rows()], Vec::<[f32; 2]>::new(), 0.0);
    let mut length = real_dot(&next, &next).sqrt();
    for step in 1..=MOST_STEPS {
        let vector: Vec<Complex32> = next.iter().map(|value| value / length).collect();
        next = outer_times(s, &vector);
        let diagonal = real_dot(&vector, &next);
        for ((next, own), before) in next.iter_mut().zip(&vector).zip(&before) {
            *next -= own * diagonal + before * length;
        }
        (before, length) = (vector, real_dot(&next, &next).sqrt());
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
    fn every_way_finds_the_same_singular_values_and_vectors_that_diagonalise() {
        for (rows, columns, parts) in [(260, 300, 1), (300, 270, 2), (9, 4, 1), (4, 9, 2)] {
            let mut stream = random::stream(1, "test", 0);
            let s = Matrix::from_fn(rows, columns, parts == 2, |_, _| random::gaussian(&mut stream, parts));
            let (found, exact) = (s.spectrum().unwrap(), Spectrum::canonical(&s).unwrap().values);
            assert_eq!((found.values.len(), exact.len()), (rows.min(columns), rows.min(columns)));
            assert!((largest(&s).unwrap() / exact[0] - 1.0).abs() < 3e-5);
            let rotated = found.rotated(exact.len(), &s).to_mat();
            let diagonal =
                Mat::from_fn(exact.len(), exact.len(), |i, j| (exact[i] * f64::from(i == j)).into());
            assert!(
                (linalg::product(&rotated, &linalg::adjoint(&rotated)) - diagonal).norm_max()
                    < 1e-6 * exact[0]
            );
        }
    }
}
