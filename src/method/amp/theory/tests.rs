use rand::RngExt;

use super::*;
use crate::penalty::discrete::{Ramp, SymbolLevels};
use crate::scenario::random;

fn levels(probabilities: &[f64]) -> SymbolLevels {
    SymbolLevels {
        values: (0..probabilities.len()).map(|at| at as f64).collect(),
        probabilities: probabilities.to_vec(),
    }
}

/// Δ D(Q), straight from (12).
fn slope_at_zero(probabilities: &[f64], slopes: &[f64]) -> f64 {
    let tail = |q: f64| match q {
        f64::NEG_INFINITY => 0.0,
        _ => q * normal::density(q) + (1.0 + q * q) * normal::below(q),
    };
    let term = |(p, q): (&f64, &[f64])| p * (tail(q[0]) + tail(-q[1]));
    probabilities.iter().zip(slopes.windows(2)).map(term).sum()
}

#[test]
fn no_ordered_slopes_beat_the_optimal_ones() {
    let random = &mut random::stream(1, "slopes", 0);
    for count in (2..8).cycle().take(60) {
        let weights: Vec<f64> = (0..count).map(|_| random.random::<f64>().powi(3) + 1e-3).collect();
        let total: f64 = weights.iter().sum();
        let probabilities: Vec<f64> = weights.iter().map(|weight| weight / total).collect();
        let best = optimal_slopes(&levels(&probabilities));
        assert!(best.is_sorted() && best.len() == count + 1);
        let least = slope_at_zero(&probabilities, &best);
        for _ in 0..200 {
            let mut other: Vec<f64> = best.iter().map(|q| q + 0.02 * random::normal(random)).collect();
            other.sort_by(f64::total_cmp);
            assert!(slope_at_zero(&probabilities, &other) >= least);
        }
        let channel = Channel::optimal(levels(&probabilities));
        assert!((channel.error(1e-3) * 1e6 - least).abs() < 1e-9);
    }
}

#[test]
fn a_uniform_prior_needs_all_but_one_part_in_l() {
    for count in 2..9 {
        let uniform = levels(&vec![1.0 / f64::from(count); count as usize]);
        assert!(optimal_slopes(&uniform)[1..count as usize].iter().all(|&q| q == 0.0));
        let expected = 1.0 - 1.0 / f64::from(count);
        assert!((critical_ratio(&Channel::optimal(uniform)) - expected).abs() < 1e-9);
    }
}

#[test]
fn the_closed_form_error_matches_a_quadrature() {
    let prior = levels(&[0.2, 0.5, 0.3]);
    let slopes = [-1.0, -0.6, 0.4, 1.0];
    let channel = Channel::soft(prior.clone(), Ramp::all(&prior, &slopes));
    for deviation in [0.05, 0.4, 3.0] {
        // The map of a sum of absolute values is the median of the levels and the shifted inputs.
        let map = |v: f64| {
            let shifted = slopes.iter().map(|q| v - deviation * q);
            let mut all: Vec<f64> = shifted.chain(prior.values.clone()).collect();
            all.sort_by(f64::total_cmp);
            all[3]
        };
        let at = |z: f64| {
            let errors = prior.pairs().map(|(r, p)| p * (map(r + deviation * z) - r).powi(2));
            errors.sum::<f64>() * normal::density(z) * 1e-3
        };
        let expected: f64 = (-8000..8000).map(|z| at(f64::from(z) * 1e-3)).sum();
        assert!((channel.error(deviation) / expected - 1.0).abs() < 1e-5);
    }
}

#[test]
fn the_bayes_error_of_bpsk_is_one_less_the_mean_tangent() {
    let channel = Channel::bayes(SymbolLevels { values: vec![-1.0, 1.0], probabilities: vec![0.5, 0.5] });
    for deviation in [0.2, 0.7, 4.0] {
        let at =
            |z: f64| (1.0 - ((1.0 + deviation * z) / (deviation * deviation)).tanh()) * normal::density(z);
        let expected: f64 = (-12_000..12_000).map(|z| at(f64::from(z) * 1e-3) * 1e-3).sum();
        assert!((channel.error(deviation) / expected - 1.0).abs() < 1e-6);
    }
}

#[test]
fn the_critical_ratio_separates_exact_recovery_from_failure() {
    let prior = levels(&[0.1, 0.7, 0.2]);
    for channel in [Channel::optimal(prior.clone()), Channel::bayes(prior)] {
        let ratio = critical_ratio(&channel);
        assert_eq!(fixed_point(&channel, ratio * 1.01, 0.0), 0.0);
        assert!(fixed_point(&channel, ratio * 0.99, 0.0) > 1e-4);
    }
}

#[test]
fn the_sparse_transition_follows_its_parametric_form() {
    for threshold in [0.3, 1.0, 2.0] {
        let (density, tail) = (normal::density(threshold), normal::below(-threshold));
        let excess = density - threshold * tail;
        let ratio = 2.0 * density / (threshold + 2.0 * excess);
        assert!((sparse_critical_ratio(ratio * excess / density) - ratio).abs() < 1e-7);
    }
}
