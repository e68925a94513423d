//! The prior of silent, weak and strong rows on one sample, as `penalty::statistical::Mixture` defines it.

mod backward;
mod learned;

use pulp::Simd;

use super::Lines;
use crate::kernel::simd::{LINE, dot};
pub(super) use backward::Gradients;
pub(crate) use learned::Components;
pub(super) use learned::Learned;

/// The constants of the prior.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Prior {
    /// The relative power of the two classes, and their first shares of the active rows.
    pub levels: [f32; 2],
    pub first_shares: [f32; 2],
    /// A power stays above this share of the noise.
    pub least_power: f32,
}

/// eˣ for x ≤ 0, held above e⁻⁴⁰, without a branch or a call so that it vectorises. The polynomial is
/// Taylor's, on a remainder of at most ln 2 / 2.
#[inline(always)]
fn exp(x: f32) -> f32 {
    /// Adding it leaves a whole number in the last bits.
    const ROUND: f32 = 12_582_912.0;
    let x = if x < -40.0 { -40.0 } else { x };
    let shifted = x * std::f32::consts::LOG2_E + ROUND;
    let whole = shifted - ROUND;
    let rest = x - whole * 0.693_359_4 + whole * 2.121_944_4e-4;
    let mut sum = 1.0 / 720.0;
    for coefficient in [1.0 / 120.0, 1.0 / 24.0, 1.0 / 6.0, 0.5, 1.0, 1.0] {
        sum = sum * rest + coefficient;
    }
    sum * f32::from_bits(shifted.to_bits().wrapping_add(127) << 23)
}

/// One instruction, where `max` takes three.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

pub(super) struct Mixture {
    prior: Prior,
    parts: usize,
    pub shares: [f32; 2],
    /// For each column: the power, the noise, the gain of each class and the divergence.
    pub power: Vec<f32>,
    variance: Vec<f32>,
    gains: Vec<[f32; 2]>,
    pub divergence: Vec<f32>,
    /// `[M][N]`: the squared magnitude of each entry over the noise.
    energy: Lines,
    /// The probability that each row is strong, weak or silent, and the products of those in pairs. They go on
    /// to the end of the last vector, where the energies are zero.
    classes: [Vec<f32>; 3],
    pairs: [Vec<f32>; 3],
    pub probability: Vec<f32>,
    ones: Vec<f32>,
    /// The factor on each row of one column, likewise.
    row_gains: Vec<f32>,
    /// A further class, whose likelihoods come from outside.
    third: Option<Third>,
}

struct Third {
    share: f32,
    /// For each row, its log-likelihood against silence and its probability.
    likelihood: Vec<f32>,
    probability: Vec<f32>,
}

impl Mixture {
    pub fn new(prior: Prior, [columns, parts, rows]: [usize; 3]) -> Self {
        let each = || vec![0.0; rows.next_multiple_of(LINE)];
        Self {
            prior,
            parts,
            shares: [0.0; 2],
            power: vec![0.0; columns],
            variance: vec![0.0; columns],
            gains: vec![[0.0; 2]; columns],
            divergence: vec![0.0; columns],
            energy: Lines::zeros(columns, rows),
            classes: [each(), each(), each()],
            pairs: [each(), each(), each()],
            probability: vec![0.0; rows],
            ones: vec![1.0; rows],
            row_gains: each(),
            third: None,
        }
    }

    pub fn start(&mut self, activity: f32, mean_squares: &[f32]) {
        self.shares = self.prior.first_shares.map(|share| share * activity);
        self.power.iter_mut().zip(mean_squares).for_each(|(power, square)| *power = square / activity);
    }

    #[inline(always)]
    fn classify(&mut self, favour: f32) {
        let third = self.third.as_ref().map_or(0.0, |third| third.share);
        let silent = (1.0 - (third + self.shares[0] + self.shares[1])).max(1e-6);
        let odds = (third.max(1e-6) / silent * favour).ln();
        for class in 0..2 {
            let mut offset = (self.shares[class].max(1e-6) / silent * favour).ln();
            // One logarithm serves seven columns, whose product fits in double precision.
            for first in (0..self.power.len()).step_by(7) {
                let mut product = 1.0;
                for column in first..self.power.len().min(first + 7) {
                    let ratio = self.power[column] / self.variance[column] * self.prior.levels[class];
                    self.gains[column][class] = ratio / (ratio + 1.0);
                    product *= 1.0 + f64::from(ratio);
                }
                offset -= product.ln() as f32 * self.parts as f32 / 2.0;
            }
            self.classes[class].fill(offset);
            for column in 0..self.power.len() {
                let half = 0.5 * self.gains[column][class];
                for (logit, energy) in self.classes[class].iter_mut().zip(self.energy.whole(column)) {
                    *logit += half * energy;
                }
            }
        }
        let [strong, weak, silent] = &mut self.classes;
        if let Some(Third { likelihood, probability, .. }) = &mut self.third {
            for (((strong, weak), own), likelihood) in
                strong.iter_mut().zip(weak).zip(probability).zip(&*likelihood)
            {
                let top = larger(larger(*strong, *weak), larger(likelihood + odds, 0.0));
                let weights = [exp(*strong - top), exp(*weak - top), exp(likelihood + odds - top)];
                let share = (weights[0] + weights[1] + weights[2] + exp(-top)).recip();
                (*strong, *weak, *own) = (weights[0] * share, weights[1] * share, weights[2] * share);
            }
            return;
        }
        for ((strong, weak), silent) in strong.iter_mut().zip(weak).zip(silent) {
            let top = larger(larger(*strong, *weak), 0.0);
            let weights = [exp(*strong - top), exp(*weak - top), exp(-top)];
            let share = (weights[0] + weights[1] + weights[2]).recip();
            (*strong, *weak, *silent) = (weights[0] * share, weights[1] * share, weights[2] * share);
        }
    }

