//! F-ADM: the linearised ADMM of Lu, Long and Lv, "A Fast Algorithm for Recovery of Jointly Sparse
//! Vectors Based on the Alternating Direction Methods".

use burn::tensor::Tensor;

use crate::Result;
use crate::method::constraints::Constraints;
use crate::method::host::levels::{Constant, LAMBDA, Levels};
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::penalty::{GroupLasso, Penalty};
use crate::problem::{Estimate, Problem};
use crate::tensor::row_energy;

/// λ/ν.
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 0.6).searched(0.25, 1.2);
/// θ/s, where θ = τ/β is the threshold.
const C_THRESHOLD: Parameter = Parameter::positive("c_threshold", 0.19).searched(0.05, 0.5);
/// τ‖S‖² and γ. The iteration converges while their sum is below 2.
const STEP: Parameter = Parameter::positive("step", 0.99);
const DUAL_STEP: Parameter = Parameter::positive("dual_step", 1.0);

/// Minimises λ Σ‖xₙ‖ + ½‖E‖² subject to S X + E = Y, with a gradient step in place of the exact
/// X-update. With V the scaled multiplier,
///
/// ```text
/// E ← λβ / (1 + λβ) · (V + Y − S X)
/// X ← shrink(X + τ Sᴴ (V + Y − S X − E), τ/β)
/// V ← V + γ (Y − S X − E)
/// ```
pub(super) struct Linearised {
    lambda: Constant,
    constraints: Constraints,
}

pub(super) struct State {
    signal: Tensor<4>,
    /// Y − S X.
    residual: Tensor<4>,
    dual: Tensor<4>,
    norm_squared: Tensor<4>,
    levels: Levels,
}

impl Linearised {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        setup.require_spectrum()?;
        Ok(Self {
            lambda: Constant::choose(setup, C_LAMBDA, LAMBDA)?,
            constraints: Constraints::read(setup)?,
        })
    }
}

impl Iteration for Linearised {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![self.lambda.parameter, C_THRESHOLD, STEP, DUAL_STEP]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        Ok(State {
            signal: problem.zeros(),
            residual: problem.measurements(),
            dual: problem.measurements().zeros_like(),
            norm_squared: problem.operator().norm_squared(&problem.device())?,
            levels: Levels::new(problem)?,
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let step = layer.get(&STEP) / state.norm_squared.clone();
        let threshold = layer.get(&C_THRESHOLD) * state.levels.signal.clone();
        let lambda = self.lambda.get(layer, state.levels.noise.clone());
        let stiffness = lambda * step.clone() / threshold.clone();
        let total = state.dual.clone() + state.residual;
        let gap = total.clone() / (stiffness + 1.0);
        let moved = problem.operator().adjoint(gap.clone() * step) + state.signal;
        let signal = GroupLasso::default().prox(
            self.constraints.project(moved),
            self.constraints.weigh(threshold),
            layer,
        );
        let residual = problem.residual(signal.clone());
        State {
            dual: (residual.clone() - total + gap) * layer.get(&DUAL_STEP) + state.dual,
            signal,
            residual,
            ..state
        }
    }

    fn estimate(&self, state: &State) -> Estimate {
        let norms = row_energy(state.signal.clone()).sqrt();
        state.levels.scored(state.signal.clone(), norms)
    }
}
