//! The posterior mean over supports and variances, by Gibbs sampling from the best support.
//!
//! Where one support stands out this changes next to nothing, and ends at once. Where many are about
//! as good, as with weak rows, similar columns or a signal that is only compressible, their average has
//! a far smaller error than the best of them.

use faer::Mat;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::support::Support;
use crate::tensor::dense::Scalar;

/// The rows' posterior.
pub(super) struct Average<T> {
    /// `[M, N]`.
    pub mean: Mat<T>,
    /// The probability that each row is not zero.
    pub probability: Vec<f64>,
    /// σ².
    pub noise: f64,
    /// The expected squared error of the mean.
    pub error: f64,
}

/// The passes end once this many for each row in doubt have been made.
pub(super) const PASSES_PER_DOUBT: f64 = 50.0;

struct Chain<'a, T> {
    support: Support<'a, T>,
    random: ChaCha8Rng,
    /// Sums over the passes so far, with the second moment in place of the error.
    sums: Average<T>,
    weights: Vec<f64>,
    /// Further rows at zero in the urn.
    zeros: f64,
}

/// Turns weights into probabilities, and draws an index by them.
fn draw(weights: &mut [f64], random: &mut ChaCha8Rng) -> usize {
    let mut place: f64 = random.random();
    let total: f64 = weights.iter().sum();
    weights.iter_mut().for_each(|weight| *weight /= total);
    let passed = |weight: &f64| {
        place -= weight;
        place < 0.0
    };
    weights.iter().position(passed).unwrap_or(0)
}

fn exponentiate(logs: &mut [f64]) {
    let top = logs.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logs.iter_mut().for_each(|log| *log = if *log < top - 30.0 { 0.0 } else { (*log - top).exp() });
}

impl<T: Scalar> Chain<'_, T> {
    /// Draws a row's state anew, and adds `weight` times its mean given the other rows to the sums.
    /// Returns the variance of its activity.
    fn visit(&mut self, row: usize, weight: f64, may_grow: bool) -> f64 {
        let Self { support, random, sums, weights, zeros } = self;
        let (cavity, prior) = (support.tableau.cavity(row), &support.prior);
        weights.clear();
        let mut best = 0.0;
        for state in 0..prior.ratios.len().min(prior.top() + 3) {
            let gain = support.gain(row, &cavity, state);
            weights.push(gain);
            // The gain has one peak over the rungs, and those far past it have no chance.
            if state > 1 && gain < weights[state - 1] && gain < best - 15.0 {
                break;
            }
            best = gain.max(best);
        }
        exponentiate(weights);
        weights.iter_mut().enumerate().for_each(|(state, weight)| {
            *weight *= prior.chance(row, state) + if state == 0 { *zeros } else { 0.0 }
        });
        let state = draw(weights, random);
        let spreads =
            || weights.iter().zip(&prior.ratios).map(|(chance, &ratio)| (chance, cavity.spread(ratio)));
        let spread: f64 = spreads().map(|(chance, spread)| chance * spread).sum();
        for (sum, value) in sums.mean.col_as_slice_mut(row).iter_mut().zip(support.tableau.values(row)) {
            *sum += value.times(weight * spread * cavity.scale);
        }
        let noise = support.tableau.misfit / support.tableau.sample.dictionary.length() as f64;
        let square: f64 = spreads().map(|(chance, spread)| chance * spread * spread).sum();
        sums.error += weight * (square * cavity.pull + spread * noise);
        sums.probability[row] += weight * (1.0 - weights[0]);
        if may_grow || prior.states[row] > 0 {
            support.set(row, state);
        }
        weights[0] * (1.0 - weights[0])
    }

    /// Draws which row holds the place of one on the support. Returns the chance that it is another.
    fn relocate(&mut self, row: usize) -> f64 {
        let swaps = self.support.swaps(row);
        self.weights.clear();
        self.weights.extend([0.0].into_iter().chain(swaps.iter().map(|&(_, gain)| gain)));
        exponentiate(&mut self.weights);
        if let Some(at) = draw(&mut self.weights, &mut self.random).checked_sub(1) {
            self.support.swap(row, swaps[at].0);
        }
        1.0 - self.weights[0]
    }

    /// Visits every row. Returns the expected number of rows in doubt.
    fn pass(&mut self, weight: f64, most_rows: usize) -> f64 {
        let mut doubt = 0.0;
        for row in 0..self.sums.probability.len() {
            doubt += self.visit(row, weight, self.support.rows().len() < most_rows);
        }
        let tableau = &self.support.tableau;
        self.sums.noise += weight * tableau.sample.noise(tableau.misfit);
        doubt + self.support.rows().to_vec().into_iter().map(|row| self.relocate(row)).sum::<f64>()
    }
}

/// Averages over at most `passes` passes, or `per_doubt` for each row in doubt, with `zeros` more rows at zero
/// in the urn. The draws are the same for every sample, so a result depends on its own Y alone.
pub(super) fn average<T: Scalar>(
    support: Support<T>,
    (passes, per_doubt): (usize, f64),
    most_rows: usize,
    zeros: f64,
) -> Average<T> {
    let (columns, rows) = (support.tableau.sample.columns(), support.prior.states.len());
    let sums =
        Average { mean: Mat::zeros(columns, rows), probability: vec![0.0; rows], noise: 0.0, error: 0.0 };
    let mut chain = Chain { support, random: ChaCha8Rng::seed_from_u64(0), sums, weights: Vec::new(), zeros };
    let (mut total, mut doubt) = (0.0, 0.0);
    for pass in 1..=passes {
        // The first passes still remember the start, and count for less.
        let weight = (pass as f64 / passes as f64 * 3.0).min(1.0).powi(2);
        doubt += chain.pass(weight, most_rows);
        total += weight;
        // The error of the average goes as the doubt over the number of passes.
        if pass as f64 > per_doubt * doubt / pass as f64 {
            break;
        }
        if let Some(tableau) = (pass % 8 == 0).then(|| chain.support.tableau.refreshed()).flatten() {
            chain.support.tableau = tableau;
        }
    }
    let Average { mean, probability, noise, error: second_moment } = chain.sums;
    let mean = Mat::from_fn(columns, rows, |m, n| mean[(m, n)].times(total.recip()));
    Average {
        probability: probability.into_iter().map(|sum| (sum / total).min(1.0)).collect(),
        noise: noise / total,
        error: (second_moment / total - mean.squared_norm_l2()).max(0.0),
        mean,
    }
}
