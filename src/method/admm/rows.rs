//! ADMM, IRW-ADMM and MAP-ADMM: Algorithms 1 and 2 of Djelouat, Leinonen and Juntti, "Spatial
//! Correlation Aware Compressed Sensing for User Activity Detection and Channel Estimation in
//! Massive MTC".

use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;

use super::fidelity::Fidelity;
use super::iterate::{Correction, Groups, Iterate, Mixing};
use super::levels::{Constant, LAMBDA, Levels, RHO};
use super::mahalanobis::Mahalanobis;
use crate::Result;
use crate::error::ensure;
use crate::method::{Fit, Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Covariances, Estimate, Problem};
use crate::tensor::{host, sample_energy, tensor};

/// λ/ν.
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 1.0).searched(0.3, 2.0);
/// ρ s/ν.
const C_RHO: Parameter = Parameter::positive("c_rho", 4.0).searched(1.0, 8.0);
/// ε₀/s.
const C_EPSILON: Parameter = Parameter::positive("c_epsilon", 0.3).searched(0.1, 1.0);
const EPSILON: Parameter = Parameter::positive("epsilon", 1.0).in_signal_units();
/// β₂/σ². At 1 the prior term is that of the MMSE estimate.
const C_BETA: Parameter = Parameter::positive("c_beta", 1.0).searched(0.5, 2.0);
const BETA: Parameter = Parameter::positive("beta", 1.0);

/// Parameters that only the unrolled form has; their initial values give the plain iteration.
/// `gain` and `prior_gain` scale the two corrections, and the others are r and m of [`Mixing`].
const GAIN: Parameter = Parameter::positive("gain", 1.0);
const PRIOR_GAIN: Parameter = Parameter::positive("prior_gain", 1.0);
const LEAD: Parameter = Parameter::real("lead", 1.0);
const MEMORY: Parameter = Parameter::real("memory", 0.0);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Variant {
    Plain,
    Reweighted,
    Map,
}

/// Rounds of iterations, after each of which the weights become ε₀ / (ε₀ + ‖x‖).
struct Reweighting {
    epsilon: Constant,
    /// The most iterations in a round.
    length: usize,
    /// A round ends early once a step changes X by less than this, relatively.
    tolerance: f32,
}

struct Prior {
    beta: Constant,
    covariances: Arc<Covariances>,
    term: OnceLock<Result<Arc<Mahalanobis>>>,
}

/// Minimises ½‖Y − S X‖² + λ Σ wₙ‖xₙ‖ + (β₂/2) Σ xₙᴴ Rₙ⁻¹ xₙ. The paper's β₁ is λ ε₀.
pub(super) struct RowAdmm {
    lambda: Constant,
    rho: Constant,
    reweighting: Option<Reweighting>,
    prior: Option<Prior>,
    unrolled: bool,
}

pub(super) struct State {
    iterate: Iterate,
    fidelity: Fidelity,
    prior: Option<Arc<Mahalanobis>>,
    pub levels: Levels,
    /// w, `[T, 1, 1, N]`; absent while it is 1.
    weights: Option<Tensor<4>>,
    /// The iterations that each sample has spent in its round.
    ages: Vec<usize>,
}

impl Reweighting {
    fn new(setup: &mut Setup, c_epsilon: f64) -> Result<Self> {
        let length = setup.option("round_length", if setup.fit == Fit::Train { 1 } else { 5 })?;
        let tolerance: f64 = setup.option("round_tolerance", 0.0)?;
        ensure!(length > 0, "round_length must be at least 1");
        ensure!(
            (0.0..1.0).contains(&tolerance),
            "round_tolerance must be at least 0 and below 1"
        );
        Ok(Self {
            epsilon: Constant::choose(setup, C_EPSILON.starting_at(c_epsilon), EPSILON)?,
            tolerance: tolerance as f32,
            length,
        })
    }