    #[inline(always)]
    fn counts<S: Simd>(&self, simd: S) -> [f32; 2] {
        [dot(simd, &self.classes[0], &self.ones), dot(simd, &self.classes[1], &self.ones)]
    }

    #[inline(always)]
    fn refit<S: Simd>(&mut self, simd: S) {
        self.classify(1.0);
        let counts = self.counts(simd);
        for column in 0..self.power.len() {
            let (mut total, mut weight) = (self.power[column] / self.variance[column], 1.0);
            for class in 0..2 {
                let seen = dot(simd, &self.classes[class], self.energy.whole(column)) / self.parts as f32;
                let precision = (self.gains[column][class] / self.gains[column][0]).powi(2);
                total += (seen - counts[class]) / self.prior.levels[class] * precision;
                weight += precision * counts[class];
            }
            self.power[column] = (total / weight).max(self.prior.least_power) * self.variance[column];
        }
        for class in 0..2 {
            self.shares[class] = (counts[class] + self.shares[class]) / (self.ones.len() + 1) as f32;
        }
        if let Some(Third { share, probability, .. }) = &mut self.third {
            *share = (dot(simd, probability, &self.ones) + *share) / (self.ones.len() + 1) as f32;
        }
    }

    #[inline(always)]
    fn observe(&mut self, noisy: &Lines, variances: &[f32], caution: f32) {
        self.variance.iter_mut().zip(variances).for_each(|(own, variance)| *own = variance * caution);
        self.energy.set_powers(noisy, |column| self.variance[column].recip());
    }

    /// Refits the prior to `noisy`, whose columns have `caution` times these variances, and sets `out` to
    /// the posterior mean.
    #[inline(always)]
    pub fn denoise<S: Simd>(
        &mut self,
        simd: S,
        noisy: &Lines,
        variances: &[f32],
        [caution, odds]: [f32; 2],
        out: &mut Lines,
    ) {
        let (parts, rows) = (self.parts, self.ones.len());
        self.observe(noisy, variances, caution);
        self.refit(simd);
        self.classify(odds);
        let [strong, weak, silent] = &self.classes;
        for (pair, (a, b)) in self.pairs.iter_mut().zip([(strong, silent), (weak, silent), (strong, weak)]) {
            for ((product, a), b) in pair.iter_mut().zip(a).zip(b) {
                *product = a * b;
            }
        }
        for ((probability, strong), weak) in self.probability.iter_mut().zip(strong).zip(weak) {
            *probability = if strong + weak > 1.0 { 1.0 } else { strong + weak };
        }
        let counts = self.counts(simd);
        for (column, &[high, low]) in self.gains.iter().enumerate() {
            let mut spread = 0.0;
            for (pair, gap) in self.pairs.iter().zip([high, low, high - low]) {
                spread += dot(simd, pair, self.energy.whole(column)) * gap * gap;
            }
            self.divergence[column] =
                (high * counts[0] + low * counts[1] + spread / parts as f32) / rows as f32;
            for ((gain, strong), weak) in self.row_gains.iter_mut().zip(strong).zip(weak) {
                *gain = high * strong + low * weak;
            }
            for line in column * parts..(column + 1) * parts {
                for ((out, noisy), gain) in
                    out.whole_mut(line).iter_mut().zip(noisy.whole(line)).zip(&self.row_gains)
                {
                    *out = noisy * gain;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_exponential_is_right_to_single_precision() {
        for x in (0..4000).map(|at| at as f32 * -0.01) {
            assert!((super::exp(x) / x.exp() - 1.0).abs() < 5e-7, "{x}");
        }
        assert!(super::exp(-1e9) == super::exp(-40.0) && super::exp(f32::NAN).is_nan());
    }
}
