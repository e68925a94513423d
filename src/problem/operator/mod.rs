//! The linear map S of a batch, and what methods may ask of it.

mod eigenbasis;
mod implicit;
mod tracked;
mod varying;

use std::sync::Arc;

use burn::tensor::{Device, Tensor};

pub(crate) use eigenbasis::Eigenbasis;
pub(crate) use implicit::Implicit;
use tracked::Tracked;
use varying::Varying;

use super::antenna::Sketched;
use crate::operator::{LinearOperator, krylov};
use crate::tensor::{Matrix, real_form, tensor};
use crate::{Error, Result};

/// S in normalised units: one matrix for all samples, a matrix for each, or a [`LinearOperator`].
#[derive(Debug, Clone)]
pub struct Operator(Kind);

#[derive(Debug, Clone)]
enum Kind {
    Shared(Arc<Matrix>),
    Varying(Arc<Varying>),
    Tracked(Arc<Tracked>),
    Implicit(Arc<Implicit>),
    Antennas(Arc<Sketched>),
}

/// The eigenvalues of the smaller of S Sᴴ and Sᴴ S.
#[derive(Debug, Clone)]
pub(crate) struct Eigenvalues {
    /// `[1 or T, 1 or M, 1, Q]`, as S is shared, or differs by sample or by column.
    pub values: Tensor<4>,
    /// How often each occurs, unless all occur once.
    pub counts: Option<Tensor<4>>,
}

impl Eigenvalues {
    /// The trace of the matrix that has these `terms` in place of the eigenvalues.
    pub fn sum(&self, terms: Tensor<4>) -> Tensor<4> {
        self.counts.iter().fold(terms, |terms, counts| terms * counts.clone()).sum_dim(3)
    }
}

impl Operator {
    pub(crate) fn shared(matrix: &Arc<Matrix>) -> Self {
        Self(Kind::Shared(matrix.clone()))
    }

    /// `per_sample` matrices for each sample in turn: 1, or one for each column.
    pub(crate) fn varying(matrices: Vec<Matrix>, per_sample: usize) -> Self {
        Self(Kind::Varying(Arc::new(Varying::new(matrices, per_sample))))
    }

    pub(crate) fn implicit(operator: &Arc<Implicit>) -> Self {
        Self(Kind::Implicit(operator.clone()))
    }

    pub(crate) fn antennas(array: Sketched) -> Self {
        Self(Kind::Antennas(Arc::new(array)))
    }

    /// The explicit operator, with gradients for the `planes`, `[K, P, L, N]`, that hold its matrices.
    pub(crate) fn tracking(self, planes: Tensor<4>) -> Result<Self> {
        Ok(Self(Kind::Tracked(Arc::new(Tracked::new(self, planes)?))))
    }

