//! The form with full covariances, in the prior and in the messages.
//!
//! Gradients flow through the signals. The M×M matrices of a layer are constants to them.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::covariance::{Belief, Classes, Components, Evidence, Spectral, WHITE_CLASSES};
use super::fallback::Answer;
use super::fit::{Settings, Task};
use super::packing::{planes, real_forms, scatter};
use super::{Form, Output};
use crate::method::Setup;
use crate::method::vamp::adaptive::{ODDS, Setting};
use crate::method::vamp::frame::mix;
use crate::method::vamp::{DAMPING, FLOOR};
use crate::observer::Watcher;
use crate::parameter::{Block, Layer, LearnedBlock, Parameter, Prefit, Rows, Sharing};
use crate::problem::Problem;
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{host, row_energy, tensor};
use crate::{Result, io};

/// A factor on the log-likelihood of each class.
const SHARPNESS: Parameter = Parameter::positive("sharpness", 1.0);
/// A factor on the fresh message.
const STRETCH: Parameter = Parameter::positive("stretch", 1.0);

const COMPONENTS: usize = 32;

/// The first guess of the noise, as a share of the power of Y.
const FIRST_NOISE: f64 = 0.05;

pub(super) struct Full {
    mixture: LearnedBlock,
}

pub(super) struct Memory {
    components: Components,
    /// Z; absent while it is zero.
    signal: Option<Tensor<4>>,
    /// Y − S Z, in the basis.
    residual: Tensor<4>,
    /// σ² of one real number, `[T, 1, 1, 1]`.
    noise: Tensor<4>,
    beliefs: Vec<Belief>,
}

#[derive(Debug)]
struct Start(Settings);

impl Prefit for Start {
    fn fit(&self, rows: &Rows, blocks: &mut [Vec<f32>], seed: u64, watcher: &Watcher) -> Result<()> {
        let mixture = Task::new(&self.0, rows, seed, watcher).full()?;
        // The components that too few rows leave unused keep a weight of zero.
        blocks[0].fill(0.0);
        let (weights, rest) = blocks[0].split_at_mut(self.0.components);
        weights.iter_mut().zip(&mixture.weights).for_each(|(value, &weight)| *value = weight as f32);
        let entries = mixture.covariances.iter().flat_map(|matrix| planes(matrix, self.0.parts));
        rest.iter_mut().zip(entries).for_each(|(value, entry)| *value = entry);
        Ok(())
    }
}

impl Full {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let (settings, dimensions) = (Settings::read(setup, COMPONENTS)?, setup.dimensions());
        let (count, size, parts) = (settings.components, dimensions.columns, dimensions.parts);
        let floats = (count * size * parts) as f64 * (size * parts + dimensions.devices) as f64;
        io::check_memory(64.0 * floats, &format!("a mixture of {count} full covariances for {dimensions}"))?;
        let block = Block {
            tensors: vec![
                ("weights".into(), vec![count]),
                ("covariances".into(), vec![count, parts, size, size]),
            ],
            initial: vec![0.0; count * (1 + parts * size * size)],
        };
        setup.learned.prefit = Some(Arc::new(Start(settings)));
        Ok(Self { mixture: setup.learned.add_block(block, Sharing::AllLayers) })
    }
}

/// Σ x xᴴ over the rows of each sample, over the number of parts.
fn scatters(signal: Tensor<4>) -> Vec<Mat> {
    let [samples, columns, parts, rows] = signal.dims();
    let lines = signal.without_autodiff().reshape([samples, 1, columns * parts, rows]);
    let products = host(lines.clone().matmul(lines.transpose()) / parts as f64);
    products.chunks_exact((columns * parts).pow(2)).map(|own| scatter(own, columns, parts)).collect()
}

/// The posterior of the rows r of one sample. With uₖ = Pₖ r for each class's precision, X = R − Σ ū.
struct Posterior {
    signal: Tensor<4>,
    probability: Tensor<4>,
    /// ū, the mean of uₖ over the classes.
    pull: Tensor<4>,
    evidence: Evidence,
}

