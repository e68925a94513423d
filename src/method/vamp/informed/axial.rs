//! The cheap forms: the iteration of `vamp` in learned axes, with a learned class beside its white ones.

use burn::tensor::Tensor;

use super::fallback::Answer;
use super::packing::{from_planes, real_forms};
use super::{FIRST_SHARES, Form, LEVELS, Output};
use crate::Result;
use crate::kernel::singular::Components;
use crate::method::Setup;
use crate::method::vamp::adaptive::{CAUTION, FIRST_ACTIVITY, FIRST_NOISE, ODDS, ONSAGER, RIDGE, Setting};
use crate::method::vamp::{DAMPING, FLOOR};
use crate::parameter::{Block, Layer, LearnedBlock, Parameter, Sharing};
use crate::problem::{Dimensions, Problem};
use crate::tensor::{host, tensor};

/// R in noise whose variance differs by column.
pub(super) struct Seen {
    /// E, the mean square of each entry's parts over that variance, `[T, 1, M, N]`.
    pub energy: Tensor<4>,
    /// `[T, 1, 1, M]`.
    pub variance: Tensor<4>,
    /// P / 2.
    pub half: f64,
}

impl Seen {
    /// For classes of rows whose entries are independent, with variances `[T, 1, K, M]`: their Wiener gains G,
    /// of that shape, and their log-likelihoods against silence plus `offset`, `[T, 1, K, N]`.
    pub fn compare(&self, variances: Tensor<4>, offset: Tensor<4>) -> (Tensor<4>, Tensor<4>) {
        let ratio = variances * self.variance.clone().recip();
        let total = ratio.clone() + 1.0;
        let gains = ratio / total.clone();
        let offset = offset - total.log().sum_dim(3) * self.half;
        (gains.clone(), (gains * self.half).matmul(self.energy.clone()) + offset)
    }

    /// E summed over the rows with each line of `weights`: `[T, 1, K, N]` to `[T, 1, K, M]`.
    fn weighted(&self, weights: Tensor<4>) -> Tensor<4> {
        weights.matmul(self.energy.clone().transpose())
    }

    /// The moments of classes with these gains and these probabilities.
    pub fn moments(&self, gains: Tensor<4>, probabilities: Tensor<4>) -> Moments {
        Moments {
            second: (self.weighted(probabilities.clone()) * gains.clone().square()).sum_dim(2),
            factor: gains.transpose().matmul(probabilities),
            slope: None,
        }
    }
}

/// Sums over some classes, each weighted by its probability.
pub(super) struct Moments {
    /// Of G, `[T, 1, M, N]`.
    pub factor: Tensor<4>,
    /// Of E G², summed over the rows too, `[T, 1, 1, M]`.
    pub second: Tensor<4>,
    /// Likewise of what G adds to the divergence by depending on its own entry.
    pub slope: Option<Tensor<4>>,
}

/// The learned class of rows.
pub(super) trait Class: Send + Sync + 'static {
    /// Its fitted power stays above this share of the noise.
    const LEAST_GAIN: f64;

    /// As [`Form::components`].
    fn components(&self, _layer: &Layer) -> Option<Components> {
        None
    }

    /// The log-likelihood of each row against silence, `[T, 1, 1, N]`, if the class has the power `gain`,
    /// and what takes its probability in each row to its moments.
    fn judge(
        &self,
        seen: &Seen,
        gain: Tensor<4>,
        layer: &Layer,
    ) -> (Tensor<4>, impl FnOnce(Tensor<4>) -> Moments);
}

pub(super) struct Axial<C> {
    /// F, as planes `[P, M, M]`. It is the first shared block, and no gradient reaches it.
    axes: LearnedBlock,
    dimensions: Dimensions,
    class: C,
}

pub(super) struct Memory {
    /// Z, absent while it is zero, with Y − S Z in the basis and the variance of its errors, `[T, M, 1, 1]`.
    signal: Option<Tensor<4>>,
    residual: Tensor<4>,
    variance: Tensor<4>,
    /// σ² of one real number, `[T, 1, 1, 1]`.
    noise: Tensor<4>,
    prior: Prior,
}

struct Prior {
    /// The power of the learned class, `[T, 1, 1, 1]`, and that of a strong white row, `[T, 1, 1, M]`.
    gain: Tensor<4>,
    power: Tensor<4>,
    /// The probabilities of a learned, a strong and a weak row, `[T, 1, 3, 1]`.
    shares: Tensor<4>,
}

