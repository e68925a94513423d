//! The proximal-gradient step.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::guard::{self, LONG_REACH, Move, REACH};
use super::inverse::Inverse;
use super::rule::{C_CONCAVITY, C_MOMENTUM, C_THRESHOLD, CONCAVITY_CAP, StepValues, adaptive_constants};
use super::{MOMENTUM, MOMENTUM_CAP, Rule, STEP, THRESHOLD, Weights};
use crate::Result;
use crate::error::ensure;
use crate::kernel::unrolled::Plan;
use crate::method::constraints::Constraints;
use crate::method::{Fused, Iteration, NamedMatrix, Run, Setup};
use crate::parameter::{Layer, LearnedMatrix, Parameter, Schedule};
use crate::penalty::{CONCAVITY, Grouping, Penalty};
use crate::problem::{Estimate, Problem};
use crate::tensor::{Matrix, linalg, tensor};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Momentum {
    Off,
    /// The residual is taken at X: (16) of Zou et al.
    HeavyBall,
    /// The residual is taken at the extrapolated point, as in FISTA.
    Nesterov,
}

/// The choices, beside the penalty, that tell one proximal-gradient method from another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Design {
    pub rule: Rule,
    pub weights: Weights,
    pub momentum: Momentum,
}

/// Which matrices each layer learns, starting from the design's weights.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Learning {
    None,
    /// B (Chen, Liu, Wang and Yin).
    Coupled,
    /// B, and a G in place of B S (Gregor and LeCun).
    Free,
}

/// X ← prox_θ(X + γ B (Y − S X) + β (X − X_previous)), for any [`Penalty`].
///
/// In the unrolled form a guard shortens the move of any sample on which γ is too long to be stable,
/// whatever the penalty. The key `guard = false` gives the plain rule.
///
/// With [`GroupLasso`](crate::GroupLasso) or [`GroupMcp`](crate::GroupMcp) and one matrix for all samples, a run is a single fused op
/// on the CPU. Any other penalty runs as plain tensor code.
///
/// ```
/// use proxfold::{GroupMcp, Method, ProximalGradient};
///
/// let network = Method::network("mcp", "Learned", |s| ProximalGradient::unrolled(s, GroupMcp::default()));
/// let solver = Method::solver("mcp-fixed", "Tuned", |s| ProximalGradient::classical(s, GroupMcp::default()));
/// ```
pub struct ProximalGradient {
    pub(crate) design: Design,
    penalty: Box<dyn Penalty>,
    /// B with the name that a model stores it under, if it is a fixed matrix and not the adjoint.
    weights: Option<NamedMatrix>,
    ridge: f64,
    /// B, and G, if they are learned.
    pub(crate) learned: Vec<LearnedMatrix>,
    pub(crate) guarded: bool,
    pub(crate) constraints: Constraints,
    /// diag(S†S), which takes the analytic weights back to the pseudo-inverse; adaptive rule only.
    pub(crate) leverage: Vec<f32>,
    parameters: Vec<Parameter>,
    pub(crate) plan: Option<Arc<Plan>>,
}

/// X now and one step ago.
#[derive(Debug)]
pub struct State {
    current: Tensor<4>,
    previous: Option<Tensor<4>>,
    /// ‖S‖², for the classical rule.
    norm_squared: Option<Tensor<4>>,
    /// B (Y − S X), where the guard has found it already.
    update: Option<Tensor<4>>,
    /// The groups that the last shrinkage left, `[T, 1, 1, 1]`, for the adaptive rule.
    groups: Option<Tensor<4>>,
    inverse: Option<Inverse>,
}

impl ProximalGradient {
    /// The unrolled form, with analytic weights B and a `step` γ, `threshold` θ and `momentum` β in
    /// each layer. It needs one matrix or operator for all samples.
    pub fn unrolled(setup: &mut Setup, penalty: impl Penalty) -> Result<Self> {
        let weights = setup.option("weights", Weights::Analytic)?;
        Self::new(setup, Design { rule: Rule::PerLayer, weights, momentum: Momentum::HeavyBall }, penalty)
    }

