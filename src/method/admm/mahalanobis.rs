//! The prior term (β/2) Σ xᴴ R⁻¹ x, applied without ever inverting a covariance.

use burn::tensor::Tensor;

use crate::Result;
use crate::kernel::row_filter::RowFilter;
use crate::problem::Covariances;
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Runtime, host, tensor};

/// Directions with less than this share of a covariance's largest eigenvalue count as empty.
const NEGLIGIBLE: f64 = 1e-7;

/// Each row's covariance as R = Q diag(e) Qᴴ. The proximal map, (33) of Djelouat et al., is then
/// Q diag(e / (e + β/ρ)) Qᴴ, which holds for singular R and for any β and ρ.
#[derive(Debug)]
pub(super) struct Mahalanobis {
    /// Real forms of Q, `[N, M·P, P·rank]`, for the highest rank of any row.
    bases: Tensor<3>,
    /// Their transposes, stored so that both products read memory in order.
    inverses: Tensor<3>,
    /// e, `[N, 1, P·rank]`.
    eigenvalues: Tensor<3>,
    /// The same map as one fused op, for runs that need no gradient.
    fused: Option<RowFilter>,
}

impl Mahalanobis {
    pub fn new(covariances: &Covariances, parts: usize, runtime: &Runtime) -> Result<Self> {
        // Real rows can only have the real part of R as their covariance.
        let decompose = |matrix: &Mat| match parts {
            2 => linalg::hermitian_eigen(matrix),
            _ => linalg::hermitian_eigen(&Matrix::from_mat(matrix, false).to_mat()),
        };
        let spectra: Vec<_> = (covariances.matrices.iter().map(decompose)).collect::<Result<_>>()?;
        let size = spectra[0].0.len();
        let rank = |values: &[f64]| {
            let floor = NEGLIGIBLE * values[size - 1];
            values.iter().filter(|&&value| value > floor).count()
        };
        let rank = spectra.iter().map(|s| rank(&s.0)).fold(1, usize::max);
        let (inner, outer) = (size * parts, rank * parts);
        let (mut bases, mut inverses, mut eigenvalues) = (Vec::new(), Vec::new(), Vec::new());
        for (values, vectors) in &spectra {
            let direction = |j: usize| size - 1 - j / parts;
            let entry = |i: usize, j: usize| {
                let value = vectors[(i / parts, direction(j))];
                [[value.re, -value.im], [value.im, value.re]][i % parts][j % parts] as f32
            };
            bases.extend((0..inner * outer).map(|at| entry(at / outer, at % outer)));
            inverses.extend((0..inner * outer).map(|at| entry(at % inner, at / inner)));
            eigenvalues.extend((0..outer).map(|j| values[direction(j)].max(0.0) as f32));
        }
        let (rows, device) = (spectra.len(), runtime.device());
        let set = runtime.instruction_set()?;
        Ok(Self {
            fused: set.map(|set| RowFilter::new(set, &bases, &eigenvalues, rows)),
            bases: tensor(bases, [rows, inner, outer], device),
            inverses: tensor(inverses, [rows, outer, inner], device),
            eigenvalues: tensor(eigenvalues, [rows, 1, outer], device),
        })
    }

    /// prox(A) − A, for `ratio` = β/ρ of shape `[T, 1, 1, 1]` or `[1, 1, 1, 1]`.
    pub fn correction(&self, point: Tensor<4>, ratio: Tensor<4>) -> Tensor<4> {
        let dims @ [samples, columns, parts, rows] = point.dims();
        let ratio = ratio.clamp_min(1e-30);
        let training = point.is_autodiff() || ratio.is_autodiff();
        if let Some(filter) = self.fused.as_ref().filter(|_| !training) {
            let device = point.device();
            let mut values = host(point);
            filter.apply(&mut values, &host(ratio));
            return tensor(values, dims, &device);
        }
        let (lines, ratio) = (samples * columns * parts, ratio.reshape([1, -1, 1]));
        let gains = self.eigenvalues.clone() / (self.eigenvalues.clone() + ratio);
        let by_row =
            (point.clone().reshape([lines, rows]).transpose()).reshape([rows, samples, columns * parts]);
        let filtered = (by_row.matmul(self.bases.clone()) * gains).matmul(self.inverses.clone());
        filtered.reshape([rows, lines]).transpose().reshape(dims) - point
    }
}