    /// Begins a new round in the samples whose last one is over.
    fn renew(&self, state: &mut State, layer: &Layer) {
        let due: Vec<bool> = state.ages.iter().map(|&age| age >= self.length).collect();
        if due.contains(&true) {
            let epsilon = self.epsilon.get(layer, state.levels.signal.clone());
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
        for ((age, change), size) in
            (state.ages.iter_mut().zip(changes)).zip(host(sample_energy(now)))
        {
            if change < self.tolerance.powi(2) * size {
                *age = self.length;
            }
        }
    }
}

impl RowAdmm {
    pub fn new(setup: &mut Setup, variant: Variant) -> Result<Self> {
        setup.require_explicit()?;
        // The best points of the grid search in the config `correlated/tuning`.
        let (c_lambda, c_rho, c_epsilon) = match variant {
            Variant::Plain => (0.4, 2.0, None),
            Variant::Reweighted => (1.0, 5.0, Some(0.3)),
            Variant::Map => (0.35, 2.4, Some(0.45)),
        };
        let prior = |setup: &mut Setup| {
            Ok(Prior {
                covariances: setup.covariances()?.clone(),
                beta: Constant::choose(setup, C_BETA, BETA)?,
                term: OnceLock::new(),
            })
        };
        Ok(Self {
            lambda: Constant::choose(setup, C_LAMBDA.starting_at(c_lambda), LAMBDA)?,
            rho: Constant::choose(setup, C_RHO.starting_at(c_rho), RHO)?,
            reweighting: c_epsilon.map(|c| Reweighting::new(setup, c)).transpose()?,
            prior: (variant == Variant::Map)
                .then(|| prior(setup))
                .transpose()?,
            unrolled: setup.fit == Fit::Train,
        })
    }
}

impl Iteration for RowAdmm {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        let mut parameters = vec![self.lambda.parameter, self.rho.parameter];
        parameters.extend(self.reweighting.as_ref().map(|r| r.epsilon.parameter));
        parameters.extend(self.prior.as_ref().map(|prior| prior.beta.parameter));
        if self.unrolled {
            parameters.extend([GAIN, LEAD, MEMORY]);
            parameters.extend(self.prior.as_ref().map(|_| PRIOR_GAIN));
        }
        parameters
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let (dimensions, device) = (problem.dimensions(), problem.device());
        let prior = self.prior.as_ref().map(|prior| {
            let build = || Mahalanobis::new(&prior.covariances, dimensions.parts, &device);
            prior.term.get_or_init(|| build().map(Arc::new)).clone()
        });
        let (dims, terms) = (
            dimensions.signal(problem.samples()),
            1 + usize::from(prior.is_some()),
        );
        Ok(State {
            iterate: Iterate::zero(dims, terms, Groups::Rows, &device),
            fidelity: Fidelity::new(problem)?,
            prior: prior.transpose()?,
            levels: Levels::new(problem)?,
            weights: None,
            ages: vec![0; problem.samples()],
        })
    }

    fn step(&self, _: &Problem, mut state: State, layer: &Layer) -> State {
        if let Some(reweighting) = &self.reweighting {
            reweighting.renew(&mut state, layer);
        }
        let watching = self.reweighting.as_ref().filter(|r| r.tolerance > 0.0);
        let before = watching.map(|_| state.iterate.signal());

        let learned = |parameter| self.unrolled.then(|| layer.get(parameter));
        let rho = self.rho.get(layer, state.levels.ratio());
        let threshold = self.lambda.get(layer, state.levels.noise.clone()) / rho.clone();
        let threshold = (state.weights.iter().cloned()).fold(threshold, |all, w| w * all);
        let data = |point| (state.fidelity).correction(point, rho.clone(), learned(&GAIN));
        let prior = self.prior.as_ref().zip(state.prior.as_ref());
        let prior = prior.map(|(prior, term)| {
            let ratio = prior.beta.get(layer, state.levels.variance.clone()) / rho.clone();
            move |point| {
                let correction = term.correction(point, ratio.clone());
                (learned(&PRIOR_GAIN).into_iter()).fold(correction, |all, gain| all * gain)
            }
        });
        let mut terms: Vec<Correction> = vec![&data];
        terms.extend(prior.as_ref().map(|prior| prior as Correction));
        let mixing = Mixing {
            lead: learned(&LEAD),
            memory: learned(&MEMORY),
        };
        let iterate = state.iterate.step(&terms, &mixing, threshold);
        drop(prior);
        state.iterate = iterate;

        if let Some((reweighting, before)) = watching.zip(before) {
            reweighting.end_settled(&mut state, before);
        }
        state
    }

    fn estimate(&self, state: &State) -> Estimate {
        Estimate::new(state.iterate.signal()).with_score(state.levels.scores(state.iterate.norms()))
    }
}