/// `noisy` is one sample, `[1, M, P, N]`, and `turned` is that in the eigenvectors of its noise.
fn denoise(noisy: Tensor<4>, turned: Tensor<4>, classes: &Classes, layer: &Layer) -> Posterior {
    let (dims @ [_, columns, parts, rows], device) = (noisy.dims(), noisy.device().without_autodiff());
    let (count, side) = (classes.precisions.len(), columns * parts);
    let lines = noisy.reshape([1, 1, side, rows]);
    let silent = real_forms(&classes.precisions[..1], parts, &device).matmul(lines.clone());
    // All other classes share one large product.
    let stack =
        real_forms(&classes.precisions[1..], parts, &device).reshape([1, 1, (count - 1) * side, side]);
    let active = stack.matmul(lines.clone()).reshape([1, count - 1, side, rows]);
    let distances = [&silent, &active].map(|pulls| (pulls.clone() * lines.clone()).sum_dim(2));

    let by_class = |values: Vec<f32>| tensor(values, [1, count, 1, 1], &device);
    let is_active = by_class((0..count).map(|class| f32::from(class > 0)).collect());
    let costs =
        Tensor::cat(distances.to_vec(), 1) + by_class(classes.log_determinants.clone()) * parts as f64;
    let priors = by_class(classes.log_priors.clone()) + is_active * layer.get(&ODDS).log();
    let logits = costs * (layer.get(&SHARPNESS) * -0.5) + priors;
    // The floor keeps out subnormal numbers, which would slow all that follows.
    let weights = (logits.clone() - logits.without_autodiff().max_dim(1)).clamp_min(-40.0).exp();
    let shares = weights.clone() / weights.sum_dim(1);
    let (off, on) = (shares.clone().narrow(1, 0, 1), shares.clone().narrow(1, 1, count - 1));
    let (probability, pull) = (on.clone().sum_dim(1), (active * on).sum_dim(1));
    // The silent class is left out of both terms, so that a silent row comes out as zero.
    let noise = real_forms(std::slice::from_ref(&classes.noise), parts, &device);
    let signal = (lines * probability.clone() - noise.matmul(pull.clone())).reshape(dims);

    let [shares, p, x] = [&shares, &probability, &signal].map(|values| values.clone().without_autodiff());
    let gap = silent.clone().without_autodiff() * p.clone() - pull.clone().without_autodiff();
    let weight =
        off.clone().without_autodiff() / p.clone().clamp_min(1e-5) * p.clone().greater_scalar(1e-5).float();
    let white = shares.clone().narrow(1, 1, 2).reshape([1, 1, 2, rows]);
    let squares = turned.square().mean_dim(2).reshape([1, 1, columns, rows]);
    let learned = (p.clone() - white.clone().sum_dim(2)).clamp_min(0.0) / p.clamp_min(1e-5);
    let evidence = Evidence {
        rows: rows as f64,
        counts: host(shares.sum_dim(3)).into_iter().map(f64::from).collect(),
        doubt: scatters((gap * weight.sqrt()).reshape(dims)).remove(0),
        white_squares: host(white.matmul(squares.transpose())),
        learned_square: f64::from(host((row_energy(x) * learned).sum())[0]) / side as f64,
    };
    Posterior { signal, probability, pull: (pull + silent * off).reshape(dims), evidence }
}