    /// The classical solver of ½‖Y − S X‖² + λ g(X), with Nesterov's momentum and the constants
    /// `lambda` and `step` (in units of 1/‖S‖²).
    pub fn classical(setup: &mut Setup, penalty: impl Penalty) -> Result<Self> {
        let design = Design {
            rule: Rule::classical(Momentum::Nesterov),
            weights: Weights::Adjoint,
            momentum: Momentum::Nesterov,
        };
        Self::new(setup, design, penalty)
    }

    pub(crate) fn new(setup: &mut Setup, design: Design, penalty: impl Penalty) -> Result<Self> {
        let learning = if design.weights == Weights::Learned { Learning::Coupled } else { Learning::None };
        Self::learning(setup, design, learning, penalty)
    }

    pub(crate) fn learning(
        setup: &mut Setup,
        design: Design,
        learning: Learning,
        penalty: impl Penalty,
    ) -> Result<Self> {
        let guarded = !matches!(design.rule, Rule::Classical { .. }) && guard::wanted(setup)?;
        let (ridge, mut weights, mut learned) = (design.weights.ridge(setup)?, None, Vec::new());
        if learning != Learning::None {
            let s = setup.matrix()?;
            let (_, b) = design.weights.regularised(s, ridge)?;
            learned.push(setup.learned.add_matrix("B", b.clone()));
            if learning == Learning::Free {
                let bytes = 64.0 * (s.columns() as f64).powi(2) * setup.layers as f64;
                crate::io::check_memory(bytes, "learning an N×N matrix in every layer")?;
                let product = Matrix::from_mat(&linalg::product(&b.to_mat(), &s.to_mat()), s.is_complex());
                learned.push(setup.learned.add_matrix("G", Arc::new(product)));
            }
        } else if design.weights != Weights::Adjoint && setup.system.operator.is_none() {
            weights = Some(design.weights.regularised(setup.matrix()?, ridge)?);
        }
        let mut this = Self {
            design,
            penalty: Box::new(penalty),
            weights,
            ridge,
            learned,
            guarded,
            constraints: Constraints::read(setup)?,
            leverage: Vec::new(),
            parameters: Vec::new(),
            plan: None,
        };
        if design.rule == Rule::Adaptive {
            ensure!(design.weights == Weights::Analytic, "the adaptive rule needs weights = \"analytic\"");
            this.leverage = match &setup.system.operator {
                Some(operator) => vec![operator.mean_leverage(ridge) as f32; setup.dimensions().devices],
                None => {
                    super::weights::leverage(&*this.fixed_weights(setup.matrix()?)?, setup.matrix()?, ridge)?
                }
            };
        }
        this.parameters = this.declare(setup)?;
        if let Some(set) = setup.runtime.instruction_set()? {
            this.plan = this.make_plan(setup.system, set)?.map(Arc::new);
        }
        Ok(this)
    }

    fn declare(&self, setup: &Setup) -> Result<Vec<Parameter>> {
        let mut parameters = match self.design.rule {
            Rule::Adaptive => {
                let apart = matches!(self.shrinkage(), Some((Grouping::Part, _)));
                let dimensions = setup.dimensions();
                let groups = dimensions.devices * if apart { dimensions.parts } else { 1 };
                let mean = f64::from(self.leverage.iter().sum::<f32>()) / dimensions.devices as f64;
                let mut constants = adaptive_constants(groups, if self.guarded { mean } else { 0.5 });
                constants.extend(self.guarded.then_some(REACH.starting_at(0.5)));
                return Ok(constants);
            }
            Rule::Classical { lambda, step } => vec![lambda, step],
            Rule::PerLayer => {
                let step = match self.design.weights {
                    Weights::Adjoint | Weights::Learned => {
                        setup.eigenvalues()?.first().map_or(1.0, |most| most.recip())
                    }
                    Weights::Analytic | Weights::Symmetric => 1.0,
                };
                // Between the norm of an active row and that of the interference in the first layer.
                let threshold =
                    THRESHOLD.starting_at(0.4 * step * (setup.dimensions().columns as f64).sqrt());
                match self.design.weights {
                    Weights::Learned => vec![threshold],
                    _ => vec![guard::bounded(STEP.starting_at(step), self.guarded), threshold],
                }
            }
        };
        parameters.extend(self.penalty.parameters());
        match self.design.momentum {
            Momentum::Off => {}
            Momentum::HeavyBall => parameters.push(MOMENTUM),
            Momentum::Nesterov => parameters.push(MOMENTUM.starting_at(1.0)),
        }
        let concave = self.penalty.parameters().contains(&CONCAVITY);
        parameters.extend(self.guarded.then_some(if concave { REACH } else { LONG_REACH }));
        Ok(parameters)
    }

