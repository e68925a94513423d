//! ADMM, IRW-ADMM and MAP-ADMM: Algorithms 1 and 2 of Djelouat, Leinonen and Juntti, "Spatial
//! Correlation Aware Compressed Sensing for User Activity Detection and Channel Estimation in
//! Massive MTC".

use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;

use super::constants::{BETA, Constants, EPSILON, GAIN, LEAD, MEMORY, PRIOR_GAIN, Variant};
use super::iterate::{Correction, Groups, Iterate, Mixing};
use super::mahalanobis::Mahalanobis;
use crate::Result;
use crate::error::ensure;
use crate::kernel::InstructionSet;
use crate::kernel::singular::{Admm, AdmmStep, Reached};
use crate::method::basis::{self, Basis};
use crate::method::constraints::Constraints;
use crate::method::host::levels::{Constant, LAMBDA, Level, Levels, RHO};
use crate::method::{Fit, Fused, Iteration, Run, Setup};
use crate::parameter::{Layer, Parameter, Schedule};
use crate::problem::{Covariances, Estimate, Problem};
use crate::tensor::{Runtime, host, sample_energy, tensor};

/// Rounds of iterations, after each of which the weights become ε₀ / (ε₀ + ‖x‖).
struct Reweighting {
    epsilon: Constant,
    /// The most iterations in a round.
    length: usize,
    /// A round ends early once a step changes X by less than this, relatively.
    tolerance: f32,
}

/// At a high SNR the true noise level gives a small ρ, at which ADMM rings for hundreds of
/// iterations, the more so the wider S is. So ρ is held at its value for a moderate SNR, and the
/// other constants start there and descend to the true noise level.
struct Continuation {
    /// The ν/s to start from; 0 switches the continuation off.
    floor: f64,
    /// The factor on ν in each iteration after the first `HOLD`.
    decay: f64,
}

/// Iterations that finding the support takes.
const HOLD: usize = 20;

impl Continuation {
    fn new(setup: &mut Setup, variant: Variant) -> Result<Self> {
        let wanted = variant != Variant::Plain && setup.fit != Fit::Train;
        let decay = setup.option("continuation", if wanted { 0.92 } else { 0.0 })?;
        ensure!((0.0..1.0).contains(&decay), "continuation must be at least 0 and below 1");
        let dimensions = setup.dimensions();
        let overload = dimensions.devices as f64 / dimensions.pilot_length as f64;
        Ok(Self { floor: f64::from(decay > 0.0) * (0.02 * overload).min(0.2), decay })
    }

    /// The ν that stands in for the true one in this layer.
    fn noise(&self, levels: &Levels, layer: &Layer) -> Tensor<4> {
        (levels.signal.clone() * self.share(layer.index())).max_pair(levels.noise.clone())
    }

    /// The least ν/s in an iteration.
    fn share(&self, index: usize) -> f64 {
        self.floor * self.decay.powf(index.saturating_sub(HOLD) as f64)
    }
}

struct Prior {
    beta: Constant,
    covariances: Arc<Covariances>,
    runtime: Runtime,
    /// Built on first use, so that checking a config stays quick.
    term: OnceLock<Result<Arc<Mahalanobis>>>,
}

impl Prior {
    fn new(setup: &mut Setup, c_beta: Parameter) -> Result<Self> {
        Ok(Self {
            covariances: setup.covariances()?.clone(),
            beta: Constant::choose(setup, c_beta, BETA)?,
            runtime: setup.runtime.clone(),
            term: OnceLock::new(),
        })
    }
}

/// Minimises ½‖Y − S X‖² + λ Σ wₙ‖xₙ‖ + (β₂/2) Σ xₙᴴ Rₙ⁻¹ xₙ. The paper's β₁ is λ ε₀.
pub(super) struct RowAdmm {
    lambda: Constant,
    rho: Constant,
    reweighting: Option<Reweighting>,
    prior: Option<Prior>,
    continuation: Continuation,
    constraints: Constraints,
    /// The parameters that only the unrolled form has.
    unrolled: Vec<Parameter>,
    set: Option<InstructionSet>,
}

