//! Training losses. Each is a function of a sum over samples, so a batch can be split over threads.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::problem::Batch;
use crate::tensor::sample_energy;

/// With eᵢ = ‖X̂ᵢ − Xᵢ‖² in normalised units.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Loss {
    /// log Σ eᵢ, whose gradient keeps its size as the error falls by decades.
    Log,
    /// The mean of eᵢ: (33) of Zou et al.
    Mse,
    /// The mean of log eᵢ, which weighs easy and hard samples alike.
    SampleLog,
    /// log Σ eᵢ/σᵢ², which weighs all SNRs alike and still punishes rare failures.
    NoiseWeighted,
}

/// Far below any error that single precision can reach, and enough to keep logarithms finite.
const FLOOR: f64 = 1e-12;

impl Loss {
    /// The sum over the batch, `[1]`, and each sample's eᵢ.
    pub fn sum(self, estimate: Tensor<4>, batch: &Batch) -> (Tensor<1>, Tensor<4>) {
        let errors = sample_energy(estimate - batch.truth.signal.to_tensor(&batch.problem.device()));
        let terms = match (self, batch.problem.noise_var()) {
            (Self::SampleLog, _) => (errors.clone() + FLOOR).log(),
            (Self::NoiseWeighted, Some(noise_var)) => errors.clone() / noise_var.clamp_min(1e-9),
            _ => errors.clone(),
        };
        (terms.sum(), errors)
    }

    /// The derivative of the loss by the sum.
    pub fn slope(self, sum: f64, samples: usize) -> f64 {
        match self {
            Self::Log | Self::NoiseWeighted => (sum + FLOOR).recip(),
            Self::Mse | Self::SampleLog => (samples as f64).recip(),
        }
    }

    /// The loss on a dB scale, for comparing validations.
    pub fn decibels(self, sum: f64, samples: usize) -> f64 {
        let logarithm = if self == Self::SampleLog { sum / samples as f64 } else { (sum + FLOOR).ln() };
        10.0 / std::f64::consts::LN_10 * logarithm
    }
}
