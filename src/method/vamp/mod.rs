//! Vector approximate message passing (Rangan, Schniter and Fletcher).

mod adaptive;
mod basis;
mod frame;
#[cfg(test)]
mod tests;
mod turbo;

use serde_json::json;
pub(super) use turbo::Turbo;

use super::Method;
use crate::parameter::Parameter;
use adaptive::Adaptive;

/// The share of the last message that the next one keeps.
const DAMPING: Parameter = Parameter::fraction("damping", 0.05);

/// Variances stay above this, in normalised units; it is near the rounding of single precision.
const FLOOR: f64 = 1e-12;

pub(super) fn methods() -> Vec<Method> {
    let recipe = json!({
        "schedule": "end-to-end",
        "rates": [0.03, 0.01],
        "steps": 150,
        "validate_every": 50,
        "loss": "noise-weighted",
    });
    vec![
        Method::network(
            "lvamp",
            "Unrolled VAMP that finds the activity, the powers and the noise of each sample",
            Adaptive::new,
        )
        .with_default("train", recipe)
        .scale_free(),
        Method::solver(
            "vamp",
            "LVAMP with fixed parameters, which needs no training and no tuning",
            Adaptive::new,
        )
        .with_default("layers", 30)
        .scale_free(),
    ]
}
