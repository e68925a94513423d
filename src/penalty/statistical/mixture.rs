//! A prior of silent, weak and strong rows: its posterior, and its estimate from the data.

use burn::tensor::Tensor;

use crate::kernel::singular::Prior;
use crate::tensor::tensor;

/// The power of a strong and of a weak row, relative to that of a strong one.
const LEVELS: [f32; 2] = [1.0, 0.1];

/// The shares of the active rows that are first taken to be strong and weak.
const FIRST_SHARES: [f32; 2] = [0.97, 0.03];

/// A fitted power stays above this share of the noise. At zero it could never grow back.
const LEAST_POWER: f64 = 0.1;

/// X in Gaussian noise whose variance differs by column.
pub(crate) struct Observation {
    /// The squared magnitude of each entry over the noise variance, `[T, 1, M, N]`.
    energy: Tensor<4>,
    /// v, the noise in each real number, `[T, 1, 1, M]`.
    variance: Tensor<4>,
    /// P.
    parts: f64,
}

impl Observation {
    /// `noisy` is `[T, M, P, N]`. The `variance` is `[T, M, 1, 1]` and above zero.
    pub fn new(noisy: Tensor<4>, variance: Tensor<4>) -> Self {
        let [samples, columns, parts, rows] = noisy.dims();
        let energy = noisy.square().sum_dim(2) * variance.clone().recip();
        Self {
            energy: energy.reshape([samples, 1, columns, rows]),
            variance: variance.reshape([samples, 1, 1, columns]),
            parts: parts as f64,
        }
    }

    /// Each column's energy, summed over the rows with each line of `weights`: `[T, 1, K, N]` to
    /// `[T, 1, K, M]`.
    fn weighted(&self, weights: Tensor<4>) -> Tensor<4> {
        weights.matmul(self.energy.clone().transpose())
    }
}

/// A row is zero, strong or weak. The real numbers of a strong row are independent and Gaussian,
/// with a variance p for each column; those of a weak row have a tenth of that. Where the devices'
/// powers are equal, the weak share dies out and the prior is Bernoulli-Gaussian.
#[derive(Debug, Clone)]
pub(crate) struct Mixture {
    /// The probabilities of a strong and of a weak row, `[T, 1, 2, 1]`.
    pub(super) shares: Tensor<4>,
    /// p, `[T, 1, 1, M]`.
    pub(super) power: Tensor<4>,
}

/// What a [`Mixture`] makes of an [`Observation`].
pub(crate) struct Posterior {
    /// The probability that each row is active, `[T, 1, 1, N]`.
    pub probability: Tensor<4>,
    /// What takes the noisy signal to the posterior mean, `[T, M, 1, N]`.
    pub factor: Tensor<4>,
    /// The mean derivative of an output by its own input, `[T, M, 1, 1]`.
    pub divergence: Tensor<4>,
}

struct Classes {
    /// The Wiener gains g of a strong and of a weak row, `[T, 1, 2, M]`.
    gains: Tensor<4>,
    /// The probabilities π that each row is strong and weak, `[T, 1, 2, N]`.
    active: Tensor<4>,
    /// The probability that it is zero, `[T, 1, 1, N]`.
    silent: Tensor<4>,
}

fn per_class(values: [f32; 2], beside: &Tensor<4>) -> Tensor<4> {
    let device = beside.device().without_autodiff();
    tensor(values.to_vec(), [1, 1, 2, 1], &device)
}

fn class(values: &Tensor<4>, index: usize) -> Tensor<4> {
    values.clone().narrow(2, index, 1)
}

impl Mixture {
    /// Its constants, for the fused op.
    pub const PRIOR: Prior =
        Prior { levels: LEVELS, first_shares: FIRST_SHARES, least_power: LEAST_POWER as f32 };