pub(super) struct State {
    iterate: Iterate,
    fidelity: Basis,
    prior: Option<Arc<Mahalanobis>>,
    pub levels: Levels,
    /// w, `[T, 1, 1, N]`; absent while it is 1.
    weights: Option<Tensor<4>>,
    /// The iterations that each sample has spent in its round.
    ages: Vec<usize>,
}

impl Reweighting {
    fn new(setup: &mut Setup, c_epsilon: Parameter) -> Result<Self> {
        let length = setup.option("round_length", if setup.fit == Fit::Train { 1 } else { 5 })?;
        let tolerance: f64 = setup.option("round_tolerance", 0.0)?;
        ensure!(length > 0, "round_length must be at least 1");
        ensure!((0.0..1.0).contains(&tolerance), "round_tolerance must be at least 0 and below 1");
        Ok(Self {
            epsilon: Constant::choose(setup, c_epsilon, EPSILON)?,
            tolerance: tolerance as f32,
            length,
        })
    }

    /// Begins a new round in the samples whose last one is over.
    fn renew(&self, state: &mut State, noise: Tensor<4>, layer: &Layer) {
        let due: Vec<bool> = state.ages.iter().map(|&age| age >= self.length).collect();
        if due.contains(&true) {
            let unit = state.levels.signal.clone() / 4.0 + noise;
            let epsilon = self.epsilon.get(layer, unit);
            let mut weights = epsilon.clone() / (state.iterate.norms() + epsilon);
            if due.contains(&false) {
                let flags = due.iter().copied().map(f32::from).collect();
                let flags = tensor(flags, [due.len(), 1, 1, 1], &state.levels.signal.device());
                let old = state.weights.take();
                let old = old.unwrap_or_else(|| flags.ones_like());
                weights = (weights - old.clone()) * flags + old;
            }
            state.weights = Some(weights);
        }
        for (age, due) in state.ages.iter_mut().zip(due) {
            *age = if due { 1 } else { *age + 1 };
        }
    }

    /// Ends the round of the samples that have settled since `before`.
    fn end_settled(&self, state: &mut State, before: Tensor<4>) {
        let now = state.iterate.signal();
        let changes = host(sample_energy(now.clone() - before));
        for ((age, change), size) in (state.ages.iter_mut().zip(changes)).zip(host(sample_energy(now))) {
            if change < self.tolerance.powi(2) * size {
                *age = self.length;
            }
        }
    }
}

impl RowAdmm {
    pub fn new(setup: &mut Setup, variant: Variant) -> Result<Self> {
        setup.require_spectrum()?;
        let constants = Constants::new(setup, variant);
        let reweighting = (variant != Variant::Plain).then(|| Reweighting::new(setup, constants.epsilon));
        let prior = (variant == Variant::Map).then(|| Prior::new(setup, constants.beta));
        Ok(Self {
            lambda: Constant::choose(setup, constants.lambda, LAMBDA)?,
            rho: Constant::choose(setup, constants.rho, RHO)?,
            reweighting: reweighting.transpose()?,
            prior: prior.transpose()?,
            continuation: Continuation::new(setup, variant)?,
            constraints: Constraints::read(setup)?,
            unrolled: constants.unrolled,
            set: setup.runtime.instruction_set()?,
        })
    }
}

