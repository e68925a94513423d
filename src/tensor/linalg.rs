//! Factorisations that Burn lacks, in complex double precision through faer.
//!
//! Going through these few functions keeps faer's generics to one instantiation each.

use faer::linalg::solvers::Solve;
use faer::{Accum, Par, Side};
use num_complex::Complex64;

use crate::{Error, Result};

/// A column-major matrix of `Complex64`.
pub(crate) type Mat = faer::Mat<Complex64>;

/// `a b`.
pub(crate) fn product(a: &Mat, b: &Mat) -> Mat {
    let mut out = Mat::zeros(a.nrows(), b.ncols());
    faer::linalg::matmul::matmul(&mut out, Accum::Replace, a, b, Complex64::ONE, Par::Seq);
    out
}

/// `aᴴ`.
pub(crate) fn adjoint(a: &Mat) -> Mat {
    Mat::from_fn(a.ncols(), a.nrows(), |i, j| a[(j, i)].conj())
}

/// Eigenvalues, in ascending order, and eigenvectors of a Hermitian matrix.
pub(crate) fn hermitian_eigen(a: &Mat) -> Result<(Vec<f64>, Mat)> {
    let eigen = a
        .self_adjoint_eigen(Side::Lower)
        .map_err(|_| Error::failure("an eigendecomposition did not converge"))?;
    let values = eigen.S().column_vector().iter().map(|v| v.re).collect();
    Ok((values, eigen.U().to_owned()))
}

/// Solves `a x = b` for a Hermitian positive semidefinite `a`. A singular `a` gets the smallest
/// ridge that lets its Cholesky factorisation through, which approaches the minimum-norm solution.
pub(crate) fn solve_positive(mut a: Mat, b: &Mat) -> Result<Mat> {
    let size = a.nrows();
    let mean = (0..size).map(|i| a[(i, i)].re).sum::<f64>() / size.max(1) as f64;
    if mean == 0.0 {
        return Ok(Mat::zeros(size, b.ncols()));
    }
    for ridge in [1e-12, 1e-9, 1e-6] {
        (0..size).for_each(|i| a[(i, i)].re += ridge * mean);
        if let Ok(factors) = a.llt(Side::Lower) {
            return Ok(factors.solve(b));
        }
    }
    Err(Error::failure("a matrix that should be positive definite is not"))
}