    /// B for the matrix `s` that the iteration was built on, unless it is learned.
    pub(crate) fn fixed_weights(&self, s: &Matrix) -> Result<Arc<Matrix>> {
        self.weights.as_ref().map_or_else(|| Weights::Adjoint.of(s), |(_, weights)| Ok(weights.clone()))
    }

    /// The most that the adaptive rule's β can be.
    pub(crate) fn momentum_cap(&self) -> f32 {
        if self.guarded { MOMENTUM_CAP } else { f32::MAX }
    }

    /// The state with X replaced and no momentum built up: a warm start.
    pub(crate) fn moved_to(state: State, signal: Tensor<4>) -> State {
        State { current: signal.clone(), previous: Some(signal), update: None, ..state }
    }

    /// The grouping, and whether it is concave, if the penalty is the group lasso or the group MCP.
    pub(crate) fn shrinkage(&self) -> Option<(Grouping, bool)> {
        self.penalty.shrinkage()
    }

    fn grouping(&self) -> Grouping {
        self.shrinkage().map(|(grouping, _)| grouping).unwrap_or_default()
    }

    /// ‖S‖², if the rule needs it.
    pub(super) fn norm_squared(&self, problem: &Problem) -> Result<Option<Tensor<4>>> {
        let classical = matches!(self.design.rule, Rule::Classical { .. });
        classical.then(|| problem.operator().norm_squared(&problem.device())).transpose()
    }

    /// The coefficients of the given layers, unless they depend on the state.
    pub(crate) fn coefficients(&self, layer: &Layer, norm_squared: Option<Tensor<4>>) -> Option<StepValues> {
        let (step, threshold) = match self.design.rule {
            Rule::Adaptive => return None,
            Rule::PerLayer => {
                ((self.design.weights != Weights::Learned).then(|| layer.get(&STEP)), layer.get(&THRESHOLD))
            }
            Rule::Classical { lambda, step } => {
                let step = layer.get(&step) / norm_squared?;
                (Some(step.clone()), step * layer.get(&lambda))
            }
        };
        Some(StepValues { step, threshold, momentum: self.design.momentum.weight(layer) })
    }

