//! Training losses. Each is a function of a sum over samples, so a batch can be split over threads.

use std::sync::Arc;

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::kernel::squared_error::squared_error;
use crate::problem::{Batch, Estimate, Problem};
use crate::tensor::{host, sample_energy, tensor, total};
use crate::{Error, Result};

/// What training minimises, in place of the squared error.
///
/// ```
/// use proxfold::burn::tensor::Tensor;
/// use proxfold::{Config, Estimate, Loss, Problem, Workbench};
///
/// struct Absolute;
///
/// impl Loss for Absolute {
///     fn per_sample(&self, estimate: &Estimate, truth: Tensor<4>, _: &Problem) -> Tensor<4> {
///         (estimate.signal() - truth).abs().sum_dims(&[1, 2, 3])
///     }
/// }
///
/// let workbench = Workbench::new().with_loss("absolute", Absolute);
/// let config = Config::load("small")?.set("train.loss", "absolute");
/// # Ok::<(), proxfold::Error>(())
/// ```
pub trait Loss: Send + Sync {
    /// The loss of each sample, `[T, 1, 1, 1]`, which must not be negative. Training minimises the
    /// logarithm of the sum. The `truth` is X, `[T, M, P, N]`, in the problem's normalised units.
    fn per_sample(&self, estimate: &Estimate, truth: Tensor<4>, problem: &Problem) -> Tensor<4>;
}

/// The user's losses, by name.
#[derive(Clone, Default)]
pub(crate) struct Losses(pub Vec<(String, Arc<dyn Loss>)>);

impl std::fmt::Debug for Losses {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.0.iter().map(|(name, _)| name)).finish()
    }
}

/// With eᵢ = ‖X̂ᵢ − Xᵢ‖², in which the rows weigh as they do in the user's units.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Criterion {
    /// log Σ eᵢ, whose gradient keeps its size as the error falls by decades.
    Log,
    /// The mean of eᵢ: (33) of Zou et al.
    Mse,
    /// The mean of log eᵢ, which weighs easy and hard samples alike.
    SampleLog,
    /// log Σ eᵢ/σᵢ², which weighs all SNRs alike and still punishes rare failures.
    NoiseWeighted,
    /// The name of a user's loss.
    #[serde(untagged)]
    Own(String),
}

/// Far below any error that single precision can reach, and enough to keep logarithms finite.
const FLOOR: f64 = 1e-12;

/// Σ‖Xᵢ‖², weighted as the errors are.
pub(super) fn truth_energy(batch: &Batch) -> f64 {
    let (weights, truth) = (batch.problem.system.units.row_weights(), &batch.truth.signal);
    let of_sample = |t: usize| {
        let mut energies = truth.row_energies(t);
        energies
            .iter_mut()
            .zip(weights.iter().flatten())
            .for_each(|(energy, weight)| *energy *= weight * weight);
        total(&energies)
    };
    (0..truth.samples()).map(of_sample).sum()
}

impl Criterion {
    /// The user's loss that it names, if it names one.
    pub fn own<'a>(&self, losses: &'a Losses) -> Result<Option<&'a dyn Loss>> {
        let Self::Own(name) = self else {
            return Ok(None);
        };
        let known = ["log", "mse", "sample-log", "noise-weighted"].into_iter();
        let unknown = || Error::unknown("value", name, known.chain(losses.0.iter().map(|(name, _)| &**name)));
        let found = losses.0.iter().rfind(|(known, _)| known == name).map(|(_, loss)| &**loss);
        found.ok_or_else(|| unknown().context("train.loss")).map(Some)
    }

    /// Each sample's term of the sum, and its eᵢ, both `[T, 1, 1, 1]`.
    pub fn terms(&self, own: Option<&dyn Loss>, estimate: Estimate, batch: &Batch) -> Result<[Tensor<4>; 2]> {
        let device = batch.problem.device();
        let truth = || batch.truth.signal.to_tensor(&device);
        let errors = match batch.problem.system.units.row_weights() {
            Some(weights) => {
                let rows = weights.len();
                sample_energy((estimate.signal() - truth()) * tensor(weights, [1, 1, 1, rows], &device))
            }
            None => squared_error(estimate.signal(), &batch.truth.signal),
        };
        if let Some(terms) = own.map(|loss| loss.per_sample(&estimate, truth(), &batch.problem)) {
            ensure!(
                terms.dims() == errors.dims() && !host(terms.clone()).iter().any(|&term| term < 0.0),
                "the loss must give one number, 0 or more, for each sample, in shape {:?}; it gave shape {:?}",
                errors.dims(),
                terms.dims()
            );
            return Ok([terms, errors]);
        }
        let terms = match (self, batch.problem.noise_var()) {
            (Self::SampleLog, _) => (errors.clone() + FLOOR).log(),
            (Self::NoiseWeighted, Some(noise_var)) => errors.clone() / noise_var.clamp_min(1e-9),
            _ => errors.clone(),
        };
        Ok([terms, errors])
    }

    /// The derivative of the loss by the sum.
    pub fn slope(&self, sum: f64, samples: usize) -> f64 {
        match self {
            Self::Log | Self::NoiseWeighted | Self::Own(_) => (sum + FLOOR).recip(),
            Self::Mse | Self::SampleLog => (samples as f64).recip(),
        }
    }

    /// The loss on a dB scale, for comparing validations.
    pub fn decibels(&self, sum: f64, samples: usize) -> f64 {
        let logarithm =
            if matches!(self, Self::SampleLog) { sum / samples as f64 } else { (sum + FLOOR).ln() };
        10.0 / std::f64::consts::LN_10 * logarithm
    }
}
