//! A learned class that is a small neural network, which reads a row's energies and predicts its variances.

use std::sync::Arc;

use burn::module::{Module, Param};
use burn::nn::{Linear, LinearConfig};
use burn::optim::{AdamConfig, GradientsParams};
use burn::tensor::activation::relu;
use burn::tensor::{Device, Tensor};
use rand::RngExt;
use rayon::prelude::*;

use super::axial::{Class, Moments, Seen};
use super::fit::{Settings, Task};
use super::packing::planes;
use crate::Result;
use crate::error::ensure;
use crate::method::Setup;
use crate::observer::Watcher;
use crate::parameter::{Layer, LearnedModule, Prefit, Rows, Sharing};
use crate::scenario::random;
use crate::tensor::linalg::Mat;
use crate::tensor::{dense, host, tensor};

/// Pretraining takes this many channels in each half of a step, and starts at this rate.
const BATCH: usize = 96;
const RATE: f64 = 5e-3;

#[derive(Module, Debug)]
struct Shrinker {
    /// From the row's energies, and from the noise, to the hidden layer.
    row: Linear,
    level: Linear,
    /// From there to the log-variance of each entry, and to a term of the row's log-likelihood.
    out: Linear,
    logit: Linear,
}

/// A linear layer along the columns of `[T, 1, M, N]`.
fn across(linear: &Linear, input: Tensor<4>) -> Tensor<4> {
    let product = linear.weight.val().transpose().unsqueeze::<4>().matmul(input);
    linear.bias.iter().fold(product, |sum, bias| sum + bias.val().reshape([1, 1, -1, 1]))
}

fn softplus(values: Tensor<4>) -> Tensor<4> {
    relu(values.clone()) + ((-values.abs()).clamp_min(-30.0).exp() + 1.0).log()
}

/// What a [`Shrinker`] makes of some rows.
struct Shrunk {
    /// G, `[T, 1, M, N]`, and the log-likelihood against silence, `[T, 1, 1, N]`.
    gains: Tensor<4>,
    likelihood: Tensor<4>,
    hidden: Tensor<4>,
    /// The derivative of an input by the logarithm of its energy.
    response: Tensor<4>,
}

impl Shrinker {
    /// `level` is the logarithm of the noise variance over the class's power, `[T, 1, M, 1 or N]`.
    fn forward(&self, energy: Tensor<4>, level: Tensor<4>, half: f64) -> Shrunk {
        let noise = level.clone().clamp(-8.0, 3.0).exp();
        let (heard, floor) = (energy.clone() * noise.clone(), noise + 0.01);
        let smoothed = heard.clone() + floor.clone();
        let hidden = relu(across(&self.row, smoothed.clone().log()) + across(&self.level, floor.log()));
        let ratio = (across(&self.out, hidden.clone()) - level).clamp(-20.0, 20.0).exp();
        let total = ratio.clone() + 1.0;
        let gains = ratio / total.clone();
        let gaussian = (energy * gains.clone() - total.log()).sum_dim(2) * half;
        let likelihood = gaussian + across(&self.logit, hidden.clone());
        Shrunk { gains, likelihood, hidden, response: heard / smoothed }
    }
}

pub(super) struct Neural(Arc<LearnedModule<Shrinker>>);

impl Neural {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let (settings, columns) = (Settings::without_components(setup)?, setup.dimensions().columns);
        let (hidden, steps) = (setup.option("hidden", 128usize)?, setup.option("pretraining", 3000usize)?);
        ensure!((1..=4096).contains(&hidden), "hidden must lie between 1 and 4096");
        let module = Arc::new(setup.learn_module("denoiser", Sharing::AllLayers, |device| Shrinker {
            row: LinearConfig::new(columns, hidden).init(device),
            level: LinearConfig::new(columns, hidden).with_bias(false).init(device),
            out: LinearConfig::new(hidden, columns).init(device),
            logit: LinearConfig::new(hidden, 1).init(device),
        })?);
        setup.learned.prefit = Some(Arc::new(Pretraining { settings, module: module.clone(), steps }));
        Ok(Self(module))
    }
}

impl Class for Neural {
    /// Without it the power collapses on white channels, and every row is called active.
    const LEAST_GAIN: f64 = 0.25;

    fn judge(
        &self,
        seen: &Seen,
        gain: Tensor<4>,
        layer: &Layer,
    ) -> (Tensor<4>, impl FnOnce(Tensor<4>) -> Moments) {
        let (shrinker, [samples, _, columns, _]) = (layer.module(&self.0), seen.energy.dims());
        let level = (seen.variance.clone() / gain).log().reshape([samples, 1, columns, 1]);
        let Shrunk { gains, likelihood, hidden, response } =
            shrinker.forward(seen.energy.clone(), level, seen.half);
        // An output depends on its own input through every hidden unit that is on.
        let paths = (shrinker.row.weight.val() * shrinker.out.weight.val().transpose()).unsqueeze::<4>();
        let slope = paths.matmul(hidden.without_autodiff().greater_scalar(0.0).float()) * response;
        let moments = move |own: Tensor<4>| {
            let over_rows = |values: Tensor<4>| values.sum_dim(3).reshape([samples, 1, 1, columns]);
            let factor = gains.clone() * own;
            Moments {
                second: over_rows(factor.clone() * gains.clone() * seen.energy.clone()),
                slope: Some(over_rows(slope * factor.clone() * (1f32 - gains)) / seen.half),
                factor,
            }
        };
        (likelihood, moments)
    }
}

