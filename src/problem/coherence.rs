//! How alike the columns of a matrix are.

use faer::Mat;
use num_complex::Complex64;

use crate::tensor::Matrix;
use crate::tensor::dense::{self, Scalar};

/// The most columns that are compared with all others.
const PROBES: usize = 128;

/// The largest correlation of two columns. Of a wide matrix, only some spread evenly over it are
/// compared with the rest, which finds any likeness that comes from its structure.
pub(crate) fn coherence(matrix: &Matrix) -> f64 {
    struct Coherence(f64);
    let find = if matrix.is_complex() { largest::<Complex64> } else { largest::<f64> };
    matrix.kept(|| Coherence(find(matrix))).0
}

fn largest<T: Scalar>(matrix: &Matrix) -> f64 {
    let (size, count) = (matrix.columns(), matrix.columns().min(PROBES));
    let all = Mat::from_fn(matrix.rows(), size, |i, n| T::narrowed(matrix.get(i, n)));
    let energies: Vec<f64> = (0..size).map(|n| dense::energy(all.col_as_slice(n))).collect();
    let probes: Vec<usize> = (0..count).map(|at| at * size / count).collect();
    let products = dense::adjoint_product(all.as_ref(), dense::select(&all, &probes).as_ref());
    let likeness = |(at, &probe): (usize, &usize)| {
        let others = products.col_as_slice(at).iter().zip(&energies).enumerate().filter(|&(n, _)| n != probe);
        // A zero column gives a NaN, which `max` passes over.
        others.map(|(_, (product, energy))| product.power() / (energy * energies[probe])).fold(0.0, f64::max)
    };
    probes.iter().enumerate().map(likeness).fold(0.0, f64::max).sqrt().min(1.0)
}
