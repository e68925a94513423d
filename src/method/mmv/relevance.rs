//! Sparse Bayesian learning for rows (Wipf and Rao's M-SBL), with MacKay's updates.

use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;
use faer::Mat;
use rayon::prelude::*;

use crate::Result;
use crate::method::evidence::{self, Explainer, FIRST_NOISE, LEAST_NOISE, Learned, PRUNE, Tuning};
use crate::method::host::blocks;
use crate::method::{Fused, Iteration, Run, Setup};
use crate::parameter::{Layer, Parameter, Schedule};
use crate::problem::{Dimensions, Estimate, Problem};
use crate::tensor::{dense, host, row_energy, sample_energy, tensor};

/// The power to which the factor on γ is raised: the step's length on a log scale.
const EXPONENT: Parameter = Parameter::positive("exponent", 1.0);
/// What that factor is first divided by. Above 1 it drives out the rows that only fit noise.
const SPARSITY: Parameter = Parameter::positive("sparsity", 1.0).searched(1.0, 4.0);
/// A factor on the noise variance that the posterior assumes.
const RIDGE: Parameter = Parameter::positive("ridge", 1.0);

/// Row n of X has the variance γₙ. With Σ = S diag(γ) Sᴴ + σ² I, qₙ = sₙᴴ Σ⁻¹ Y and cₙ = sₙᴴ Σ⁻¹ sₙ, a step is
///
/// ```text
/// xₙ = γₙ qₙ,    σ² ← ‖Y − S X‖² / (M (L − Σ γₙ cₙ)),    γₙ ← γₙ ‖qₙ‖² / (M cₙ).
/// ```
///
/// Burn has no inverse. So the host supplies a constant W with W Σ Wᴴ = I, and the tensors take
/// Σ⁻¹ = Wᴴ (2 I − W Σ Wᴴ) W. That is one Newton step from the answer: its value and its gradient are exact.
/// Without gradients, all steps run on the host, in double precision and on the remaining rows alone.
pub(super) struct Relevance {
    learns_noise: bool,
    fused: bool,
    shared: OnceLock<Option<Arc<dyn Explainer>>>,
}

/// In units in which the entries of Y have unit mean power.
pub(super) struct State {
    /// The units, `[T, 1, 1, 1]`.
    scale: Tensor<4>,
    measurements: Tensor<4>,
    /// γ, `[T, 1, 1, N]`.
    variances: Tensor<4>,
    noise: Tensor<4>,
    signal: Tensor<4>,
}

impl Relevance {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        blocks::require_one_matrix_per_sample(setup)?;
        let learns_noise = setup.option("learn_noise", true)?;
        if !learns_noise {
            setup.require_noise()?;
        }
        Ok(Self { learns_noise, fused: setup.runtime.is_fused(), shared: OnceLock::new() })
    }

    fn given_noise(&self, problem: &Problem) -> Option<Tensor<4>> {
        problem.noise_var().filter(|_| !self.learns_noise)
    }
}

/// A row counts as active if it stands out from what noise alone gives the largest of N.
fn estimate(signal: Tensor<4>, noise: Tensor<4>) -> Estimate {
    let [_, columns, parts, rows] = signal.dims();
    let reach = (columns as f64).sqrt() + (2.0 * (rows as f64).ln() / parts as f64).sqrt();
    let score = (row_energy(signal.clone()) / noise.clone().clamp_min(1e-30)).sqrt() / reach;
    Estimate::new(signal).with_score(score).with_noise_var(noise)
}

/// The rows of W in its real form, as the P·L columns of a signal: `[T, P·L, P, L]`.
fn whitening(problem: &Problem, variances: Vec<f32>, noise: Vec<f32>) -> Tensor<4> {
    let Dimensions { pilot_length, devices, parts, .. } = problem.dimensions();
    let size = parts * pilot_length;
    let invert = |(t, variances): (usize, &[f32])| {
        let matrix = problem.operator().matrix(t, 0)?;
        let scaled =
            Mat::from_fn(pilot_length, devices, |i, n| matrix.get(i, n) * f64::from(variances[n]).sqrt());
        let factor = dense::cholesky(dense::outer_lower(scaled.as_ref()), |_| noise[t].into())?;
        let inverse = dense::invert_lower(&factor);
        let entry = |at: usize| {
            let (line, place) = (at / size, at % size);
            let value = inverse[(line % pilot_length, place % pilot_length)];
            [[value.re, -value.im], [value.im, value.re]][line / pilot_length][place / pilot_length] as f32
        };
        Some((0..size * size).map(entry).collect())
    };
    let forms = variances
        .chunks(devices)
        .enumerate()
        .flat_map(|sample| invert(sample).unwrap_or_else(|| vec![f32::NAN; size * size]));
    tensor(
        forms.collect(),
        [problem.samples(), size, parts, pilot_length],
        &problem.device().without_autodiff(),
    )
}

fn flat(signal: Tensor<4>) -> Tensor<4> {
    let [samples, columns, parts, rows] = signal.dims();
    signal.reshape([samples, 1, columns, parts * rows])
}

