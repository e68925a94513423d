//! The gradient of [`Mixture::denoise`]. Every name here stands for the gradient by that quantity.

use pulp::Simd;

use super::{Lines, Mixture, dot};

pub(in crate::kernel::singular) struct Gradients {
    /// By the prior after a layer, and once `denoise` has run by the prior before it.
    pub shares: [f32; 2],
    pub power: Vec<f32>,
    /// By each column's divergence, which the caller sets, and by its variance times the caution.
    pub divergence: Vec<f32>,
    pub variance: Vec<f32>,
    gains: Vec<[f32; 2]>,
    energy: Lines,
    classes: [Vec<f32>; 3],
    pairs: [Vec<f32>; 3],
    factor: Vec<f32>,
}

#[inline(always)]
fn add_scaled(sums: &mut [f32], factor: f32, values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

#[inline(always)]
fn add_products(sums: &mut [f32], factor: f32, a: &[f32], b: &[f32]) {
    for ((sum, a), b) in sums.iter_mut().zip(a).zip(b) {
        *sum += factor * a * b;
    }
}

impl Gradients {
    pub fn new(columns: usize, rows: usize) -> Self {
        let each = || vec![0.0; rows];
        Self {
            shares: [0.0; 2],
            power: vec![0.0; columns],
            divergence: vec![0.0; columns],
            variance: vec![0.0; columns],
            gains: vec![[0.0; 2]; columns],
            energy: Lines::zeros(columns, rows),
            classes: [each(), each(), each()],
            pairs: [each(), each(), each()],
            factor: each(),
        }
    }

    /// From the classes and the gains back to the prior, the energies and the variances. Returns the
    /// gradient by the logarithm of the favour, and clears those of the classes and the gains.
    #[inline(always)]
    fn classify<S: Simd>(&mut self, simd: S, mixture: &Mixture) -> f32 {
        let ([strong, weak, silent], [by_strong, by_weak, by_silent]) = (&mixture.classes, &mut self.classes);
        let gradients = by_strong.iter_mut().zip(&mut *by_weak).zip(&*by_silent);
        // Taken over pairs of classes, so that nothing cancels where one is certain.
        for (((a, b), c), ((strong, weak), silent)) in gradients.zip(strong.iter().zip(weak).zip(silent)) {
            (*a, *b) = (
                strong * (weak * (*a - *b) + silent * (*a - c)),
                weak * (strong * (*b - *a) + silent * (*b - c)),
            );
        }
        let offsets = [dot(simd, by_strong, &mixture.ones), dot(simd, by_weak, &mixture.ones)];
        let rest = 1.0 - (mixture.shares[0] + mixture.shares[1]);
        for class in 0..2 {
            for column in 0..self.power.len() {
                let (logits, variance) = (&self.classes[class], mixture.variance[column]);
                let gain = self.gains[column][class] + 0.5 * dot(simd, logits, &mixture.energy[column]);
                add_scaled(&mut self.energy[column], 0.5 * mixture.gains[column][class], logits);
                let ratio = mixture.power[column] / variance * mixture.prior.levels[class];
                let by_ratio =
                    (gain / (1.0 + ratio) - offsets[class] * mixture.parts as f32 / 2.0) / (1.0 + ratio);
                self.power[column] += by_ratio * mixture.prior.levels[class] / variance;
                self.variance[column] -= by_ratio * ratio / variance;
            }
            let over = |gradient: f32, share: f32| if share > 1e-6 { gradient / share } else { 0.0 };
            self.shares[class] +=
                over(offsets[class], mixture.shares[class]) + over(offsets[0] + offsets[1], rest);
        }
        self.classes.iter_mut().for_each(|class| class.fill(0.0));
        self.gains.fill([0.0; 2]);
        offsets[0] + offsets[1]
    }

    /// From the posterior mean and the divergence back to the classes, the gains, the energies and R.
    #[inline(always)]
    fn posterior<S: Simd>(
        &mut self,
        simd: S,
        mixture: &Mixture,
        noisy: &Lines,
        [by_signal, by_noisy]: [&mut Lines; 2],
    ) {
        let (parts, counts, [strong, weak, silent]) = (mixture.parts, mixture.counts(simd), &mixture.classes);
        self.pairs.iter_mut().for_each(|pair| pair.fill(0.0));
        for (column, &[high, low]) in mixture.gains.iter().enumerate() {
            self.factor.fill(0.0);
            for line in column * parts..(column + 1) * parts {
                add_products(&mut self.factor, 1.0, &by_signal[line], &noisy[line]);
                add_products(&mut by_noisy[line], high, &by_signal[line], strong);
                add_products(&mut by_noisy[line], low, &by_signal[line], weak);
            }
            let (mean, mut slopes) = (self.divergence[column] / mixture.ones.len() as f32, [0.0; 3]);
            for (at, gap) in [high, low, high - low].into_iter().enumerate() {
                let weight = mean * gap / parts as f32;
                slopes[at] = 2.0 * weight * dot(simd, &mixture.pairs[at], &mixture.energy[column]);
                add_scaled(&mut self.pairs[at], weight * gap, &mixture.energy[column]);
                add_scaled(&mut self.energy[column], weight * gap, &mixture.pairs[at]);
            }
            for (class, (gain, sign)) in [(high, 1.0), (low, -1.0)].into_iter().enumerate() {
                self.gains[column][class] = dot(simd, &self.factor, &mixture.classes[class])
                    + mean * counts[class]
                    + slopes[class]
                    + sign * slopes[2];
                add_scaled(&mut self.classes[class], gain, &self.factor);
                add_scaled(&mut self.classes[class], gain * mean, &mixture.ones);
            }
        }
        for (pair, [a, b]) in self.pairs.iter().zip([[0, 2], [1, 2], [0, 1]]) {
            add_products(&mut self.classes[a], 1.0, pair, [strong, weak, silent][b]);
            add_products(&mut self.classes[b], 1.0, pair, [strong, weak, silent][a]);
        }
    }

    /// From the refitted prior back to the classes under the earlier one, which `mixture` holds.
    #[inline(always)]
    fn refit<S: Simd>(&mut self, simd: S, mixture: &Mixture) {
        let (counts, parts, levels) = (mixture.counts(simd), mixture.parts as f32, mixture.prior.levels);
        self.shares = self.shares.map(|share| share / (mixture.ones.len() + 1) as f32);
        let mut by_counts = self.shares;
        for column in 0..self.power.len() {
            let (power, variance, [high, low]) =
                (mixture.power[column], mixture.variance[column], mixture.gains[column]);
            let (precisions, mut excess) = ([1.0, (low / high).powi(2)], [0.0; 2]);
            for class in 0..2 {
                let seen = dot(simd, &mixture.classes[class], &mixture.energy[column]) / parts;
                excess[class] = (seen - counts[class]) / levels[class];
            }
            let weight = counts[0] + precisions[1] * counts[1] + 1.0;
            let ratio = (excess[0] + precisions[1] * excess[1] + power / variance) / weight;
            let total =
                if ratio > mixture.prior.least_power { self.power[column] * variance / weight } else { 0.0 };
            self.variance[column] += self.power[column] * ratio.max(mixture.prior.least_power)
                - total * power / variance / variance;
            self.power[column] = total / variance;
            let precision = 2.0 * precisions[1] * total * (excess[1] - ratio * counts[1]);
            self.gains[column] = [-precision / high, precision / low];
            for class in 0..2 {
                let seen = total * precisions[class] / levels[class];
                by_counts[class] -= seen + total * ratio * precisions[class];
                add_scaled(&mut self.classes[class], seen / parts, &mixture.energy[column]);
                add_scaled(&mut self.energy[column], seen / parts, &mixture.classes[class]);
            }
        }
        for class in 0..2 {
            add_scaled(&mut self.classes[class], by_counts[class], &mixture.ones);
        }
    }

    /// Takes the gradients by X and, if any, by the probabilities back through the `denoise` that `mixture` has
    /// just run from the `earlier` shares and powers. Adds to that by R, the second of `by`, and returns that
    /// by the logarithm of the odds.
    #[inline(always)]
    pub fn denoise<S: Simd>(
        &mut self,
        simd: S,
        (mixture, earlier): (&mut Mixture, ([f32; 2], &[f32])),
        noisy: &Lines,
        [by_signal, by_noisy]: [&mut Lines; 2],
        by_probability: &[f32],
    ) -> f32 {
        self.energy.values.fill(0.0);
        self.variance.fill(0.0);
        for class in 0..2 {
            add_scaled(&mut self.classes[class], 1.0, by_probability);
        }
        self.posterior(simd, mixture, noisy, [by_signal, by_noisy]);
        let odds = self.classify(simd, mixture);
        mixture.shares = earlier.0;
        mixture.power.copy_from_slice(earlier.1);
        mixture.classify(1.0);
        self.refit(simd, mixture);
        self.classify(simd, mixture);
        for (column, variance) in mixture.variance.iter().enumerate() {
            self.variance[column] -= dot(simd, &self.energy[column], &mixture.energy[column]) / variance;
            for line in column * mixture.parts..(column + 1) * mixture.parts {
                add_products(&mut by_noisy[line], 2.0 / variance, &self.energy[column], &noisy[line]);
            }
        }
        odds
    }
}