    /// (29) to (32), with κ = 2θη in place of η. An empty support gets soft thresholding.
    fn adapt<'a>(
        &self,
        layer: &Layer<'a>,
        groups: Option<Tensor<4>>,
        update: Tensor<4>,
        inverse: Option<&Inverse>,
    ) -> (StepValues, Layer<'a>) {
        let own = || tensor(self.leverage.clone(), [1, 1, 1, self.leverage.len()], &update.device());
        let leverage = inverse.map_or_else(own, |inverse| inverse.leverage.clone());
        let error = (self.grouping().norm(update) * leverage).sum_dims(&[2, 3]);
        let groups = groups.unwrap_or_else(|| error.zeros_like());
        let concavity = ((groups.clone().clamp_min(1.0) * layer.get(&C_CONCAVITY)).recip() * 2.0)
            .clamp_max(CONCAVITY_CAP);
        let coefficients = StepValues {
            step: None,
            threshold: error * layer.get(&C_THRESHOLD),
            momentum: Some((groups.clone() * layer.get(&C_MOMENTUM)).clamp_max(self.momentum_cap())),
        };
        (coefficients, layer.with(&CONCAVITY, concavity * groups.clamp_max(1.0)))
    }

    /// U = B (Y − S X), or B Y − G X. An absent X is zero, which saves a product.
    fn update(
        &self,
        problem: &Problem,
        inverse: Option<&Inverse>,
        x: Option<Tensor<4>>,
        layer: &Layer,
    ) -> Tensor<4> {
        let residual =
            |x: Option<Tensor<4>>| x.map_or_else(|| problem.measurements(), |x| problem.residual(x));
        match (&self.learned[..], inverse, &self.weights) {
            (&[b, g], ..) => {
                let matched = layer.multiply(b, problem.measurements());
                x.into_iter().fold(matched, |matched, x| matched - layer.multiply(g, x))
            }
            (&[b], ..) => layer.multiply(b, residual(x)),
            (_, Some(inverse), _) => inverse.apply(problem.operator(), residual(x)),
            (.., Some((_, weights))) => weights.apply(residual(x)),
            _ => problem.operator().adjoint(residual(x)),
        }
    }
}

impl Iteration for ProximalGradient {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        self.parameters.clone()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let norm_squared = self.norm_squared(problem)?;
        let follows = self.learned.is_empty()
            && self.design.weights != Weights::Adjoint
            && (self.weights.is_none() || problem.operator().is_tracked());
        let inverse = follows.then(|| Inverse::new(problem, self.design.weights, self.ridge)).transpose()?;
        Ok(State {
            current: problem.zeros(),
            previous: None,
            norm_squared,
            update: None,
            groups: None,
            inverse,
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let State { current, previous, norm_squared, update: known, groups, inverse } = state;
        let extrapolate =
            |coefficients: &StepValues| match previous.clone().zip(coefficients.momentum.clone()) {
                Some((previous, momentum)) => (current.clone() - previous) * momentum + current.clone(),
                None => current.clone(),
            };
        let update_at = |signal: &Tensor<4>| {
            let signal = previous.is_some().then(|| signal.clone());
            known.clone().unwrap_or_else(|| self.update(problem, inverse.as_ref(), signal, layer))
        };
        let (point, update, coefficients, layer) = match self.coefficients(layer, norm_squared.clone()) {
            Some(coefficients) => {
                let point = extrapolate(&coefficients);
                let update =
                    update_at(if self.design.momentum == Momentum::Nesterov { &point } else { &current });
                (point, update, coefficients, layer.clone())
            }
            None => {
                let update = update_at(&current);
                let (coefficients, layer) = self.adapt(layer, groups, update.clone(), inverse.as_ref());
                (extrapolate(&coefficients), update, coefficients, layer)
            }
        };
        let moved = match coefficients.step.clone() {
            Some(step) => update.clone() * step + point,
            None => update.clone() + point,
        };
        let (moved, threshold) =
            (self.constraints.project(moved), self.constraints.weigh(coefficients.threshold));
        let mut next = self.penalty.prox(moved, threshold, &layer);
        let groups = (self.design.rule == Rule::Adaptive)
            .then(|| self.grouping().energy(next.clone()).greater_scalar(0.0).float().sum_dims(&[2, 3]));
        let mut known = None;
        if self.guarded {
            let image = update.clone() - self.update(problem, inverse.as_ref(), Some(next.clone()), &layer);
            let proposal = Move { from: current.clone(), to: next, update, image };
            let (signal, update) = proposal.guarded(coefficients.step, layer.get(&REACH));
            // The next layer's own B would give another U.
            (next, known) = (signal, self.learned.is_empty().then_some(update));
        }
        State { current: next, previous: Some(current), norm_squared, update: known, groups, inverse }
    }

    fn estimate(&self, state: &State) -> Estimate {
        Estimate::new(state.current.clone())
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        self.run_fused(self.plan.as_ref()?, problem, schedule, run)
    }

    fn derived_matrices(&self) -> Vec<NamedMatrix> {
        self.weights.iter().cloned().collect()
    }
}