impl Iteration for RowAdmm {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        let mut parameters = vec![self.lambda.parameter, self.rho.parameter];
        parameters.extend(self.reweighting.as_ref().map(|r| r.epsilon.parameter));
        parameters.extend(self.prior.as_ref().map(|prior| prior.beta.parameter));
        parameters.extend(&self.unrolled);
        parameters
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let (dimensions, device) = (problem.dimensions(), problem.device());
        let prior = self.prior.as_ref().map(|prior| {
            let build = || Mahalanobis::new(&prior.covariances, dimensions.parts, &prior.runtime);
            prior.term.get_or_init(|| build().map(Arc::new)).clone()
        });
        let (dims, terms) = (dimensions.signal(problem.samples()), 1 + usize::from(prior.is_some()));
        Ok(State {
            iterate: Iterate::zero(dims, terms, Groups::Rows, &device),
            fidelity: Basis::new(problem)?,
            prior: prior.transpose()?,
            levels: Levels::new(problem)?,
            weights: None,
            ages: vec![0; problem.samples()],
        })
    }

    fn step(&self, _: &Problem, mut state: State, layer: &Layer) -> State {
        let noise = self.continuation.noise(&state.levels, layer);
        if let Some(reweighting) = &self.reweighting {
            reweighting.renew(&mut state, noise.clone(), layer);
        }
        let watching = self.reweighting.as_ref().filter(|r| r.tolerance > 0.0);
        let before = watching.map(|_| state.iterate.signal());

        let learned = |parameter| (!self.unrolled.is_empty()).then(|| layer.get(parameter));
        let ratio = state.levels.ratio().clamp_min(self.continuation.floor);
        let rho = self.rho.get(layer, ratio);
        let threshold = self.lambda.get(layer, noise.clone()) / rho.clone();
        let threshold = (state.weights.iter().cloned()).fold(threshold, |all, w| w * all);
        let data = |point| (state.fidelity).pull(point, rho.clone(), learned(&GAIN));
        let prior = self.prior.as_ref().zip(state.prior.as_ref());
        let prior = prior.map(|(prior, term)| {
            let excess = (noise / state.levels.noise.clone()).square();
            let ratio = prior.beta.get(layer, state.levels.variance.clone() * excess) / rho.clone();
            move |point| {
                let correction = term.correction(point, ratio.clone());
                (learned(&PRIOR_GAIN).into_iter()).fold(correction, |all, gain| all * gain)
            }
        });
        let mut terms: Vec<Correction> = vec![&data];
        terms.extend(prior.as_ref().map(|prior| prior as Correction));
        let mixing = Mixing { lead: learned(&LEAD), memory: learned(&MEMORY) };
        let iterate = state.iterate.step_within(&terms, &mixing, threshold, &self.constraints);
        drop(prior);
        state.iterate = iterate;

        if let Some((reweighting, before)) = watching.zip(before) {
            reweighting.end_settled(&mut state, before);
        }
        state
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        if self.prior.is_some() || self.reweighting.as_ref().is_some_and(|r| r.tolerance > 0.0) {
            return None;
        }
        let learned = |parameter, plain: f32| match self.unrolled.is_empty() {
            true => Some(vec![plain; schedule.layers()]),
            false => schedule.constants(parameter),
        };
        let (gain, lead) = (learned(&GAIN, 1.0)?, learned(&LEAD, 1.0)?);
        let memory = learned(&MEMORY, 0.0).filter(|memories| Admm::is_stable(memories))?;
        let (lambda, rho) =
            (schedule.constants(&self.lambda.parameter)?, schedule.constants(&self.rho.parameter)?);
        let epsilon =
            self.reweighting.as_ref().and_then(|r| Some((r, schedule.constants(&r.epsilon.parameter)?)));
        let (basis, levels) = (basis::packed(problem, self.set)?, Levels::new(problem).ok()?);
        let step = |t: usize, k: usize| {
            let Level { noise, signal, .. } = levels.samples[t];
            let rho = self.rho.scaled(rho[k], (noise / signal).max(self.continuation.floor));
            let noise = noise.max(signal * self.continuation.share(k));
            let renewed = epsilon.as_ref().filter(|(rounds, _)| k > 0 && k.is_multiple_of(rounds.length));
            AdmmStep {
                rho: rho as f32,
                threshold: (self.lambda.scaled(lambda[k], noise) / rho) as f32,
                epsilon: renewed
                    .map(|(rounds, values)| rounds.epsilon.scaled(values[k], signal / 4.0 + noise) as f32),
                gain: gain[k],
                lead: lead[k],
                memory: memory[k],
            }
        };
        let (reached, iterations) = Admm {
            basis: &basis,
            step: &step,
            nonnegative: self.constraints.nonnegative,
            row_weights: self.constraints.weights.as_deref(),
            depths: &run.depths,
            tolerance: run.tolerance,
            measurements: &host(problem.measurements()),
            watcher: &run.watcher,
        }
        .run();
        let estimate = |mut reached: Reached| {
            let [signal, norms] = basis::outputs(problem, &mut reached);
            levels.scored(signal, norms).with_misfit(tensor(
                reached.misfit,
                [problem.samples(), 1, 1, 1],
                &problem.device(),
            ))
        };
        Some(Fused { estimates: reached.into_iter().map(estimate).collect(), iterations })
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.levels.scored(state.iterate.signal(), state.iterate.norms())
    }
}