/// Teaches the network to denoise single rows, and to tell them from silence and from white rows.
#[derive(Debug)]
struct Pretraining {
    settings: Settings,
    module: Arc<LearnedModule<Shrinker>>,
    steps: usize,
}

/// The network's numbers, one tensor after another.
#[derive(Module, Debug)]
struct Flat {
    values: Param<Tensor<1>>,
}

impl Pretraining {
    /// Channels in noise whose spectrum is that of a few other channels. Each tensor is `[1, 1, M, BATCH]`: the
    /// variance of the noise; E of the channel, of silence and of a white row of the channel's power, each in
    /// that noise; and, over that variance, Re(x r̄) and |x|².
    fn draw(&self, rows: &Mat, random: &mut random::Random, device: &Device) -> [Tensor<4>; 6] {
        let (columns, parts) = (rows.nrows(), self.settings.parts);
        let mut planes = [(); 6].map(|()| vec![0.0; columns * BATCH]);
        for item in 0..BATCH {
            let [channel, others @ ..] =
                [(); 9].map(|()| rows.col_as_slice(random.random_range(0..rows.ncols() as u64) as usize));
            let level = random.random_range(-5.0..1.5f64).exp();
            let size = (dense::energy(channel) / columns as f64).sqrt();
            for (column, entry) in channel.iter().enumerate() {
                let crowd = others.iter().map(|other| other[column].norm_sqr()).sum::<f64>() / 8.0;
                let variance = level * (1.0 + crowd) / 2.0;
                let [noise, silence, white] = [(); 3].map(|()| random::gaussian(random, parts));
                let (x, white) = (entry / variance.sqrt(), white * (1.0 + size * size / variance).sqrt());
                let r = x + noise;
                let values = [
                    variance,
                    r.norm_sqr(),
                    silence.norm_sqr(),
                    white.norm_sqr(),
                    (x * r.conj()).re,
                    x.norm_sqr(),
                ];
                planes
                    .iter_mut()
                    .zip(values)
                    .for_each(|(plane, value)| plane[column * BATCH + item] = value as f32);
            }
        }
        planes.map(|plane| tensor(plane, [1, 1, columns, BATCH], device))
    }

    fn loss(&self, shrinker: &Shrinker, batch: [Tensor<4>; 6]) -> Tensor<1> {
        let ([variance, channel, silence, white, cross, clean], half) =
            (batch, self.settings.parts as f64 / 2.0);
        let energies = Tensor::cat(vec![channel.clone(), silence, white.clone()], 0);
        let Shrunk { gains, likelihood, .. } = shrinker.forward(energies, variance.clone().log(), half);
        let (gains, likelihood) = (gains.narrow(0, 0, 1), |case| likelihood.clone().narrow(0, case, 1));
        let miss = clean.clone() + gains.clone() * (gains.clone() * channel.clone() - cross * 2.0);
        let expected = gains + 1e-4;
        let calibration = (miss.clone() / expected.clone() + expected.log()).mean() * half;
        let wiener = (variance.clone() / (variance.clone() + 1.0)).sum_dim(2);
        let error = ((miss * variance.clone()).sum_dim(2) / wiener).mean() * 4.0;
        // The rival is a white class that knows the row's power.
        let ratio = (clean * variance.clone()).mean_dim(2) / variance;
        let (gain, cost) = (ratio.clone() / (ratio.clone() + 1.0), (ratio + 1.0).log());
        let rival = |energy: Tensor<4>| (energy * gain.clone() - cost.clone()).sum_dim(2) * half;
        let doubts = softplus(2f32 - likelihood(0))
            + softplus(likelihood(1) - 2.0) * 7.0
            + softplus(rival(channel) - likelihood(0))
            + softplus(likelihood(2) - rival(white));
        calibration + error + doubts.mean() * 0.1
    }
}

impl Prefit for Pretraining {
    fn fit(&self, rows: &Rows, blocks: &mut [Vec<f32>], seed: u64, watcher: &Watcher) -> Result<()> {
        let (axes, rows) = Task::new(&self.settings, rows, seed, watcher).axes()?;
        blocks[0] = planes(&axes, self.settings.parts).collect();
        let (device, task) = (Device::flex(), watcher.task("pretraining the denoiser", self.steps));
        let start = tensor(blocks[1].clone(), [blocks[1].len()], &device).into_data();
        let mut flat = Flat { values: Param::from_data(start, &device.clone().autodiff()) };
        let mut optimiser = AdamConfig::new().with_epsilon(1e-8).init();
        for step in 0..self.steps {
            task.check()?;
            let values = flat.values.val().without_autodiff();
            let gradient = |half: usize| {
                let batch =
                    self.draw(&rows, &mut random::stream(seed, "pretraining", 2 * step + half), &device);
                let values = values.clone().autodiff().require_grad();
                values.grad(&self.loss(&self.module.filled(values.clone()), batch).backward())
            };
            let halves: Vec<Tensor<1>> = (0..2).into_par_iter().filter_map(gradient).collect();
            let sum = halves.into_iter().reduce(Tensor::add);
            if let Some(sum) = sum.filter(|sum| host(sum.clone().square().sum())[0].is_finite()) {
                let mut gradients = GradientsParams::new();
                gradients.register(flat.values.id, sum);
                let rate =
                    RATE * (std::f64::consts::FRAC_PI_2 * step as f64 / self.steps as f64).cos().powi(2);
                flat = optimiser.step(rate, flat, gradients);
            }
            task.advance(1);
        }
        blocks[1] = host(flat.values.val());
        Ok(())
    }
}
