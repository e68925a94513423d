//! Algorithm 1 of Cirik et al., and SISD, which differs from it in two choices.

use burn::tensor::Tensor;

use super::support;
use crate::Result;
use crate::error::ensure;
use crate::method::admm::iterate::{Groups, Iterate, Mixing};
use crate::method::basis::Basis;
use crate::method::host::levels::{Constant, LAMBDA, Levels, RHO};
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Dimensions, Estimate, Problem};
use crate::tensor::{host, sample_energy, tensor};

/// λ/σ.
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 1.0).searched(0.8, 2.0);
/// ρ s/ν, for rows of one slot.
const C_RHO: Parameter = Parameter::positive("c_rho", 1.2);
/// The 7 of (12).
const JUMP: Parameter = Parameter::positive("jump", 7.0).searched(4.0, 64.0);
/// Cα of (13).
const C_ALPHA: Parameter = Parameter::positive("c_alpha", 0.1);
/// The most that α/ρ may be. (13) divides by residuals that vanish, which would freeze the iterate.
const ALPHA_CAP: Parameter = Parameter::positive("alpha_cap", 1.0);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Scheme {
    Joint,
    Slotwise,
    Dynamic,
    /// Wang, Dai, Mir and Wang, "Joint User Activity and Data Detection Based on Structured
    /// Compressive Sensing for NOMA": α = 0, and each problem is solved before the support moves.
    Sisd,
}

/// ADMM on ½‖y − H x‖² + (α/2)‖x − x̂‖² + λ Σ wₙ|xₙ| in every slot. The weight wₙ is 0 for the users
/// detected so far and 1 for the rest, and x̂ is the last iterate.
pub(super) struct Detector {
    design: Scheme,
    dimensions: Dimensions,
    lambda: Constant,
    rho: Constant,
    jump: Parameter,
    /// The slots that share a support.
    frame: usize,
    /// The iterations between two support detections.
    round_length: usize,
    /// A round ends sooner once a step changes X by less than this, relatively.
    round_tolerance: Option<f32>,
}

/// The progress on some slots.
pub(super) struct Search {
    pub iterate: Iterate,
    fidelity: Basis,
    /// α, `[T, slots, 1, 1]`.
    alpha: Tensor<4>,
    /// `[T, slots, N]`.
    pub detected: Vec<bool>,
    pub iterations: usize,
    /// For each sample, the rounds that are over and the iterations since.
    rounds: Vec<(usize, usize)>,
    /// The last step's thresholds, `[T, slots, 1, N]`, in the units of λ.
    penalties: Tensor<4>,
}

impl Search {
    /// Each user's energy, `[T, 1, 1, N]`, with the shrinkage of the non-zero symbols undone.
    pub fn energies(&self) -> Tensor<4> {
        let norms = self.iterate.norms();
        let restored = self.penalties.clone() * norms.clone().sign() + norms;
        restored.square().sum_dim(1)
    }
}

/// What is known from an earlier slot.
pub(super) struct Hint {
    /// Users that go unpenalised, `[T, N]`.
    pub users: Vec<bool>,
    /// Symbols to stay near, and the weight of that term as a multiple of ρ.
    pub anchor: Option<(Tensor<4>, f32)>,
}

impl Detector {
    pub fn new(setup: &mut Setup, design: Scheme) -> Result<Self> {
        setup.require_spectrum()?;
        let dimensions = setup.dimensions();
        let frame = match design {
            Scheme::Joint | Scheme::Sisd => setup.option("frame", None)?,
            Scheme::Slotwise | Scheme::Dynamic => Some(1),
        };
        let round_length = setup.option("round_length", if design == Scheme::Sisd { 20 } else { 1 })?;
        let round_tolerance: Option<f32> =
            setup.option::<Option<f64>>("round_tolerance", None)?.map(|t| t as f32);
        ensure!(
            round_tolerance.is_none_or(|t| (0.0..1.0).contains(&t)),
            "round_tolerance must be at least 0 and below 1"
        );
        ensure!(frame != Some(0), "frame must be at least 1 slot");
        ensure!(round_length > 0, "round_length must be at least 1");
        // Values that serve at 0 dB with fixed users and, for single slots, with drifting ones.
        let (c_lambda, jump) = match design {
            Scheme::Joint => (1.3, 9.0),
            Scheme::Slotwise => (1.3, 50.0),
            Scheme::Dynamic => (1.4, 40.0),
            Scheme::Sisd => (1.4, 8.0),
        };
        Ok(Self {
            lambda: Constant::choose(setup, C_LAMBDA.starting_at(c_lambda), LAMBDA)?,
            rho: Constant::choose(setup, C_RHO, RHO)?,
            jump: JUMP.starting_at(jump),
            frame: frame.map_or(dimensions.columns, |slots| dimensions.columns.min(slots)),
            design,
            dimensions,
            round_length,
            round_tolerance,
        })
    }