    /// S X: `[T, M, P, N]` to `[T, M, P, L]`.
    pub fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        match &self.0 {
            Kind::Shared(matrix) => matrix.apply(signal),
            Kind::Varying(all) => all.multiply(false, signal),
            Kind::Tracked(tracked) => real_form::apply_stack(tracked.forms.clone(), signal),
            Kind::Implicit(operator) => operator.apply(signal),
            Kind::Antennas(array) => array.apply(signal),
        }
    }

    /// Sᴴ R: `[T, M, P, L]` to `[T, M, P, N]`.
    pub fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        match &self.0 {
            Kind::Shared(matrix) => matrix.apply_adjoint(residual),
            Kind::Varying(all) => all.multiply(true, residual),
            Kind::Tracked(tracked) => real_form::apply_stack(tracked.forms.clone().transpose(), residual),
            Kind::Implicit(operator) => operator.adjoint(residual),
            Kind::Antennas(array) => array.adjoint(residual),
        }
    }

    /// The X that minimises ‖R − S X‖² + s‖X‖², which is Sᴴ (S Sᴴ + s I)⁻¹ R. The `shift` s is above 0,
    /// and has length 1 on the last two axes. If S cannot be decomposed, the result is not a number.
    pub fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        match &self.0 {
            Kind::Tracked(tracked) => tracked.solve(residual, shift),
            Kind::Implicit(operator) => operator.solve(residual, shift),
            Kind::Antennas(array) => {
                let gram = |v: Tensor<4>| array.apply(array.adjoint(v.clone())) + v * shift.clone();
                array.adjoint(krylov::conjugate_gradients(gram, residual))
            }
            Kind::Shared(_) | Kind::Varying(_) => match self.eigenbasis(&residual.device()) {
                Ok(Some(basis)) => basis.solve(basis.rotation.apply(residual), shift),
                _ => self.adjoint(residual) * f32::NAN,
            },
        }
    }

    /// The largest eigenvalue of Sᴴ S, `[1, 1, 1, 1]` or, when S differs by sample, `[T, 1, 1, 1]`.
    pub fn norm_squared(&self, device: &Device) -> Result<Tensor<4>> {
        let shared = match &self.0 {
            Kind::Shared(matrix) => matrix.norm_squared()?,
            Kind::Implicit(operator) => operator.norm_squared(),
            Kind::Antennas(array) => array.norm_squared(),
            Kind::Varying(all) => return Ok(all.norms(device).clamp_min(1e-30)),
            Kind::Tracked(tracked) => return tracked.norm_squared(device),
        };
        Ok(Tensor::full([1; 4], shared.max(1e-30), device))
    }

    /// The energy of each column: `[1 or T, 1 or M, 1, N]`.
    pub(crate) fn column_energies(&self, device: &Device) -> Result<Tensor<4>> {
        let energies = |matrix: &Matrix| -> Vec<f32> {
            (0..matrix.columns())
                .map(|n| matrix.column(n).iter().map(|entry| entry.norm_sqr()).sum())
                .collect()
        };
        let (values, [samples, each]) = match &self.0 {
            Kind::Shared(matrix) => (energies(matrix), [1, 1]),
            Kind::Varying(all) => (
                all.matrices.iter().flat_map(energies).collect(),
                [all.matrices.len() / all.per_sample, all.per_sample],
            ),
            Kind::Implicit(operator) => (operator.column_energies(), [1, 1]),
            Kind::Tracked(tracked) => return Ok(tracked.column_energies()),
            Kind::Antennas(_) => return Err(Error::failure("the array's columns have no known energies")),
        };
        let size = values.len() / (samples * each);
        Ok(tensor(values, [samples, each, 1, size], device))
    }

    /// The basis in which a solve is diagonal, for constant explicit matrices.
    pub(crate) fn eigenbasis(&self, device: &Device) -> Result<Option<Eigenbasis>> {
        match &self.0 {
            Kind::Shared(matrix) => Eigenbasis::of_shared(matrix, device).map(Some),
            Kind::Varying(all) => all.eigenbasis(device).map(Some),
            _ => Ok(None),
        }
    }

    pub(crate) fn eigenvalues(&self, device: &Device) -> Result<Eigenvalues> {
        let values = match &self.0 {
            Kind::Implicit(operator) => return Ok(operator.eigenvalues(device)),
            Kind::Tracked(tracked) => Some(tracked.eigenvalues.clone()),
            _ => self.eigenbasis(device)?.map(|basis| basis.eigenvalues),
        };
        let values = values.ok_or_else(|| Error::failure("the operator has no known spectrum"))?;
        Ok(Eigenvalues { values, counts: None })
    }

    /// A copy that has yet to decompose whatever belongs to these samples alone.
    pub(crate) fn fresh(&self) -> Self {
        match &self.0 {
            Kind::Varying(all) => {
                Self::varying(all.matrices.iter().map(Matrix::fresh).collect(), all.per_sample)
            }
            Kind::Antennas(array) => Self::antennas(array.fresh()),
            _ => self.clone(),
        }
    }

    /// The operator of one column of each sample.
    pub(crate) fn of_column(&self, column: usize) -> Self {
        match &self.0 {
            Kind::Varying(all) if all.per_sample > 1 => {
                let own = all.matrices.iter().skip(column).step_by(all.per_sample);
                Self::varying(
                    own.map(|matrix| Matrix::from_mat(&matrix.to_mat(), matrix.is_complex())).collect(),
                    1,
                )
            }
            Kind::Tracked(tracked) => tracked.value.of_column(column),
            _ => self.clone(),
        }
    }

    /// The explicit matrix that acts on one column of one sample.
    pub(crate) fn matrix(&self, t: usize, column: usize) -> Option<&Matrix> {
        match &self.0 {
            Kind::Shared(matrix) => Some(matrix),
            Kind::Varying(all) => Some(&all.matrices[t * all.per_sample + column % all.per_sample]),
            Kind::Tracked(tracked) => tracked.value.matrix(t, column),
            Kind::Implicit(_) | Kind::Antennas(_) => None,
        }
    }

    /// [`matrix`](Self::matrix), for a method whose constructor has made sure that there is one.
    pub(crate) fn explicit(&self, t: usize, column: usize) -> Result<&Matrix> {
        self.matrix(t, column).ok_or_else(|| Error::failure("the operator has no explicit matrix"))
    }

    /// The antennas and their sketches, if S measures an array.
    pub(crate) fn antenna_array(&self) -> Option<&Sketched> {
        match &self.0 {
            Kind::Antennas(array) => Some(array),
            _ => None,
        }
    }

    /// The columns of a shared S that carries gradients, as a signal `[1, N, P, L]`.
    pub(crate) fn tracked_columns(&self) -> Option<Tensor<4>> {
        match &self.0 {
            Kind::Tracked(tracked) => Some(tracked.planes.clone().narrow(0, 0, 1).permute([0, 3, 1, 2])),
            _ => None,
        }
    }

    /// Whether gradients flow to S, which no fused op allows.
    pub(crate) fn is_tracked(&self) -> bool {
        matches!(self.0, Kind::Tracked(_))
    }
}
