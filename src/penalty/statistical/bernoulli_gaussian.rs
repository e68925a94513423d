//! The posterior mean of rows that are either zero or white Gaussian.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;

use crate::parameter::{Layer, Parameter};
use crate::penalty::{Denoised, Denoiser};
use crate::tensor::row_energy;

/// ε, the probability that a row is active.
const ACTIVITY: Parameter = Parameter::fraction("activity", 0.1).searched(0.02, 0.4);
/// The root mean square of an active row's (real or complex) entries.
const AMPLITUDE: Parameter = Parameter::positive("amplitude", 1.0).in_signal_units().searched(0.5, 2.0);

/// A row of D real numbers is zero with probability 1 − ε and N(0, p I) otherwise. Seen as r in
/// noise of variance v, its posterior mean is π g r, where g = p / (p + v) and
///
/// logit π = logit ε − (D/2) ln(1 + p/v) + g ‖r‖² / 2v.
///
/// Its parameters are `activity` and `amplitude`.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct BernoulliGaussian;

impl BernoulliGaussian {
    /// The denoiser for a given `activity` ε and `power` p of each real number. They broadcast over
    /// `[T, 1, 1, N]`, so they may differ by sample or by row.
    pub fn posterior(
        noisy: Tensor<4>,
        variance: Tensor<4>,
        activity: Tensor<4>,
        power: Tensor<4>,
    ) -> Denoised {
        let [_, columns, parts, _] = noisy.dims();
        let size = (columns * parts) as f64;
        let variance = variance.clamp_min(1e-16);
        let activity = activity.clamp(1e-6, 1.0 - 1e-6);
        let ratio = power / variance.clone();
        let gain = ratio.clone() / (ratio.clone() + 1.0);
        let prior_odds: Tensor<4> = activity.clone() / (1.0 - activity);
        let evidence = row_energy(noisy.clone()) * (gain.clone() / variance);
        let probability = sigmoid(evidence.clone() * 0.5 + (prior_odds.log() - ratio.log1p() * (size / 2.0)));
        let factor = probability.clone() * gain;
        let doubt: Tensor<4> = 1.0 - probability.clone();
        Denoised {
            signal: noisy * factor.clone(),
            divergence: (factor * (doubt * evidence / size + 1.0)).mean_dim(3),
            probability: Some(probability),
        }
    }
}

impl Denoiser for BernoulliGaussian {
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, layer: &Layer) -> Denoised {
        let power = layer.get(&AMPLITUDE).square() / noisy.dims()[2] as f64;
        Self::posterior(noisy, variance, layer.get(&ACTIVITY), power)
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![ACTIVITY, AMPLITUDE]
    }
}
