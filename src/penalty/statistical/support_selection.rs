//! Soft thresholding that trusts the strongest rows.

use burn::tensor::Tensor;

use crate::parameter::Layer;
use crate::penalty::{Grouping, Penalty};
use crate::tensor::{host, tensor};

/// The group soft threshold, except that the strongest rows pass unshrunk if they exceed it. In
/// layer k, counted from 1, they are the share min(k · `growth`, `limit`) of all rows (Chen, Liu,
/// Wang and Yin, "Theoretical Linear Convergence of Unfolded ISTA and Its Practical Weights and
/// Thresholds").
#[derive(Debug, Clone, Copy)]
pub(crate) struct SupportSelection {
    pub growth: f64,
    pub limit: f64,
}

/// 0 for the `count` largest norms of each sample and 1 for the others.
fn shrunk_rows(norms: Tensor<4>, count: usize) -> Tensor<4> {
    let (dims, device) = (norms.dims(), norms.device().without_autodiff());
    let mut values = host(norms);
    let mut ranked = Vec::new();
    for sample in values.chunks_exact_mut(dims[3]) {
        sample.clone_into(&mut ranked);
        let cut = if count < sample.len() {
            *ranked.select_nth_unstable_by(count, |a, b| b.total_cmp(a)).1
        } else {
            f32::NEG_INFINITY
        };
        sample.iter_mut().for_each(|v| *v = f32::from(*v <= cut));
    }
    tensor(values, dims, &device)
}

impl Penalty for SupportSelection {
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, layer: &Layer) -> Tensor<4> {
        let norms = Grouping::Device.norm(v.clone());
        let share = (self.growth * (layer.index() + 1) as f64).min(self.limit);
        let count = (share * v.dims()[3] as f64).round() as usize;
        let loss = threshold / norms.clone();
        let survives = loss.clone().lower_scalar(1.0).float();
        let factor = 1f32 - loss * shrunk_rows(norms, count);
        v * (factor * survives)
    }
}
