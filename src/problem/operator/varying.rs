//! A matrix for each sample, or for each of its columns.

use std::sync::OnceLock;

use burn::tensor::{Device, Tensor};

use super::Eigenbasis;
use crate::Result;
use crate::tensor::{Matrix, real_form, sample_energy, tensor};

#[derive(Debug)]
pub(super) struct Varying {
    pub matrices: Vec<Matrix>,
    pub per_sample: usize,
    /// Real forms, `[T, per_sample, parts·N, parts·L]`.
    forms: OnceLock<Tensor<4>>,
    norms: OnceLock<Tensor<4>>,
    basis: OnceLock<Result<Eigenbasis>>,
}

impl Varying {
    pub fn new(matrices: Vec<Matrix>, per_sample: usize) -> Self {
        Self { matrices, per_sample, forms: OnceLock::new(), norms: OnceLock::new(), basis: OnceLock::new() }
    }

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

    pub fn multiply(&self, adjoint: bool, signal: Tensor<4>) -> Tensor<4> {
        let forms = self.forms(&signal.device()).flatten(0, 1);
        real_form::apply_stack(if adjoint { forms.transpose() } else { forms }, signal)
    }

    pub fn eigenbasis(&self, device: &Device) -> Result<Eigenbasis> {
        self.basis.get_or_init(|| Eigenbasis::of_each(&self.matrices, self.per_sample, device)).clone()
    }

    /// Power iteration approaches the norm from below, so the result is raised by a margin.
    pub fn norms(&self, device: &Device) -> Tensor<4> {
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
