//! What AMP does on large Gaussian matrices: state evolution, the optimal thresholds and the
//! phase transitions (Hayakawa and Hayashi, Sections III and V).
//!
//! All is in the real model. The `ratio` Δ is the number of measurements per unknown, and the
//! `noise` σ² is the variance in each real measurement.

mod analysis;
mod channel;
mod normal;
mod slopes;
#[cfg(test)]
mod tests;

pub(crate) use analysis::{Analysis, Both};
pub(super) use channel::Channel;
pub(super) use slopes::optimal_slopes;

/// An NMSE below this stands for exact recovery.
pub(super) const EXACT: f64 = 1e-12;

/// The mean squared error before the first iteration and after each: (9). With two `channels`,
/// for the real and the imaginary part, it is their mean.
pub(super) fn evolution(channels: &[Channel], ratio: f64, noise: f64) -> impl Iterator<Item = f64> {
    let mean = |of: &dyn Fn(&Channel) -> f64| channels.iter().map(of).sum::<f64>() / channels.len() as f64;
    let first = mean(&|channel| channel.levels().variance());
    std::iter::successors(Some(first), move |error| {
        let deviation = (error / ratio + noise).sqrt();
        Some(mean(&|channel| channel.error(deviation)))
    })
}

/// The mean squared error at which the evolution settles.
fn fixed_point(channel: &Channel, ratio: f64, noise: f64) -> f64 {
    let exact = EXACT * channel.levels().variance();
    let mut last = f64::INFINITY;
    for error in evolution(std::slice::from_ref(channel), ratio, noise).take(10_000) {
        if error <= exact {
            return 0.0;
        }
        if (last - error).abs() <= 1e-9 * error {
            break;
        }
        last = error;
    }
    last
}

/// The ratio above which, without noise, every iteration lowers the error, so that it ends at zero:
/// the largest error(τ)/τ². Where Ψ is concave, as in all of the paper's examples of soft
/// thresholding, that is its limit at τ = 0, Δ D of (12).
fn critical_ratio(channel: &Channel) -> f64 {
    const POINTS: usize = 48;
    let levels = channel.levels();
    let range = levels.values[levels.values.len() - 1] - levels.values[0];
    let (low, high) = ((levels.spacing() / 50.0).ln(), (2.0 * range).ln());
    let pitch = (high - low) / POINTS as f64;
    let slope = |log: f64| channel.error(log.exp()) / (2.0 * log).exp();
    let grid = (0..=POINTS).map(|at| low + pitch * at as f64);
    let scored = grid.map(|log| (slope(log), log));
    let best = scored.max_by(|a, b| a.0.total_cmp(&b.0));
    let near = best.map_or(low, |(_, log)| log);
    maximum(slope, (near - pitch).max(low), near + pitch)
}

/// The critical ratio of AMP for the ℓ₁ norm, which knows only that a share `density` of the
/// entries is not zero (Donoho, Maleki and Montanari).
pub(crate) fn sparse_critical_ratio(density: f64) -> f64 {
    let risk = |threshold: f64| {
        let false_alarms = 2.0 * normal::squared_distance(threshold, f64::INFINITY, threshold);
        density * (1.0 + threshold * threshold) + (1.0 - density) * false_alarms
    };
    -maximum(|threshold| -risk(threshold), 0.0, 8.0)
}

/// The largest value of a function with one peak between `low` and `high`.
fn maximum(function: impl Fn(f64) -> f64, mut low: f64, mut high: f64) -> f64 {
    while high - low > 1e-4 {
        let (middle, nudge) = ((low + high) / 2.0, (high - low) / 50.0);
        if function(middle - nudge) < function(middle + nudge) {
            low = middle - nudge;
        } else {
            high = middle + nudge;
        }
    }
    function((low + high) / 2.0)
}
