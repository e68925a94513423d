//! The weights B as solves with the operator, for an S that is not a constant matrix.

use burn::tensor::Tensor;
use faer::Mat;

use super::Weights;
use crate::Result;
use crate::problem::{Operator, Problem};
use crate::tensor::{dense, host, tensor, variation};

/// Stands for a ridge of zero.
const LEAST_RIDGE: f64 = 1e-7;

/// B = diag(1 / leverage) S⁺, or for symmetric weights S⁺ S diag(μ) S⁺, with S⁺ the regularised inverse.
#[derive(Debug, Clone)]
pub(super) struct Inverse {
    shift: Tensor<4>,
    /// diag(S⁺ S), `[1, 1, 1, N]`. An operator without a matrix has its mean throughout.
    pub leverage: Tensor<4>,
    multipliers: Option<Tensor<4>>,
}

impl Inverse {
    pub fn new(problem: &Problem, weights: Weights, ridge: f64) -> Result<Self> {
        let (s, device, size) = (problem.operator(), problem.device(), problem.dimensions().devices);
        let shift = s.norm_squared(&device)? * ridge.max(LEAST_RIDGE);
        let Some(columns) = s.tracked_columns() else {
            let lambda = s.eigenvalues(&device)?;
            let shares = lambda.values.clone() / (lambda.values.clone() + shift.clone());
            return Ok(Self { shift, leverage: lambda.sum(shares) / size as f64, multipliers: None });
        };
        // Column n of S⁺ S is column n of this signal.
        let projection = s.solve(columns, shift.clone());
        let real_part = projection.clone().narrow(2, 0, 1).reshape([size, size]);
        let leverage = (real_part * Tensor::eye(size, &device)).sum_dim(0).reshape([1, 1, 1, size]);
        let symmetric = (weights == Weights::Symmetric && ridge == 0.0).then(|| {
            let first = super::weights::multipliers(s.explicit(0, 0)?)?;
            Ok(following(&first, projection.square().sum_dim(2).reshape([size, size])))
        });
        Ok(Self { shift, leverage: leverage.clamp_min(1e-12), multipliers: symmetric.transpose()? })
    }

    /// B R.
    pub fn apply(&self, s: &Operator, residual: Tensor<4>) -> Tensor<4> {
        let solution = s.solve(residual, self.shift.clone());
        match &self.multipliers {
            Some(multipliers) => s.solve(s.apply(solution * multipliers.clone()), self.shift.clone()),
            None => solution / self.leverage.clone(),
        }
    }
}

/// The μ that solves J μ = 1, with its gradient by J.
fn following(multipliers: &[f64], overlaps: Tensor<2>) -> Tensor<4> {
    let (size, device) = (multipliers.len(), overlaps.device().without_autodiff());
    let (values, mu) = (host(overlaps.clone()), multipliers.iter().map(|&mu| mu as f32).collect());
    let mu = tensor(mu, [1, size], &device);
    let matrix = Mat::from_fn(size, size, |i, j| f64::from(values[i * size + j]));
    let inverse = dense::cholesky(matrix, |i| 1e-5 * f64::from(values[i * size + i]) + 1e-12)
        .map_or(Mat::zeros(size, size), |factor| dense::solve_factored(&factor, Mat::identity(size, size)));
    let inverse = tensor(
        (0..size * size).map(|at| inverse[(at / size, at % size)] as f32).collect(),
        [size, size],
        &device,
    );
    (mu.clone() - mu.matmul(variation(overlaps)).matmul(inverse)).reshape([1, 1, 1, size])
}
