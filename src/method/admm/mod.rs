//! The alternating direction method of multipliers, for access and for multi-user detection.

mod constants;
mod iterate;
mod joint;
mod linearised;
mod mahalanobis;
mod multiuser;
mod rows;
#[cfg(test)]
mod tests;

use serde_json::json;

use super::Method;
use constants::Variant;
use joint::{JointOracle, Refitted};
use linearised::Linearised;
use rows::RowAdmm;

pub(super) fn methods() -> Vec<Method> {
    let tuned = |method: Method, threshold: f64| {
        method
            .with_default("layers", 60)
            .with_default("search.samples", 48)
            .with_default("detection_threshold", threshold)
    };
    let unrollable = |name, summary, variant, threshold| {
        let method = Method::solver(name, summary, move |setup| RowAdmm::new(setup, variant));
        tuned(method, threshold).unrollable(json!({
            "layers": 20,
            "train": { "schedule": "end-to-end", "rates": [0.02, 0.005], "steps": 100, "validate_every": 50 },
        }))
    };
    let mut methods = vec![
        unrollable("admm", "ADMM for the group lasso", Variant::Plain, 0.35).scale_free().converging(10_000),
        unrollable("irw-admm", "ADMM for the iteratively reweighted group lasso", Variant::Reweighted, 0.4)
            .scale_free()
            .converging(2_000),
        unrollable(
            "map-admm",
            "IRW-ADMM with each device's channel covariance as a prior",
            Variant::Map,
            0.4,
        ),
        tuned(
            Method::solver(
                "map-admm-mmse",
                "MAP-ADMM, then joint MMSE on the detected devices",
                Refitted::new,
            ),
            0.4,
        )
        .with_default("label", "MAP-ADMM + MMSE"),
        tuned(Method::solver("f-adm", "Linearised ADMM for the group lasso", Linearised::new), 0.35)
            .scale_free()
            .converging(20_000),
        Method::oracle(
            "oracle-joint-mmse",
            "Joint MMSE on the true support, with the channel covariances",
            JointOracle::new,
        )
        .with_default("label", "Oracle joint MMSE"),
    ];
    methods.extend(multiuser::methods());
    methods
}
