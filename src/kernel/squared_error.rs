//! The squared error of each sample as one op, where tensor code would pass over the batch six times.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::linear::is_host;
use super::unrolled::distance;
use super::{CpuOp, Output, Pullback, vectorised};
use crate::tensor::{Signals, sample_energy};

/// From this truth.
struct SquaredError<'a>(&'a Signals);

impl CpuOp for SquaredError<'_> {
    fn forward(&self, signal: &[f32], _: &[f32], tracked: [bool; 2]) -> Output {
        let (truth, samples) = (&self.0.values, self.0.samples());
        let size = signal.len() / samples;
        let mut values = vec![0.0; samples];
        vectorised(
            #[inline(always)]
            || {
                for (sum, (a, b)) in values.iter_mut().zip(signal.chunks(size).zip(truth.chunks(size))) {
                    *sum = distance(a, b);
                }
            },
        );
        let pullback = tracked[0].then(|| -> Pullback {
            let errors: Vec<f32> = signal.iter().zip(truth).map(|(a, b)| a - b).collect();
            Arc::new(move |gradient| {
                let mut out = Vec::with_capacity(errors.len());
                for (errors, factor) in errors.chunks(size).zip(gradient) {
                    out.extend(errors.iter().map(|error| 2.0 * factor * error));
                }
                [out, Vec::new()]
            })
        });
        Output { dims: [samples, 1, 1, 1], values, pullback }
    }
}

/// ‖X̂ − X‖² of each sample, `[T, 1, 1, 1]`.
pub(crate) fn squared_error(estimate: Tensor<4>, truth: &Signals) -> Tensor<4> {
    let device = estimate.device();
    if !is_host(&device) {
        return sample_energy(estimate - truth.to_tensor(&device));
    }
    super::run(&SquaredError(truth), estimate, Tensor::zeros([1, 1], &device.without_autodiff()))
}

#[cfg(test)]
mod tests {
    use burn::tensor::Device;

    use super::*;
    use crate::tensor::{host, tensor};
    use crate::testing::relative_error;

    #[test]
    fn it_matches_the_tensor_code_in_value_and_gradient() {
        let (dims, device) = ([3, 2, 2, 13], Device::flex());
        let wave = |pace: f32| (0..dims.iter().product()).map(|at: usize| (at as f32 * pace).sin()).collect();
        let truth = Signals { dims, values: wave(0.7) };
        let [fused, plain] = [true, false].map(|fused| {
            let estimate = tensor(wave(1.3), dims, &device).autodiff().require_grad();
            let errors = match fused {
                true => squared_error(estimate.clone(), &truth),
                false => sample_energy(estimate.clone() - truth.to_tensor(&device)),
            };
            let gradients = errors.clone().log().sum().backward();
            [host(errors), host(estimate.grad(&gradients).unwrap())]
        });
        assert!((0..2).all(|at| relative_error(&fused[at], &plain[at]) < 1e-6));
    }
}
