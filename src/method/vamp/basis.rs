//! The measurements in the singular basis of S, where the linear MMSE step is diagonal.

use std::sync::Arc;

use burn::tensor::Tensor;

use crate::Result;
use crate::problem::{Operator, Problem};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, sample_energy, tensor};

/// With S = U diag(√λ) Vᴴ, the problem Uᴴ Y = diag(√λ) Vᴴ X + white noise. It has R = min(L, N)
/// rows; those beyond the rank of S are zero.
#[derive(Debug, Clone)]
pub(super) struct Basis {
    /// Uᴴ S, whose rows are orthogonal.
    operator: Operator,
    /// Sᴴ U, if S is shared. Products with it are faster than with a transposed view.
    adjoint: Option<Arc<Matrix>>,
    /// Uᴴ Y, `[T, M, P, R]`.
    pub measurements: Tensor<4>,
    /// λ: `[1, 1, 1, R]`, `[T, 1, 1, R]` or `[T, M, 1, R]`, as S is shared, or differs by sample
    /// or by column.
    pub eigenvalues: Tensor<4>,
    /// Uᴴ.
    rotation: Operator,
    devices: usize,
}

fn size(s: &Matrix) -> usize {
    s.rows().min(s.columns())
}

/// Uᴴ, `[R, L]`.
fn left(s: &Matrix) -> Result<Mat> {
    Ok(s.spectrum()?.rotation(size(s)))
}

fn rotation(s: &Matrix) -> Result<Matrix> {
    Ok(Matrix::from_mat(&left(s)?, s.is_complex()))
}

fn rotated(s: &Matrix) -> Result<Matrix> {
    let product = linalg::product(&left(s)?, &s.to_mat());
    Ok(Matrix::from_mat(&product, s.is_complex()))
}

/// The squared norms of the rows.
fn row_norms(matrix: &Matrix) -> Vec<f32> {
    let mut norms = vec![0.0; matrix.rows()];
    for column in 0..matrix.columns() {
        for (norm, value) in norms.iter_mut().zip(matrix.column(column)) {
            *norm += value.norm_sqr();
        }
    }
    norms
}

impl Basis {
    /// A shared matrix is decomposed once; others are decomposed here, each in turn.
    pub fn new(problem: &Problem) -> Result<Self> {
        let mut adjoint = None;
        let (rotation, operator, eigenvalues, [samples, each]) = match &problem.system.matrix {
            Some(s) => {
                let rotation = s.derived("rotation", || rotation(s))?;
                let rotated = s.derived("rotated", || rotated(s))?;
                adjoint = Some(rotated.derived("adjoint", || Ok(rotated.adjoint()))?);
                let operators = (Operator::shared(&rotation), Operator::shared(&rotated));
                (operators.0, operators.1, row_norms(&rotated), [1, 1])
            }
            None => {
                let (samples, each) = (problem.samples(), problem.system.matrices_per_sample);
                let all = |compute: fn(&Matrix) -> Result<Matrix>| {
                    let one = |at| compute(problem.operator().explicit(at / each, at % each)?);
                    (0..samples * each).map(one).collect::<Result<Vec<_>>>()
                };
                let matrices = all(rotated)?;
                let eigenvalues = matrices.iter().flat_map(row_norms).collect();
                (
                    Operator::varying(all(rotation)?, each),
                    Operator::varying(matrices, each),
                    eigenvalues,
                    [samples, each],
                )
            }
        };
        let measurements = rotation.apply(problem.measurements());
        let dims = [samples, each, 1, measurements.dims()[3]];
        Ok(Self {
            operator,
            adjoint,
            measurements,
            eigenvalues: tensor(eigenvalues, dims, &problem.device()),
            rotation,
            devices: problem.dimensions().devices,
        })
    }

    /// Uᴴ (Y − S X).
    pub fn residual(&self, signal: Tensor<4>) -> Tensor<4> {
        self.measurements.clone() - self.operator.apply(signal)
    }

    /// The linear half of VAMP, for a guess of X with errors of `variance` v in `noise` σ². Both are
    /// of real numbers, `[T, 1, 1, 1]` or `[T, M, 1, 1]`, and above zero.
    pub fn filter(&self, variance: Tensor<4>, noise: Tensor<4>) -> Filter {
        let (lambda, rows) = (self.eigenvalues.clone(), self.eigenvalues.dims()[3]);
        let ratio = noise / variance.clone();
        let weights = (lambda.clone() + ratio.clone()).recip();
        let seen = (lambda * weights.clone()).sum_dim(3).clamp_min(1e-20);
        // N − `seen`, summed so that nothing cancels when S has full column rank.
        let unseen = weights.clone().sum_dim(3) * ratio + (self.devices - rows) as f64;
        Filter {
            weights: weights * (seen.clone().recip() * self.devices as f64),
            variance: variance * unseen / seen,
        }
    }

    /// What the filter adds to the guess that has this residual.
    pub fn correction(&self, filter: &Filter, residual: Tensor<4>) -> Tensor<4> {
        let weighted = residual * filter.weights.clone();
        match &self.adjoint {
            Some(adjoint) => adjoint.apply(weighted),
            None => self.operator.adjoint(weighted),
        }
    }

    /// The energy of the part of Y that no X can explain, `[T, 1, 1, 1]`.
    pub fn unexplained(&self, problem: &Problem) -> Tensor<4> {
        let explained = self.rotation.adjoint(self.measurements.clone());
        sample_energy(problem.measurements() - explained)
    }
}

/// The correction Sᴴ (v S Sᴴ + σ² I)⁻¹ (Y − S X), scaled so that the corrected guess is unbiased.
pub(super) struct Filter {
    /// The factor on each row of the residual, `[T, 1 or M, 1, R]`.
    pub weights: Tensor<4>,
    /// The variance of the corrected guess's errors.
    pub variance: Tensor<4>,
}
