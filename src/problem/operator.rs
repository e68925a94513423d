//! The linear map S of a batch.

use std::fmt::Debug;
use std::sync::{Arc, OnceLock};

use burn::tensor::{Device, Tensor};

use crate::Result;
use crate::tensor::{Matrix, sample_energy, tensor};

/// An operator that is applied without forming its matrix, such as a sampled Fourier transform.
pub(crate) trait LinearMap: Debug + std::any::Any + Send + Sync {
    fn apply(&self, signal: Tensor<4>) -> Tensor<4>;
    fn adjoint(&self, residual: Tensor<4>) -> Tensor<4>;
    /// The largest eigenvalue of Sᴴ S, or a bound on it, over the whole batch.
    fn norm_squared(&self) -> f64;
}

/// S: one matrix for all samples, a matrix for each, or a fast transform.
#[derive(Debug, Clone)]
pub struct Operator(Kind);

#[derive(Debug, Clone)]
enum Kind {
    Shared(Arc<Matrix>),
    Varying(Arc<Varying>),
    Implicit(Arc<dyn LinearMap>),
}

#[derive(Debug)]
struct Varying {
    matrices: Vec<Matrix>,
    per_sample: usize,
    /// Real forms, `[T, per_sample, parts·N, parts·L]`.
    forms: OnceLock<Tensor<4>>,
    norms: OnceLock<Tensor<4>>,
}

impl Varying {
    fn parts(&self) -> usize {
        1 + usize::from(self.matrices[0].is_complex())
    }

    fn forms(&self, device: &Device) -> Tensor<4> {
        let build = || {
            let (first, parts) = (&self.matrices[0], self.parts());
            let samples = self.matrices.len() / self.per_sample;
            let dims = [samples, self.per_sample, parts * first.columns(), parts * first.rows()];
            let mut values = Vec::with_capacity(dims.iter().product());
            self.matrices.iter().for_each(|matrix| matrix.push_real_form(parts, &mut values));
            tensor(values, dims, &device.clone().without_autodiff())
        };
        self.forms.get_or_init(build).clone()
    }

    fn multiply(&self, forms: Tensor<4>, signal: Tensor<4>) -> Tensor<4> {
        let [samples, columns, parts, rows] = signal.dims();
        let [_, _, inner, outer] = forms.dims();
        let lines = columns * parts * rows / (inner * self.per_sample);
        let product = signal.reshape([samples, self.per_sample, lines, inner]).matmul(forms);
        product.reshape([samples, columns, parts, outer * rows / inner])
    }

    /// Power iteration approaches the norm from below, so the result is raised by a margin.
    fn norms(&self, device: &Device) -> Tensor<4> {
        let estimate = || {
            let forms = self.forms(device);
            let [samples, per_sample, inner, _] = forms.dims();
            let dims = [samples * per_sample, 1, 1, inner];
            let start = (0..dims[0] * inner).map(|i| ((i % inner + 1) as f32).powi(2).sin());
            let mut vector = tensor(start.collect(), dims, &forms.device());
            let mut length = sample_energy(vector.clone()).sqrt();
            for _ in 0..40 {
                let unit = (vector / length.clamp_min(1e-30)).reshape([samples, per_sample, 1, inner]);
                vector = unit.matmul(forms.clone()).matmul(forms.clone().transpose()).reshape(dims);
                length = sample_energy(vector.clone()).sqrt();
            }
            length.reshape([samples, per_sample, 1, 1]).max_dim(1) * 1.03
        };
        self.norms.get_or_init(estimate).clone()
    }
}

impl Operator {
    pub(crate) fn shared(matrix: &Arc<Matrix>) -> Self {
        Self(Kind::Shared(matrix.clone()))
    }

    /// `per_sample` matrices for each sample in turn: 1, or one for each column.
    pub(crate) fn varying(matrices: Vec<Matrix>, per_sample: usize) -> Self {
        let (forms, norms) = Default::default();
        Self(Kind::Varying(Arc::new(Varying { matrices, per_sample, forms, norms })))
    }

    pub(crate) fn implicit(map: Arc<dyn LinearMap>) -> Self {
        Self(Kind::Implicit(map))
    }

    /// S X: `[T, M, P, N]` to `[T, M, P, L]`.
    pub fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        match &self.0 {
            Kind::Shared(matrix) => matrix.apply(signal),
            Kind::Varying(all) => all.multiply(all.forms(&signal.device()), signal),
            Kind::Implicit(map) => map.apply(signal),
        }
    }

    /// Sᴴ R: `[T, M, P, L]` to `[T, M, P, N]`.
    pub fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        match &self.0 {
            Kind::Shared(matrix) => matrix.apply_adjoint(residual),
            Kind::Varying(all) => all.multiply(all.forms(&residual.device()).transpose(), residual),
            Kind::Implicit(map) => map.adjoint(residual),
        }
    }

    /// The largest eigenvalue of Sᴴ S, `[1, 1, 1, 1]` or, when S differs by sample, `[T, 1, 1, 1]`.
    pub fn norm_squared(&self, device: &Device) -> Result<Tensor<4>> {
        let shared = match &self.0 {
            Kind::Shared(matrix) => matrix.norm_squared()?,
            Kind::Implicit(map) => map.norm_squared(),
            Kind::Varying(all) => return Ok(all.norms(device).clamp_min(1e-30)),
        };
        Ok(Tensor::full([1; 4], shared.max(1e-30), device))
    }

    /// The explicit matrix that acts on one column of one sample.
    pub(crate) fn matrix(&self, t: usize, column: usize) -> Option<&Matrix> {
        match &self.0 {
            Kind::Shared(matrix) => Some(matrix),
            Kind::Varying(all) => Some(&all.matrices[t * all.per_sample + column % all.per_sample]),
            Kind::Implicit(_) => None,
        }
    }

    /// [`matrix`](Self::matrix), for a method whose constructor has made sure that there is one.
    pub(crate) fn explicit(&self, t: usize, column: usize) -> Result<&Matrix> {
        self.matrix(t, column).ok_or_else(|| crate::Error::failure("the operator has no explicit matrix"))
    }

    pub(crate) fn implicit_map(&self) -> Option<&dyn LinearMap> {
        match &self.0 {
            Kind::Implicit(map) => Some(&**map),
            _ => None,
        }
    }
}
