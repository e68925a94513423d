//! Each sample's noise and signal level, in which the solvers' constants are stated.
//!
//! Constants relative to these levels carry over between units, SNRs and sizes, which is what lets
//! a solver run on a user's file without tuning.

use std::sync::OnceLock;

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::blocks::Block;
use super::pursuit::{Choice, Pursuit};
use crate::Result;
use crate::method::{Setup, evidence, vamp};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Dimensions, Estimate, Problem};
use crate::tensor::{Signals, host, row_energy, sample_energy, tensor, variation};

/// The lowest noise that is assumed, as a share of the power of Y. Single precision resolves no less.
const NOISE_FLOOR: f64 = 1e-9;

/// A sample is empty if no row of Sᴴ Y exceeds this multiple of ν.
const EMPTY: f64 = 1.2;

/// One sample's levels.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Level {
    /// σ², given or estimated.
    pub variance: f64,
    /// The mean power of an entry of Y.
    power: f64,
    /// ν: about the largest norm that noise alone gives any row of Sᴴ Y.
    pub noise: f64,
    /// s: the root mean square norm of a row of Y.
    pub signal: f64,
}

impl Level {
    fn new(variance: f64, power: f64, dimensions: Dimensions) -> Self {
        Self {
            variance,
            power,
            noise: variance.sqrt() * noise_reach(dimensions),
            signal: (power * dimensions.columns as f64).sqrt(),
        }
    }
}

/// ν/σ.
fn noise_reach(dimensions: Dimensions) -> f64 {
    let tail = 2.0 * (dimensions.devices as f64).ln() / dimensions.parts as f64;
    (dimensions.columns as f64).sqrt() + 0.6 * tail.sqrt()
}

/// σ² from the least-squares residual of a greedy support. A row is worth keeping if it lowers the
/// residual by more than the best of N pilots would in noise alone; the support ends where the
/// sum of those gains peaks.
fn estimate_variance(blocks: &[Block], dimensions: Dimensions) -> f64 {
    let (length, columns) = (dimensions.pilot_length, dimensions.columns);
    let chance = 1.2 * noise_reach(dimensions).powi(2) / columns as f64;
    let mut pursuit = Pursuit::new(blocks);
    let total = pursuit.residual_energy();
    let (mut expected, mut best) = (total, (1.0, total, 0));
    for size in 1..=3 * length / 4 {
        let patience = (length / 4).clamp(8, if best.1 > DOUBTFUL * total { usize::MAX } else { 64 });
        let hopeless = size > best.2 + patience;
        if hopeless || best.1 <= NOISE_FLOOR * total || !pursuit.grow(Choice::Decrease) {
            break;
        }
        expected *= 1.0 - (chance / (length + 1 - size) as f64).min(0.9);
        let energy = pursuit.residual_energy();
        if energy / expected < best.0 {
            best = (energy / expected, energy, size);
        }
    }
    best.1 / ((length - best.2) * columns) as f64
}

/// A greedy fit that leaves more than this share of Y may have lost its way among many rows of one size.
const DOUBTFUL: f64 = 0.01;

/// σ² of each sample: the greedy estimate, unless that is doubtful and the search by evidence explains
/// most of what it took for noise.
fn estimate_variances(problem: &Problem) -> Result<Vec<f64>> {
    let (dimensions, y, system) = (problem.dimensions(), problem.host_measurements(), &problem.system);
    let shared = OnceLock::new();
    let estimate = |t| {
        let greedy = estimate_variance(&Block::split(problem, &y, t, 0..dimensions.columns)?, dimensions);
        let power = y.energy(t) / (dimensions.pilot_length * dimensions.columns) as f64;
        if greedy <= DOUBTFUL * power || system.matrices_per_sample > 1 {
            return Ok(greedy);
        }
        let shared =
            shared.get_or_init(|| system.matrix.as_ref().map(|s| evidence::explainer(s, dimensions, false)));
        let second = evidence::explainer_for(problem, t, shared.as_ref(), false)?.noise(y.sample(t));
        Ok(second.filter(|&second| second < greedy / 4.0).unwrap_or(greedy))
    };
    (0..problem.samples()).into_par_iter().map(estimate).collect()
}

/// The levels of a batch. Its tensors are `[T, 1, 1, 1]`.
#[derive(Debug, Clone)]
pub(crate) struct Levels {
    pub samples: Vec<Level>,
    dimensions: Dimensions,
    /// The largest norm of a row of Sᴴ Y, over ν.
    peak: Tensor<4>,
    pub variance: Tensor<4>,
    pub noise: Tensor<4>,
    pub signal: Tensor<4>,
}

