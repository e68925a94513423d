//! Subspace estimation and tracking from sketched snapshots: Haghighatshoar and Caire,
//! "Low-Complexity Massive MIMO Subspace Estimation and Tracking from Low-Dimensional Projections".

mod fbs;
mod petrels;
mod svt;
#[cfg(test)]
mod tests;
mod tracker;

use burn::tensor::Tensor;
use serde_json::json;

pub(crate) use tracker::Tracker;

use super::proximal::Momentum;
use super::{Method, Setup, unsuitable};
use crate::Result;
use crate::problem::antenna::Sketched;
use crate::problem::{Estimate, Problem};
use crate::tensor::Matrix;

pub(super) fn methods() -> Vec<Method> {
    let fbs = |name, label, summary, momentum| {
        Method::solver(name, summary, move |setup| fbs::Fbs::new(setup, momentum))
            .with_default("label", label)
            .with_default("search.samples", 32)
            .converging(5_000)
            .scale_free()
    };
    let baseline = |method: Method, layers| {
        method
            .with_default("layers", layers)
            .with_default("search.samples", 8)
            .with_default("detection_threshold", 0)
            .scale_free()
    };
    vec![
        fbs(
            "fbs",
            "FBS",
            "Forward-backward splitting for the angular power profile, weighted by the noise",
            Momentum::Off,
        ),
        fbs("fbs-nesterov", "FBS-Nesterov", "FBS with Nesterov's update", Momentum::Nesterov).unrollable(
            json!({
                "layers": 10,
                "train": {
                    "schedule": "end-to-end", "search_first": true, "rates": [0.05, 0.015],
                    "steps": 100, "batch": 4, "validation": 32,
                },
            }),
        ),
        baseline(
            Method::solver("svt", "Singular value thresholding of an array's snapshots", svt::Svt::new),
            30,
        ),
        baseline(
            Method::solver(
                "petrels",
                "Subspace tracking by recursive least squares at each antenna",
                petrels::Petrels::new,
            ),
            1,
        ),
    ]
}

/// Refuses the systems that cannot be an antenna array's.
fn require_array(setup: &Setup) -> Result<()> {
    setup
        .system
        .antenna_array
        .then_some(())
        .ok_or_else(|| unsuitable("snapshots of an array: the `subspace` scenario"))
}

/// How a method that estimates channels, not directions, reports them.
struct OntoGrid {
    /// A†.
    inverse: std::sync::Arc<Matrix>,
    gain: f64,
}

impl OntoGrid {
    fn new(problem: &Problem) -> Result<Self> {
        let operator = Sketched::of(problem)?;
        Ok(Self { inverse: operator.geometry.inverse()?, gain: operator.gain() })
    }

    /// The least W that gives these channels, `[samples, T, 2, M]`, and no score for any direction.
    fn estimate(&self, channels: Tensor<4>) -> Estimate {
        let signal = self.inverse.apply(channels / self.gain);
        let [samples, _, _, directions] = signal.dims();
        let score = Tensor::zeros([samples, 1, 1, directions], &signal.device());
        Estimate::new(signal).with_score(score)
    }
}
