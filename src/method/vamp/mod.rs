//! Vector approximate message passing (Rangan, Schniter and Fletcher).

mod adaptive;
mod frame;
mod fused;
mod informed;
#[cfg(test)]
mod tests;
mod turbo;

pub(super) use adaptive::{Adaptive, noise_var};
use serde_json::json;
pub use turbo::Vamp;

use super::Method;
use crate::parameter::Parameter;

/// The share of the last message that the next one keeps.
const DAMPING: Parameter = Parameter::fraction("damping", 0.05);

/// The iterations of `vamp`.
const LAYERS: usize = 30;

/// Variances stay above this, in normalised units; it is near the rounding of single precision.
const FLOOR: f64 = 1e-12;

/// The correlation of two columns above which message passing loses its footing.
pub(super) const COHERENCE: f64 = 0.6;

pub(super) fn methods() -> Vec<Method> {
    let recipe = json!({
        "schedule": "end-to-end",
        "rates": [0.03, 0.01],
        "steps": 150,
        "validate_every": 50,
        "loss": "noise-weighted",
    });
    let blind = vec![
        Method::network(
            "lvamp",
            "Unrolled VAMP that finds the activity, the powers and the noise of each sample",
            Adaptive::new,
        )
        .with_default("train", recipe)
        .up_to_coherence(COHERENCE)
        .self_checking()
        .scale_free(),
        Method::solver(
            "vamp",
            "LVAMP with fixed parameters, which needs no training and no tuning",
            Adaptive::new,
        )
        .with_default("layers", LAYERS)
        .up_to_coherence(COHERENCE)
        .self_checking()
        .scale_free(),
    ];
    [blind, informed::methods()].concat()
}