fn by_class(values: &[f64], beside: &Tensor<4>) -> Tensor<4> {
    let entries = values.iter().map(|&value| value as f32).collect();
    tensor(entries, [1, 1, values.len(), 1], &beside.device().without_autodiff())
}

impl Prior {
    /// The gains of the white classes, `[T, 1, 2, M]`, and the probabilities of all three, `[T, 1, 3, N]`.
    fn classify(&self, seen: &Seen, learned: Tensor<4>, favour: Option<Tensor<4>>) -> (Tensor<4>, Tensor<4>) {
        let odds =
            self.shares.clone().clamp_min(1e-6) / (1f32 - self.shares.clone().sum_dim(2)).clamp_min(1e-6);
        let odds = favour.into_iter().fold(odds, Tensor::mul).log();
        let powers = self.power.clone() * by_class(&LEVELS, &learned);
        let (gains, white) = seen.compare(powers, odds.clone().narrow(2, 1, 2));
        let logits = Tensor::cat(vec![learned + odds.narrow(2, 0, 1), white], 2);
        let top = logits.clone().without_autodiff().max_dim(2).clamp_min(0.0);
        let [active, silent] = [logits - top.clone(), -top].map(|logit| logit.clamp_min(-40.0).exp());
        (gains, active.clone() / (active.sum_dim(2) + silent))
    }

    /// The step of `vamp` for the shares and the white power.
    fn refitted(self, seen: &Seen, learned: Tensor<4>) -> Self {
        let (gains, probabilities) = self.classify(seen, learned, None);
        let (rows, counts) = (probabilities.dims()[3] as f64, probabilities.clone().sum_dim(3));
        let white = counts.clone().narrow(2, 1, 2);
        let excess =
            (seen.weighted(probabilities.narrow(2, 1, 2)) - white.clone()) / by_class(&LEVELS, &white);
        let precision = (gains.clone() / gains.narrow(2, 0, 1)).square();
        let total = (excess * precision.clone()).sum_dim(2) + self.power / seen.variance.clone();
        let ratio = total / ((precision * white).sum_dim(2) + 1.0);
        let power = ratio.clamp_min(0.1) * seen.variance.clone();
        Self { gain: self.gain, power, shares: (counts + self.shares) / (rows + 1.0) }
    }
}

impl<C: Class> Axial<C> {
    pub fn new(setup: &mut Setup, class: impl FnOnce(&mut Setup) -> Result<C>) -> Result<Self> {
        let dimensions @ Dimensions { columns, parts, .. } = setup.dimensions();
        crate::io::check_memory(
            4096.0 * (columns as f64).powi(2),
            &format!("learning axes for {dimensions}"),
        )?;
        let block = Block {
            tensors: vec![("axes".into(), vec![parts, columns, columns])],
            initial: vec![0.0; parts * columns * columns],
        };
        Ok(Self {
            axes: setup.learned.add_block(block, Sharing::AllLayers),
            dimensions,
            class: class(setup)?,
        })
    }

    /// The refitted prior, the probabilities of its classes, the factor that takes R to X, `[T, 1, M, N]`,
    /// and the divergence of each column, `[T, 1, 1, M]`.
    fn denoise(&self, seen: &Seen, prior: Prior, layer: &Layer) -> (Prior, [Tensor<4>; 3]) {
        let [samples, _, columns, rows] = seen.energy.dims();
        let over_rows = |values: Tensor<4>| values.sum_dim(3).reshape([samples, 1, 1, columns]);
        let (likelihood, moments) = self.class.judge(seen, prior.gain.clone(), layer);
        let prior = prior.refitted(seen, likelihood.clone());
        let (gains, probabilities) = prior.classify(seen, likelihood, Some(layer.get(&ODDS)));
        let own = probabilities.clone().narrow(2, 0, 1);
        let (learned, white) =
            (moments(own.clone()), seen.moments(gains, probabilities.clone().narrow(2, 1, 2)));

        let posterior = (learned.second.clone() + over_rows(learned.factor.clone())) * seen.variance.clone();
        let gain = (posterior.mean_dim(3) + prior.gain) / (own.sum_dim(3) + 1.0);
        let gain = gain.max_pair(seen.variance.clone().mean_dim(3) * C::LEAST_GAIN);
        // The derivative of an entry is the mean of G over the classes plus E times its variance.
        let factor = learned.factor + white.factor;
        let spread = learned.second + white.second - over_rows(factor.clone().square() * seen.energy.clone());
        let total =
            learned.slope.into_iter().fold(over_rows(factor.clone()) + spread.clamp_min(0.0), Tensor::add);
        (Prior { gain, ..prior }, [probabilities, factor, total / rows as f64])
    }
}