    /// A first guess, from the `mean_square` of the real numbers of each column, `[T, M, 1, 1]`.
    pub fn new(activity: f64, mean_square: Tensor<4>) -> Self {
        let [samples, columns, ..] = mean_square.dims();
        Self {
            shares: (per_class(FIRST_SHARES, &mean_square) * activity).repeat_dim(0, samples),
            power: mean_square.reshape([samples, 1, 1, columns]) / activity,
        }
    }

    /// The log-odds of a class of power q against silence are those of the prior plus
    /// ½ Σ (g |r|² / v − P ln(1 + q/v)) over the entries r of the row, where g = q / (q + v).
    fn classify(&self, seen: &Observation, odds: Tensor<4>) -> Classes {
        let ratio = self.power.clone() / seen.variance.clone() * per_class(LEVELS, &self.power);
        let gains = ratio.clone() / (ratio.clone() + 1.0);
        let offset = odds.log() - ratio.log1p().sum_dim(3) * (seen.parts / 2.0);
        let logits = (gains.clone() * 0.5).matmul(seen.energy.clone()) + offset;
        // The gradient flows through the top too. That cancels the rounding in the gradient of the likeliest
        // class, which the energies of a high SNR would magnify.
        let top = logits.clone().max_dim(2).clamp_min(0.0);
        // The floor keeps out subnormal numbers, which would slow all that follows.
        let weight = |logit: Tensor<4>| logit.clamp_min(-40.0).exp();
        let (active, silent) = (weight(logits - top.clone()), weight(-top));
        let total = active.clone().sum_dim(2) + silent.clone();
        Classes { gains, active: active / total.clone(), silent: silent / total }
    }

    fn odds(&self) -> Tensor<4> {
        let silent = 1f32 - self.shares.clone().sum_dim(2);
        self.shares.clone().clamp_min(1e-6) / silent.clamp_min(1e-6)
    }

    /// The posterior, with the prior odds of activity multiplied by `favour`.
    pub fn posterior(&self, seen: &Observation, favour: Tensor<4>) -> Posterior {
        let [samples, _, columns, rows] = seen.energy.dims();
        let Classes { gains, active, silent } = self.classify(seen, self.odds() * favour);
        // The derivative is the mean of g plus |r|² / (P v) times its variance. The variance is
        // summed over pairs of classes, so that nothing cancels when |r|² / v is large.
        let pairs = vec![active.clone() * silent, class(&active, 0) * class(&active, 1)];
        let gaps = vec![gains.clone(), class(&gains, 0) - class(&gains, 1)];
        let spread = seen.weighted(Tensor::cat(pairs, 2)) * Tensor::cat(gaps, 2).square();
        let mean = gains.clone() * active.clone().sum_dim(3);
        let divergence = (mean.sum_dim(2) + spread.sum_dim(2) / seen.parts) / rows as f64;
        Posterior {
            probability: active.clone().sum_dim(2).clamp_max(1.0),
            factor: gains.transpose().matmul(active).reshape([samples, columns, 1, rows]),
            divergence: divergence.reshape([samples, columns, 1, 1]),
        }
    }

    /// One step towards the prior under which the observation is most likely. The shares become
    /// the means of π. Each class estimates p by the mean square of its rows above the noise, and
    /// counts by the precision of that estimate. The old prior counts as one more row.
    pub fn refitted(&self, seen: &Observation) -> Self {
        let Classes { gains, active, .. } = self.classify(seen, self.odds());
        let rows = active.dims()[3] as f64;
        let count = active.clone().sum_dim(3);
        let excess = (seen.weighted(active) / seen.parts - count.clone()) / per_class(LEVELS, &count);
        let precision = (gains.clone() / class(&gains, 0)).square();
        let total = (excess * precision.clone()).sum_dim(2) + self.power.clone() / seen.variance.clone();
        let ratio = total / ((precision * count.clone()).sum_dim(2) + 1.0);
        Self {
            shares: (count + self.shares.clone()) / (rows + 1.0),
            power: ratio.clamp_min(LEAST_POWER) * seen.variance.clone(),
        }
    }
}
