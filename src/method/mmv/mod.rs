//! Classical solvers for jointly sparse rows. Each is sequential or factorises a matrix per sample,
//! so it takes and returns Burn tensors but works on the host, in double precision.

mod covariance;
mod focuss;
mod sbl;
mod somp;
mod sparrow;

use crate::method::Method;

pub(super) fn methods() -> Vec<Method> {
    let tuned = |method: Method, layers: usize, threshold: f64| {
        method
            .with_default("layers", layers)
            .with_default("search.samples", 48)
            .with_default("detection_threshold", threshold)
    };
    let somp = "Simultaneous orthogonal matching pursuit";
    let sparrow = "The group lasso through its row norms, by coordinate descent";
    let sbl = "Sparse Bayesian learning with known channel covariances";
    let focuss = "Regularised FOCUSS for rows: reweighted least squares";
    vec![
        tuned(Method::solver("somp", somp, somp::Somp::new), 1, 1.0).scale_free(),
        tuned(Method::solver("sparrow", sparrow, sparrow::Sparrow::new), 30, 0.35)
            .with_default("tolerance", 1e-3)
            .scale_free(),
        tuned(Method::solver("t-sbl", sbl, sbl::Sbl::new), 20, 0.45),
        tuned(Method::solver("m-focuss", focuss, focuss::Focuss::new), 30, 0.8)
            .with_default("tolerance", 1e-3)
            .scale_free(),
        Method::solver(
            "covariance-ml",
            "Activity detection from the sample covariance, by coordinate descent",
            covariance::CovarianceMl::new,
        )
        .with_default("layers", 15)
        .with_default("tolerance", 1e-3)
        .with_default("detection_threshold", 0.1)
        .with_default("label", "Covariance ML"),
    ]
}