impl<C: Class> Form for Axial<C> {
    type Memory = Memory;

    fn parameters(&self) -> Vec<Parameter> {
        vec![DAMPING.starting_at(0.2), RIDGE, CAUTION.starting_at(1.05), ODDS, ONSAGER]
    }

    fn axes(&self, layer: &Layer) -> Option<Tensor<4>> {
        let planes = layer.block(self.axes);
        let device = planes.device().without_autodiff();
        Some(real_forms(
            &[from_planes(&host(planes), self.dimensions.columns)],
            self.dimensions.parts,
            &device,
        ))
    }

    fn components(&self, layer: &Layer) -> Option<Components> {
        self.class.components(layer)
    }

    fn start(&self, problem: &Problem, setting: &Setting, _: &Layer) -> Memory {
        let (samples, variance) = (problem.samples(), setting.mean_square());
        let power = variance.clone().reshape([samples, 1, 1, self.dimensions.columns]) / FIRST_ACTIVITY;
        let shares = by_class(&FIRST_SHARES, &power).repeat_dim(0, samples);
        Memory {
            signal: None,
            residual: setting.basis.measurements.clone(),
            noise: Tensor::full([samples, 1, 1, 1], FIRST_NOISE, &problem.device()),
            prior: Prior { gain: power.clone().mean_dim(3), power, shares },
            variance,
        }
    }

    fn step(
        &self,
        problem: &Problem,
        setting: &Setting,
        Memory { signal, residual, variance, noise, prior }: Memory,
        pace: Tensor<4>,
        layer: &Layer,
    ) -> (Memory, Output) {
        let [samples, columns, parts, rows] = self.dimensions.signal(problem.samples());
        let (basis, before) = (&setting.basis, setting.basis.measured(residual.clone()));
        let (variance, noise) = if signal.is_some() {
            setting.refit(problem, &before, variance, noise)
        } else {
            (variance, noise)
        };
        let filter = basis.linear_step(variance.clone(), noise.clone() * layer.get(&RIDGE));
        let correction = basis.correction(&filter, residual);
        let (_, measured) = basis.effect(&filter, &before, &correction);
        let noisy = signal.iter().fold(correction, |sum, z| sum + z.clone());
        // A column has too few rows to measure its variance alone, so the mean of all columns counts for half.
        let surprise = measured / (filter.variance.clone() + variance.clone()) + FLOOR;
        let spread = (surprise.clone().mean_dim(1) * surprise).sqrt() * filter.variance + FLOOR;

        let assumed = spread.clone() * layer.get(&CAUTION);
        let energy = noisy.clone().square().sum_dim(2) * (assumed.clone() * parts as f64).recip();
        let seen = Seen {
            energy: energy.reshape([samples, 1, columns, rows]),
            variance: assumed.reshape([samples, 1, 1, columns]),
            half: parts as f64 / 2.0,
        };
        let (prior, [probabilities, factor, divergence]) = self.denoise(&seen, prior, layer);
        let (factor, divergence) =
            (factor.reshape([samples, columns, 1, rows]), divergence.reshape([samples, columns, 1, 1]));

        let alpha = (divergence.clone() * layer.get(&ONSAGER)).clamp(1e-6, 0.95);
        let step = (1f32 - layer.get(&DAMPING)).clamp_min(0.01) * pace;
        let (kept, rest) = (1f32 - step.clone(), 1f32 - alpha.clone());
        let fresh = noisy.clone() * ((factor.clone() - alpha.clone()) * (step.clone() / rest.clone()));
        let next = signal.into_iter().fold(fresh, |sum, z| sum + z * kept.clone());
        let variance = ((spread * alpha / rest).sqrt() * step + variance.sqrt() * kept).square();
        let output = Output {
            divergence: divergence.without_autodiff().mean_dim(1),
            white: probabilities.clone().without_autodiff().narrow(2, 1, 2).sum_dim(3).sum_dim(2),
            answer: Answer {
                signal: noisy * factor,
                probability: probabilities.sum_dim(2),
                noise: noise.clone().without_autodiff(),
            },
        };
        (
            Memory { residual: basis.residual(next.clone()), signal: Some(next), variance, noise, prior },
            output,
        )
    }
}