    /// The start of a search over `slots` slots.
    pub fn begin(&self, problem: &Problem, fidelity: Basis, slots: usize) -> Search {
        let (samples, device) = (problem.samples(), problem.device());
        let Dimensions { parts, devices, .. } = self.dimensions;
        Search {
            iterate: Iterate::zero([samples, slots, parts, devices], 1, Groups::Entries, &device),
            alpha: Tensor::zeros([samples, slots, 1, 1], &device),
            detected: vec![false; samples * slots * devices],
            iterations: 0,
            rounds: vec![(0, 0); samples],
            penalties: Tensor::zeros([samples, slots, 1, devices], &device),
            fidelity,
        }
    }

    /// Steps 4 to 12. `levels` are those of one slot.
    pub fn advance(&self, search: &mut Search, levels: &Levels, hint: Option<&Hint>, layer: &Layer) {
        let dims @ [_, slots, _, users] = search.iterate.norms().dims();
        let hinted = |at: usize| hint.is_some_and(|hint| hint.users[at]);
        let weights = (search.detected.iter().enumerate()).map(|(at, &on)| !(on || hinted(at)));
        let weights = tensor(weights.map(f32::from).collect(), dims, &search.alpha.device());
        let rho = self.rho.get(layer, levels.ratio());
        let lambda = self.lambda.get(layer, levels.variance.clone().sqrt());

        // The term in α joins that in ρ: together they pull towards z − u ρ/(ρ + α).
        let shift = search.alpha.clone() + rho.clone();
        let lead = rho.clone() / shift.clone();
        let mixing = Mixing { memory: Some(lead.clone() - 1.0), lead: Some(lead) };
        let data = |point: Tensor<4>| match hint.and_then(|hint| hint.anchor.clone()) {
            None => search.fidelity.pull(point, shift.clone(), None),
            Some((symbols, weight)) => {
                let weight = rho.clone() * weight;
                let shift = shift.clone() + weight.clone();
                let pull = (symbols - point.clone()) * (weight / shift.clone());
                search.fidelity.pull(point + pull.clone(), shift, None) + pull
            }
        };
        let penalties = weights * lambda;
        let threshold = penalties.clone() / rho.clone();
        let next = search.iterate.clone().step(&[&data], &mixing, threshold);
        let last = std::mem::replace(&mut search.iterate, next);
        search.penalties = penalties;
        search.iterations += 1;

        let subcarriers = self.dimensions.pilot_length as f32;
        if self.design != Scheme::Sisd {
            let norm = |v: Tensor<4>| v.square().sum_dim(3).sum_dim(2).sqrt();
            let primal = norm(search.iterate.dual() - last.dual());
            let dual = norm(search.iterate.signal() - last.signal()) * rho.clone();
            let scale = layer.get(&C_ALPHA) * (users as f32 / subcarriers);
            let relative = scale / ((primal + dual) * rho.clone()).clamp_min(1e-20);
            search.alpha = relative.clamp_max(layer.value(&ALPHA_CAP)) * rho;
        }
        let settled = self.round_tolerance.map(|tolerance| {
            let now = search.iterate.signal();
            let change = sample_energy(now.clone() - last.signal());
            host(change.lower(sample_energy(now) * tolerance.powi(2)).float())
        });
        let (mut norms, each) = (None, slots * users);
        for (t, (round, age)) in search.rounds.iter_mut().enumerate() {
            *age += 1;
            if *age == self.round_length || settled.as_ref().is_some_and(|flags| flags[t] > 0.0) {
                (*round, *age) = (*round + 1, 0);
                let (norms, jump) =
                    norms.get_or_insert_with(|| (host(search.iterate.norms()), layer.value(&self.jump)));
                let share = *jump / (subcarriers * (*round).min(6) as f32);
                let found = support::detect(&norms[t * each..][..each], users, self.frame, share);
                search.detected[t * each..][..each].copy_from_slice(&found);
            }
        }
    }

    /// Scores each user by its norm over all slots, relative to what noise alone would reach. At a
    /// high SNR the iteration's own error takes the place of the noise.
    pub fn scored(&self, signal: Tensor<4>, energies: Tensor<4>, levels: &Levels) -> Estimate {
        let whole = levels.for_columns(self.dimensions.columns);
        let unit = whole.noise.max_pair(whole.signal * 0.3);
        Estimate::new(signal).with_score(energies.sqrt() / unit)
    }
}

impl Iteration for Detector {
    type State = (Search, Levels);

    fn parameters(&self) -> Vec<Parameter> {
        let mut parameters = vec![self.lambda.parameter, self.rho.parameter, self.jump];
        if self.design != Scheme::Sisd {
            parameters.extend([C_ALPHA, ALPHA_CAP]);
        }
        parameters
    }

    fn start(&self, problem: &Problem) -> Result<Self::State> {
        let search = self.begin(problem, Basis::new(problem)?, self.dimensions.columns);
        Ok((search, Levels::new(problem)?.for_columns(1)))
    }

    fn step(&self, _: &Problem, (mut search, levels): Self::State, layer: &Layer) -> Self::State {
        self.advance(&mut search, &levels, None, layer);
        (search, levels)
    }

    fn estimate(&self, (search, levels): &Self::State) -> Estimate {
        self.scored(search.iterate.signal(), search.energies(), levels)
    }
}
