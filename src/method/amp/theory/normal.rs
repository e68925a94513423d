//! Integrals of the standard normal density. Their limits may be infinite.

use std::f64::consts::{FRAC_1_SQRT_2, TAU};

/// φ.
pub(super) fn density(z: f64) -> f64 {
    (-z * z / 2.0).exp() / TAU.sqrt()
}

/// Φ, accurate far into the lower tail.
pub(super) fn below(z: f64) -> f64 {
    libm::erfc(-z * FRAC_1_SQRT_2) / 2.0
}

/// Φ(b) − Φ(a), accurate in both tails.
pub(super) fn between(a: f64, b: f64) -> f64 {
    if a > 0.0 { below(-a) - below(-b) } else { below(b) - below(a) }
}

/// The integral of (z − centre)² φ(z) from a to b: (35) of Hayakawa and Hayashi.
pub(super) fn squared_distance(a: f64, b: f64, centre: f64) -> f64 {
    let edge = |z: f64| {
        if z.is_finite() { (z - 2.0 * centre) * density(z) } else { 0.0 }
    };
    (1.0 + centre * centre) * between(a, b) + edge(a) - edge(b)
}
