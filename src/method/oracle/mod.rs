//! Bounds that are told the true support.

mod covariance;

use super::{Method, refit};
use crate::Result;
use crate::problem::{Batch, Estimate};
use crate::tensor::{Signals, host, sample_energy, tensor};

/// An estimator that sees the ground truth. No other kind of method is handed a `Batch`.
pub(crate) trait Oracle: Send + Sync {
    fn estimate(&self, batch: &Batch) -> Result<Estimate>;

    /// Whether it takes the entries of a row for uncorrelated.
    fn is_white(&self) -> bool {
        true
    }
}

pub(super) fn methods() -> Vec<Method> {
    let method = |name, label, summary, mmse| {
        Method::oracle(name, summary, move |setup| setup.require_spectrum().map(|()| KnownSupport { mmse }))
            .with_default("label", label)
    };
    vec![
        method("oracle-ls", "Oracle LS", "Least squares on the true support", false),
        method("oracle-mmse", "Oracle MMSE", "Linear MMSE on the true support, with the true powers", true),
        Method::oracle(
            "oracle-covariance",
            "The bound on clustered channels: MMSE given the support and each channel's covariance",
            covariance::KnownCovariances::new,
        )
        .with_default("label", "Oracle, covariances"),
    ]
}

struct KnownSupport {
    mmse: bool,
}

impl Oracle for KnownSupport {
    fn estimate(&self, Batch { problem, truth }: &Batch) -> Result<Estimate> {
        let (dimensions, device) = (problem.dimensions(), problem.device());
        let y = problem.host_measurements();
        let noise_var = problem.host_noise_var().unwrap_or_else(|| {
            let noise = problem.residual(truth.signal.to_tensor(&device));
            host(sample_energy(noise) / (dimensions.pilot_length * dimensions.columns) as f64)
        });
        let mut signal = Signals::zeros(truth.signal.dims);
        let mut flags = Vec::new();
        for (t, &noise_var) in noise_var.iter().enumerate() {
            let active = truth.active(t);
            let rows = refit::support(&active);
            let mean_power = truth.signal.energy(t) / (rows.len() * dimensions.columns) as f64;
            let power = |row: usize| {
                truth.variances.as_ref().map_or(mean_power, |v| v[t * dimensions.devices + row].into())
            };
            let ridges: Vec<f64> =
                rows.iter().filter(|_| self.mmse).map(|&row| f64::from(noise_var) / power(row)).collect();
            refit::ridge(problem, &y, t, &rows, &ridges, &mut signal)?;
            flags.extend(active.into_iter().map(f32::from));
        }
        let flags = tensor(flags, [problem.samples(), 1, 1, dimensions.devices], &device);
        Ok(Estimate::new(signal.to_tensor(&device)).with_probability(flags))
    }
}
