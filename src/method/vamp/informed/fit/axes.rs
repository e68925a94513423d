//! The axes in which all covariances of a mixture are most nearly diagonal: Flury's common principal components.

use num_complex::Complex64;

use super::FullMixture;
use crate::Result;
use crate::observer::Watcher;
use crate::tensor::linalg::{self, Mat};

const SWEEPS: usize = 10;

/// Added to every variance, so that directions far below the noise have no say.
const NOISE: f64 = 0.01;

/// Multiplies rows i and j by the unitary matrix [[c, −s], [s̄, c]].
fn rotate_rows(matrix: &mut Mat, [i, j]: [usize; 2], c: f64, s: Complex64) {
    for column in 0..matrix.ncols() {
        let (a, b) = (matrix[(i, column)], matrix[(j, column)]);
        (matrix[(i, column)], matrix[(j, column)]) = (a * c - b * s, a * s.conj() + b * c);
    }
}

/// Improves the unitary F by Jacobi rotations, each of which makes the diagonals of F C Fᴴ likelier.
pub(super) fn common(mixture: &FullMixture, mut axes: Mat, watcher: &Watcher) -> Result<Mat> {
    let (size, back) = (axes.nrows(), linalg::adjoint(&axes));
    let turn = |covariance: &Mat| linalg::product(&linalg::product(&axes, covariance), &back);
    let mut turned: Vec<Mat> = mixture.covariances.iter().map(turn).collect();
    for i in (0..SWEEPS).flat_map(|_| 0..size) {
        watcher.check()?;
        for j in i + 1..size {
            let (mut gap, mut cross) = (0.0, Complex64::ZERO);
            for (matrix, weight) in turned.iter().zip(&mixture.weights) {
                let (first, second) = (matrix[(i, i)].re + NOISE, matrix[(j, j)].re + NOISE);
                let weight = weight * (first.recip() - second.recip());
                (gap, cross) = (gap + weight * (second - first), cross + matrix[(i, j)] * weight);
            }
            if cross.norm() <= 1e-12 {
                continue;
            }
            // The eigenvectors of the weighted sum of the 2×2 blocks.
            let (sine, c) = ((2.0 * cross.norm()).atan2(gap) / 2.0).sin_cos();
            let s = cross * (sine / cross.norm());
            rotate_rows(&mut axes, [i, j], c, s);
            for matrix in &mut turned {
                rotate_rows(matrix, [i, j], c, s);
                for row in 0..size {
                    let (a, b) = (matrix[(row, i)], matrix[(row, j)]);
                    (matrix[(row, i)], matrix[(row, j)]) = (a * c - b * s.conj(), a * s + b * c);
                }
            }
        }
    }
    Ok(axes)
}
