//! How a layer's step, threshold and momentum follow from its parameters.

use std::sync::LazyLock;

use burn::tensor::Tensor;

use super::Momentum;
use crate::parameter::{Layer, Parameter};
use crate::tensor::tensor;

/// γ.
pub(crate) const STEP: Parameter = Parameter::positive("step", 1.0);
/// θ.
pub(crate) const THRESHOLD: Parameter =
    Parameter::positive("threshold", 1.0).in_signal_units().decaying(0.75);
/// β, or under Nesterov's rule a factor on FISTA's sequence.
pub(crate) const MOMENTUM: Parameter = Parameter::real("momentum", 0.0);
/// λ, the weight of the penalty against ½‖Y − S X‖².
const LAMBDA: Parameter = Parameter::positive("lambda", 0.1).or_zero().in_signal_units().searched(0.01, 1.0);
/// γ‖S‖².
const RELATIVE_STEP: Parameter = Parameter::positive("step", 1.0).searched(0.6, 1.9);
/// cθ of (29).
pub(super) const C_THRESHOLD: Parameter = Parameter::positive("c_threshold", 0.016).searched(0.003, 0.02);
/// cβ of (31).
pub(super) const C_MOMENTUM: Parameter = Parameter::positive("c_momentum", 0.001).searched(0.0003, 0.01);
/// cη of (32).
pub(super) const C_CONCAVITY: Parameter = Parameter::positive("c_concavity", 0.1).searched(0.02, 0.5);

/// The three constants above suit 250 groups and a matrix of rank 125. Each multiplies a sum over
/// the groups, so its default and its range fall with their number. In the sum for θ the groups count
/// by their `leverage`, whose mean is one half at that size.
pub(super) fn adaptive_constants(groups: usize, leverage: f64) -> Vec<Parameter> {
    let scaled = |(constant, weight): (Parameter, f64)| {
        let factor = 250.0 / (weight * groups as f64);
        Parameter {
            initial: constant.initial * factor,
            search: constant.search.map(|(low, high)| (low * factor, high * factor)),
            ..constant
        }
    };
    [(C_THRESHOLD, 2.0 * leverage), (C_MOMENTUM, 1.0), (C_CONCAVITY, 1.0)].map(scaled).to_vec()
}

/// (31) grows with the support, and momentum beyond 1 is unstable at any step. The guard caps it here.
pub(crate) const MOMENTUM_CAP: f32 = 0.8;

/// (32) gives 2θη = 2 / (cη × support size), which passes 1 on small supports, so it is capped here.
pub(crate) const CONCAVITY_CAP: f32 = 0.9;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Rule {
    /// γ = step / ‖S‖² and θ = γλ, as in the optimisation problem.
    Classical { lambda: Parameter, step: Parameter },
    /// γ, θ and β are themselves the parameters.
    PerLayer,
    /// θ, β and η follow each sample's residual and support: (29) to (32) of Zou et al.
    Adaptive,
}

/// γ, θ and β, each `[1, 1, 1, 1]`, or with one entry per sample or per layer on the first axis.
pub(crate) struct StepValues {
    /// Absent where it is 1.
    pub step: Option<Tensor<4>>,
    pub threshold: Tensor<4>,
    pub momentum: Option<Tensor<4>>,
}

impl Rule {
    pub fn classical(momentum: Momentum) -> Self {
        Self::Classical { lambda: LAMBDA, step: momentum.stable_step() }
    }
}

impl Momentum {
    /// γ‖S‖², held below where the iteration turns unstable along the strongest direction of S.
    pub fn stable_step(self) -> Parameter {
        RELATIVE_STEP.at_most(if self == Self::Nesterov { 4.0 / 3.0 } else { 1.99 })
    }

    /// β in the given layers.
    pub(super) fn weight(self, layer: &Layer) -> Option<Tensor<4>> {
        match self {
            Self::Off => None,
            Self::HeavyBall => Some(layer.get(&MOMENTUM)),
            Self::Nesterov => {
                let (factor, layers) = (layer.get(&MOMENTUM), layer.indices());
                let sequence = layers.clone().map(fista_momentum).collect();
                let sequence = tensor(sequence, [layers.len(), 1, 1, 1], &factor.device().without_autodiff());
                Some(factor * sequence)
            }
        }
    }
}

/// 0, then (tₖ − 1) / tₖ₊₁ with t₁ = 1 and tₖ₊₁ = (1 + √(1 + 4tₖ²)) / 2 (Beck and Teboulle).
fn fista_momentum(layer: usize) -> f32 {
    const TABULATED: usize = 4096;
    static SEQUENCE: LazyLock<Vec<f64>> = LazyLock::new(|| {
        let next = |t: &f64| Some((1.0 + (1.0 + 4.0 * t * t).sqrt()) / 2.0);
        std::iter::successors(Some(1.0), next).take(TABULATED).collect()
    });
    // Further on, each term exceeds the last by ½ + 1/(4k), to well within single precision.
    let beyond = |k: usize| (k - TABULATED) as f64 / 2.0 + (k as f64 / TABULATED as f64).ln() / 4.0;
    let t = |k: usize| SEQUENCE[k.min(TABULATED) - 1] + beyond(k.max(TABULATED));
    if layer == 0 { 0.0 } else { ((t(layer) - 1.0) / t(layer + 1)) as f32 }
}
