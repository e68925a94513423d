//! Training losses. Each is a function of a sum over samples, so a batch can be split over threads.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::problem::Batch;
use crate::tensor::{sample_energy, tensor};

/// With eᵢ = ‖X̂ᵢ − Xᵢ‖², in which the rows weigh as they do in the user's units.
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

/// The factor on each row that undoes the normalisation of its column, up to a common scale that
/// leaves the typical row at 1. `None` if all are alike.
fn row_weights(batch: &Batch) -> Option<Vec<f32>> {
    let norms = &batch.problem.system.units.column_norms;
    let mut sorted = norms.clone();
    sorted.sort_by(f64::total_cmp);
    let typical = *sorted.get(norms.len() / 2).filter(|_| sorted.first() != sorted.last())?;
    Some(norms.iter().map(|norm| (typical / norm) as f32).collect())
}

/// Σ‖Xᵢ‖², weighted as the errors are.
pub(super) fn truth_energy(batch: &Batch) -> f64 {
    let (weights, truth) = (row_weights(batch), &batch.truth.signal);
    let rows = (0..truth.samples()).flat_map(|t| truth.row_energies(t).into_iter().enumerate());
    rows.map(|(row, energy)| f64::from(energy) * weights.as_ref().map_or(1.0, |w| f64::from(w[row]).powi(2)))
        .sum()
}

impl Loss {
    /// Each sample's term of the sum, and its eᵢ, both `[T, 1, 1, 1]`.
    pub fn terms(self, estimate: Tensor<4>, batch: &Batch) -> (Tensor<4>, Tensor<4>) {
        let device = batch.problem.device();
        let mut difference = estimate - batch.truth.signal.to_tensor(&device);
        if let Some(weights) = row_weights(batch) {
            let rows = weights.len();
            difference = difference * tensor(weights, [1, 1, 1, rows], &device);
        }
        let errors = sample_energy(difference);
        let terms = match (self, batch.problem.noise_var()) {
            (Self::SampleLog, _) => (errors.clone() + FLOOR).log(),
            (Self::NoiseWeighted, Some(noise_var)) => errors.clone() / noise_var.clamp_min(1e-9),
            _ => errors.clone(),
        };
        (terms, errors)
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
