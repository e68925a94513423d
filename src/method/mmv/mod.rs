//! Classical solvers for jointly sparse rows. Each is sequential or factorises a matrix per sample,
//! so it takes and returns Burn tensors but works on the host, in double precision. Only `sbl` has a
//! tensor form too, which can be trained.

mod covariance;
mod focuss;
mod relevance;
mod sbl;
mod somp;
mod sparrow;
#[cfg(test)]
mod tests;

use serde_json::json;

use crate::method::{Convergence, Method};

pub(super) fn methods() -> Vec<Method> {
    let tuned = |method: Method, layers: usize, threshold: f64| {
        method
            .with_default("layers", layers)
            .with_default("search.samples", 48)
            .with_default("detection_threshold", threshold)
    };
    let longer = Convergence::new(300, 1e-3);
    let somp = "Simultaneous orthogonal matching pursuit";
    let sparrow = "The group lasso through its row norms, by coordinate descent";
    let sbl = "Sparse Bayesian learning with known channel covariances";
    let relevance = "Sparse Bayesian learning for rows, which learns the noise";
    let recipe = json!({
        "schedule": "end-to-end", "rates": [0.05, 0.02], "steps": 50, "batch": 8, "validation": 128,
    });
    let focuss = "Regularised FOCUSS for rows: reweighted least squares";
    vec![
        tuned(Method::solver("somp", somp, somp::Somp::new), 1, 1.0)
            .scale_free()
            .also_called(&["omp"])
            .up_to_coherence(0.75),
        tuned(Method::solver("sparrow", sparrow, sparrow::Sparrow::new), 30, 0.35)
            .converging(2_000)
            .with_default("tolerance", 1e-3)
            .scale_free(),
        Method::solver("sbl", relevance, relevance::Relevance::new)
            .with_default("layers", 300)
            .with_default("tolerance", 1e-4)
            .with_default("search.samples", 48)
            .with_default("detection_threshold", 1.0)
            .unrollable(json!({ "layers": 12, "tolerance": null, "train": recipe }))
            .also_called(&["msbl", "m-sbl"])
            .scale_free(),
        tuned(Method::solver("t-sbl", sbl, sbl::Sbl::new), 20, 0.45),
        tuned(Method::solver("m-focuss", focuss, focuss::Focuss::new), 30, 0.8)
            .converging_as(longer)
            .with_default("tolerance", 1e-3)
            .scale_free(),
        Method::solver(
            "covariance-ml",
            "Activity detection from the sample covariance, by coordinate descent",
            covariance::CovarianceMl::new,
        )
        .with_default("layers", 15)
        .converging_as(longer)
        .with_default("tolerance", 1e-3)
        .with_default("detection_threshold", 0.1)
        .with_default("label", "Covariance ML"),
    ]
}
