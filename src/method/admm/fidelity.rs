//! The data term ½‖Y − S X‖², whose proximal map needs no inverse at any ρ.

use std::ops::Range;

use burn::tensor::Tensor;

use crate::Result;
use crate::problem::{Operator, Problem};
use crate::tensor::{Matrix, linalg, tensor};

/// The problem rotated by the eigenvectors of S Sᴴ = Q diag(e) Qᴴ. By Woodbury's identity
///
/// ```text
/// (Sᴴ S + ρ I)⁻¹ (Sᴴ Y + ρ A) = A + Wᴴ diag(1 / (e + ρ)) (Qᴴ Y − W A),    W = Qᴴ S,
/// ```
///
/// so one L×L eigendecomposition per matrix serves every sample, iteration and ρ.
#[derive(Debug, Clone)]
pub(super) struct Fidelity {
    /// W.
    rotated: Operator,
    /// e, `[1 or T, 1 or M, 1, L]`.
    eigenvalues: Tensor<4>,
    /// Qᴴ Y.
    measurements: Tensor<4>,
}

/// Qᴴ, with rows of zeros beyond the rank of S.
fn rotation(matrix: &Matrix) -> Result<Matrix> {
    Ok(Matrix::from_mat(&matrix.spectrum()?.rotation(matrix.rows()), matrix.is_complex()))
}

fn rotate(matrix: &Matrix, rotation: &Matrix) -> Matrix {
    let product = linalg::product(&rotation.to_mat(), &matrix.to_mat());
    Matrix::from_mat(&product, matrix.is_complex())
}

/// e. Beyond the rank W is zero, so any positive number serves there.
fn push_eigenvalues(matrix: &Matrix, out: &mut Vec<f32>) -> Result<()> {
    let values = matrix.spectrum()?.values.iter().map(|&value| value as f32);
    out.extend(values.chain(std::iter::repeat(1.0)).take(matrix.rows()));
    Ok(())
}

impl Fidelity {
    pub fn new(problem: &Problem) -> Result<Self> {
        Self::of_columns(problem, 0..problem.dimensions().columns)
    }

    /// A term for each column of Y alone.
    pub fn per_column(problem: &Problem) -> Result<Vec<Self>> {
        let columns = 0..problem.dimensions().columns;
        if problem.system.matrices_per_sample > 1 {
            return columns.map(|at| Self::of_columns(problem, at..at + 1)).collect();
        }
        let whole = Self::new(problem)?;
        let column = |at| Self { measurements: whole.measurements.clone().narrow(1, at, 1), ..whole.clone() };
        Ok(columns.map(column).collect())
    }

    fn of_columns(problem: &Problem, columns: Range<usize>) -> Result<Self> {
        let length = problem.dimensions().pilot_length;
        let mut eigenvalues = Vec::new();
        let (rotation, rotated, [samples, each]) = if let Some(matrix) = &problem.system.matrix {
            push_eigenvalues(matrix, &mut eigenvalues)?;
            let rotation = matrix.derived("eigenbasis", || rotation(matrix))?;
            let rotated = matrix.derived("in-eigenbasis", || Ok(rotate(matrix, &rotation)))?;
            let [rotation, rotated] = [&rotation, &rotated].map(Operator::shared);
            (rotation, rotated, [1, 1])
        } else {
            let each = problem.system.matrices_per_sample.min(columns.len());
            let (mut rotations, mut rotated) = (Vec::new(), Vec::new());
            for at in 0..problem.samples() * each {
                let matrix = problem.operator().explicit(at / each, columns.start + at % each)?;
                push_eigenvalues(matrix, &mut eigenvalues)?;
                rotations.push(rotation(matrix)?);
                rotated.push(rotate(matrix, &rotations[at]));
            }
            let [rotation, rotated] = [rotations, rotated].map(|all| Operator::varying(all, each));
            (rotation, rotated, [problem.samples(), each])
        };
        let measurements = problem.measurements().narrow(1, columns.start, columns.len());
        Ok(Self {
            rotated,
            eigenvalues: tensor(eigenvalues, [samples, each, 1, length], &problem.device()),
            measurements: rotation.apply(measurements),
        })
    }

    /// gain · (prox(A) − A) under the penalty parameter `rho`; an absent gain is 1.
    pub fn correction(&self, point: Tensor<4>, rho: Tensor<4>, gain: Option<Tensor<4>>) -> Tensor<4> {
        let weights = (self.eigenvalues.clone() + rho).recip();
        let weights = gain.into_iter().fold(weights, |all, gain| all * gain);
        let residual = self.measurements.clone() - self.rotated.apply(point);
        self.rotated.adjoint(residual * weights)
    }
}