impl Levels {
    pub fn new(problem: &Problem) -> Result<Self> {
        let dimensions = problem.dimensions();
        let variances: Vec<f64> = match problem.host_noise_var() {
            Some(known) => known.into_iter().map(f64::from).collect(),
            None if problem.system.is_explicit() => estimate_variances(problem)?,
            None => vamp::noise_var(problem)?.into_iter().map(f64::from).collect(),
        };
        let level = |(energy, variance): (f32, f64)| {
            let power = f64::from(energy) / (dimensions.pilot_length * dimensions.columns) as f64;
            let power = power.max(variance).max(1e-20);
            Level::new(variance.max(NOISE_FLOOR * power), power, dimensions)
        };
        let energies = host(sample_energy(problem.measurements()));
        let samples = energies.into_iter().zip(variances).map(level).collect();
        let matched = problem.operator().adjoint(problem.measurements());
        let peak = row_energy(matched.without_autodiff()).max_dim(3).sqrt();
        let mut levels = Self::gather(samples, dimensions, peak);
        levels.peak = levels.peak / levels.noise.clone();
        if problem.measurements.is_autodiff() {
            let growth = variation(sample_energy(problem.measurements()).clamp_min(1e-20).log());
            levels.signal = levels.signal * (growth / 2.0 + 1.0);
        }
        Ok(levels)
    }

    fn gather(samples: Vec<Level>, dimensions: Dimensions, peak: Tensor<4>) -> Self {
        let gather = |pick: fn(&Level) -> f64| {
            let values = samples.iter().map(|level| pick(level) as f32).collect();
            tensor(values, [samples.len(), 1, 1, 1], &peak.device())
        };
        Self {
            variance: gather(|level| level.variance),
            noise: gather(|level| level.noise),
            signal: gather(|level| level.signal),
            samples,
            dimensions,
            peak,
        }
    }

    /// The levels of rows of another length, such as one slot's.
    pub fn for_columns(&self, columns: usize) -> Self {
        let dimensions = Dimensions { columns, ..self.dimensions };
        let level = |old: &Level| Level::new(old.variance, old.power, dimensions);
        let samples = self.samples.iter().map(level).collect();
        Self::gather(samples, dimensions, self.peak.clone())
    }

    /// ν/s, the unit of ρ. It keeps the threshold λ/ρ in step with the signal at any SNR.
    pub fn ratio(&self) -> Tensor<4> {
        self.noise.clone() / self.signal.clone()
    }

    /// Activity scores: row norms over √(ν s), which lies midway between noise and signal in dB.
    /// An empty sample scores zero throughout: a λ that is best among active rows lies below ν, so
    /// the solvers fit a little of the noise.
    pub fn scores(&self, norms: Tensor<4>) -> Tensor<4> {
        let occupied = self.peak.clone().greater_scalar(EMPTY).float();
        norms * (occupied / (self.noise.clone() * self.signal.clone()).sqrt())
    }

    /// An estimate whose rows have these norms, with those scores and the noise variance behind them.
    pub fn scored(&self, signal: Tensor<4>, norms: Tensor<4>) -> Estimate {
        Estimate::new(signal).with_score(self.scores(norms)).with_noise_var(self.variance.clone())
    }

    /// The same for a signal on the host.
    pub fn estimate(&self, signal: &Signals) -> Estimate {
        let signal = signal.to_tensor(&self.noise.device());
        self.scored(signal.clone(), row_energy(signal).sqrt())
    }
}

/// λ and ρ themselves, for users who want the optimisation problem in its own terms.
pub(crate) const LAMBDA: Parameter = Parameter::positive("lambda", 1.0).or_zero().in_signal_units();
pub(crate) const RHO: Parameter = Parameter::positive("rho", 1.0);

/// A constant that is a multiple of some level, unless the user gives its absolute value.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Constant {
    pub parameter: Parameter,
    relative: bool,
}

impl Constant {
    /// `absolute` if the method's table has that key, and `relative` otherwise.
    pub fn choose(setup: &mut Setup, relative: Parameter, absolute: Parameter) -> Result<Self> {
        let given = setup.option::<Option<f64>>(absolute.name, None)?.is_some();
        let both = given && setup.option::<Option<f64>>(relative.name, None)?.is_some();
        crate::error::ensure!(
            !both,
            "{} and {} set the same constant; keep one of them",
            absolute.name,
            relative.name
        );
        Ok(Self { parameter: if given { absolute } else { relative }, relative: !given })
    }

    pub fn get(&self, layer: &Layer, unit: Tensor<4>) -> Tensor<4> {
        let value = layer.get(&self.parameter);
        if self.relative { value * unit } else { value }
    }

    /// As a plain number, through which no gradient flows.
    pub fn value(&self, layer: &Layer, unit: f64) -> f64 {
        self.scaled(layer.value(&self.parameter), unit)
    }

    /// The same, from the value of its parameter.
    pub fn scaled(&self, value: f32, unit: f64) -> f64 {
        f64::from(value) * if self.relative { unit } else { 1.0 }
    }
}