impl Iteration for Relevance {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![EXPONENT, SPARSITY, RIDGE]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let Dimensions { pilot_length, devices, columns, .. } = problem.dimensions();
        let power =
            (sample_energy(problem.measurements()) / (pilot_length * columns) as f64).clamp_min(1e-30);
        let noise = self.given_noise(problem).map(|noise| (noise / power.clone()).clamp_min(LEAST_NOISE));
        let even = pilot_length as f64 / devices as f64;
        Ok(State {
            measurements: problem.measurements() / power.clone().sqrt(),
            variances: Tensor::full([problem.samples(), 1, 1, devices], even, &problem.device()),
            noise: noise.unwrap_or_else(|| power.full_like(FIRST_NOISE)),
            signal: problem.zeros(),
            scale: power.sqrt(),
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let State { scale, measurements, variances, noise, .. } = state;
        let dimensions @ Dimensions { pilot_length, devices, columns, parts } = problem.dimensions();
        let (samples, assumed) = (problem.samples(), noise.clone() * layer.get(&RIDGE));
        let whitening = whitening(problem, host(variances.clone()), host(assumed.clone()));
        let pilots = problem.operator().adjoint(whitening.clone());
        let (weighted, pilots, whitening) =
            (flat(pilots.clone() * variances.clone()), flat(pilots), flat(whitening));
        let covariance = weighted.matmul(pilots.clone().transpose())
            + whitening.clone().matmul(whitening.clone().transpose()) * assumed;
        let filtered = pilots.clone() * 2.0 - covariance.matmul(pilots.clone());
        let room = (pilots * filtered.clone()).sum_dim(2).reshape([samples, 1, parts, devices]).mean_dim(2);
        let matched = flat(measurements.clone()).matmul(whitening.transpose()).matmul(filtered);
        let matched = matched.reshape(dimensions.signal(samples));
        let signal = matched.clone() * variances.clone();

        let noise = if self.learns_noise {
            let freedom =
                (pilot_length as f32 - (room.clone() * variances.clone()).sum_dim(3)).clamp_min(1e-2);
            let misfit = sample_energy(measurements.clone() - problem.operator().apply(signal.clone()));
            (misfit / (freedom * columns as f64)).clamp_min(LEAST_NOISE)
        } else {
            noise
        };
        let ratio = row_energy(matched) / (room.clamp_min(1e-12) * layer.get(&SPARSITY) * columns as f64);
        let variances =
            variances * (ratio.clamp(1e-12, 1e12).log() * layer.get(&EXPONENT)).clamp_max(30.0).exp();
        let floor = noise.clone().clamp_max(pilot_length as f64 / devices as f64) * PRUNE;
        let variances = variances.clone() * variances.greater(floor).float();
        State { scale, measurements, variances, noise, signal }
    }

    fn estimate(&self, state: &State) -> Estimate {
        estimate(
            state.signal.clone() * state.scale.clone(),
            state.noise.clone() * state.scale.clone().square(),
        )
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        let values = [EXPONENT, SPARSITY, RIDGE].map(|parameter| schedule.all().get(&parameter));
        if !self.fused || values[0].is_autodiff() || problem.measurements().is_autodiff() {
            return None;
        }
        let [exponent, sparsity, ridge] = values.map(host);
        let tuning = |at: usize| Tuning {
            exponent: exponent[at].into(),
            sparsity: sparsity[at].into(),
            ridge: ridge[at].into(),
            learns_noise: self.learns_noise,
        };
        let steps: Vec<Tuning> = (0..schedule.layers()).map(tuning).collect();
        let (dimensions, samples, device) = (problem.dimensions(), problem.samples(), problem.device());
        let (y, noise) = (problem.host_measurements(), self.given_noise(problem).map(host));
        let shared = self.shared.get_or_init(|| {
            problem.system.matrix.as_ref().map(|s| evidence::explainer(s, dimensions, false))
        });
        let learn = |t: usize| {
            run.watcher.check().ok()?;
            let explainer = evidence::explainer_for(problem, t, shared.as_ref(), false).ok()?;
            Some(explainer.learn(
                y.sample(t),
                noise.as_ref().map(|all| all[t].into()),
                &steps,
                &run.depths,
                run.tolerance,
            ))
        };
        let learned: Vec<Vec<Learned>> = (0..samples).into_par_iter().map(learn).collect::<Option<_>>()?;
        let at_depth = |depth: usize| {
            let signal = learned.iter().flat_map(|sample| sample[depth].signal.iter().copied()).collect();
            let noise = learned.iter().map(|sample| sample[depth].noise as f32).collect();
            estimate(
                tensor(signal, dimensions.signal(samples), &device),
                tensor(noise, [samples, 1, 1, 1], &device),
            )
        };
        Some(Fused {
            estimates: (0..run.depths.len()).map(at_depth).collect(),
            iterations: learned.iter().map(|sample| sample[run.depths.len() - 1].steps).collect(),
        })
    }
}