/// The linear step along each sample's eigenvectors of V. Returns R, σ², and the covariance of R's errors.
fn linear_step(
    problem: &Problem,
    setting: &Setting,
    memory: &Memory,
) -> (Tensor<4>, Tensor<4>, Vec<Spectral>) {
    let (basis, device) = (&setting.basis, problem.device().without_autodiff());
    let [samples, columns, parts, _] = memory.residual.dims();
    let (vectors, values): (Vec<Mat>, Vec<Vec<f64>>) =
        memory.beliefs.iter().map(Belief::axes).map(|axes| (axes.vectors, axes.values)).unzip();
    let variance = values.iter().flatten().map(|&value| value as f32).collect();
    let variance = tensor(variance, [samples, columns, 1, 1], &device);
    let back = real_forms(&vectors, parts, &device);
    let residual = mix(back.clone().transpose(), memory.residual.clone());
    let before = basis.measured(residual.clone().without_autodiff());
    let noise = match memory.signal {
        Some(_) => {
            setting.refit(problem, &before, variance.clone(), memory.noise.clone()).1.without_autodiff()
        }
        None => memory.noise.clone(),
    };
    let filter = basis.linear_step(variance.clone(), noise.clone());
    let correction = basis.correction(&filter, residual);
    let (_, measured) = basis.effect(&filter, &before, &correction.clone().without_autodiff());
    // One factor for all columns scales the variance of R by what the correction has.
    let surprise = (measured / (filter.variance.clone() + variance)).mean_dim(1);
    let spread = host(filter.variance * surprise + FLOOR);
    let spectra = vectors.into_iter().zip(spread.chunks_exact(columns));
    let spectra =
        spectra.map(|(vectors, own)| Spectral { vectors, values: own.iter().map(|&v| v.into()).collect() });
    let noisy = memory.signal.iter().fold(mix(back, correction), |sum, z| sum + z.clone());
    (noisy, noise, spectra.collect())
}

impl Form for Full {
    type Memory = Memory;

    fn parameters(&self) -> Vec<Parameter> {
        vec![DAMPING.starting_at(0.15), SHARPNESS, ODDS, STRETCH]
    }

    fn axes(&self, _: &Layer) -> Option<Tensor<4>> {
        None
    }

    fn start(&self, problem: &Problem, setting: &Setting, layer: &Layer) -> Memory {
        let (residual, lambda) = (setting.basis.measurements.clone(), &setting.basis.eigenvalues);
        let [samples, columns, parts, _] = residual.dims();
        let trace = lambda.sum(lambda.values.clone()).clamp_min(FLOOR);
        Memory {
            components: Components::unpack(&host(layer.block(self.mixture)), columns, parts),
            beliefs: scatters(residual.clone() / trace.sqrt()).iter().map(Belief::new).collect(),
            noise: Tensor::full([samples, 1, 1, 1], FIRST_NOISE, &problem.device().without_autodiff()),
            signal: None,
            residual,
        }
    }

    fn step(
        &self,
        problem: &Problem,
        setting: &Setting,
        mut memory: Memory,
        pace: Tensor<4>,
        layer: &Layer,
    ) -> (Memory, Output) {
        let (device, parts) = (problem.device().without_autodiff(), problem.dimensions().parts);
        let (noisy, noise, spectra) = linear_step(problem, setting, &memory);
        let step = (1f32 - layer.get(&DAMPING)).clamp_min(0.01) * pace;
        let (mut answers, mut pulls, mut divergences, mut white) = (vec![], vec![], vec![], vec![]);
        // One sample at a time, since the products of even one fill the cache.
        for (t, (spectrum, step)) in spectra.into_iter().zip(host(step.clone())).enumerate() {
            let (belief, own) = (&mut memory.beliefs[t], noisy.clone().narrow(0, t, 1));
            let turn = real_forms(&[linalg::adjoint(&spectrum.vectors)], parts, &device);
            let classes = belief.classes(&memory.components, spectrum);
            let turned = mix(turn, own.clone().without_autodiff());
            let Posterior { signal, probability, pull, evidence } = denoise(own, turned, &classes, layer);
            let (onsager, divergence) = belief.update(&classes, &evidence, step.into());
            answers.push(Answer { signal, probability, noise: noise.clone().narrow(0, t, 1) });
            pulls.push(mix(real_forms(&[onsager], parts, &device), pull));
            divergences.push(divergence as f32);
            white.push(evidence.counts[1..WHITE_CLASSES].iter().sum::<f64>() as f32);
        }
        let fresh = (noisy - Tensor::cat(pulls, 0)) * (step.clone() * layer.get(&STRETCH));
        let next = memory.signal.take().into_iter().fold(fresh, |sum, z| sum + z * (1f32 - step.clone()));
        let by_sample = |values| tensor(values, [problem.samples(), 1, 1, 1], &device);
        (
            Memory { residual: setting.basis.residual(next.clone()), signal: Some(next), noise, ..memory },
            Output {
                answer: Answer::join(answers),
                divergence: by_sample(divergences),
                white: by_sample(white),
            },
        )
    }
}
