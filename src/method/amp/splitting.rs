//! Douglas-Rachford splitting for a penalty under the constraint Y = S X.

use std::sync::Arc;

use burn::tensor::Tensor;

use crate::Result;
use crate::method::Iteration;
use crate::parameter::{Layer, Parameter};
use crate::penalty::Penalty;
use crate::problem::{Estimate, Operator, Problem};
use crate::tensor::{Matrix, linalg};

/// λ. The iteration converges below 2.
const RELAXATION: Parameter = Parameter::positive("relaxation", 1.5);

/// X = prox_θ(V), V ← V + λ (Π(2X − V) − X), where Π(U) = U + S†(Y − S U) projects onto the
/// solutions of Y = S X (Lions and Mercier). X tends to the one with the least penalty.
pub(super) struct DouglasRachford {
    pub penalty: Box<dyn Penalty>,
    /// θ, which changes the speed and not the limit.
    pub threshold: Parameter,
}

pub(super) struct State {
    /// S†, unless the operator solves by itself.
    inverse: Option<Operator>,
    /// The shift at which it then stands in for S†.
    shift: Tensor<4>,
    /// V.
    governing: Tensor<4>,
    signal: Tensor<4>,
}

/// S†, through the smaller of the two Gram matrices.
fn pseudo_inverse(s: &Matrix) -> Result<Arc<Matrix>> {
    s.derived("pseudo_inverse", || {
        let plain = s.to_mat();
        let adjoint = linalg::adjoint(&plain);
        let inverse = if s.rows() <= s.columns() {
            let gram = linalg::product(&plain, &adjoint);
            linalg::adjoint(&linalg::solve_positive(gram, &plain)?)
        } else {
            linalg::solve_positive(linalg::product(&adjoint, &plain), &adjoint)?
        };
        Ok(Matrix::from_mat(&inverse, s.is_complex()))
    })
}

fn inverse_of(problem: &Problem) -> Result<Operator> {
    if let Some(shared) = &problem.system.matrix {
        return Ok(Operator::shared(&pseudo_inverse(shared)?));
    }
    let each = problem.system.matrices_per_sample;
    let own = |at| {
        let matrix = problem.operator().explicit(at / each, at % each)?;
        let inverse = pseudo_inverse(matrix)?;
        Ok(Matrix::from_mat(&inverse.to_mat(), inverse.is_complex()))
    };
    let inverses = (0..problem.samples() * each).map(own);
    Ok(Operator::varying(inverses.collect::<Result<_>>()?, each))
}

impl Iteration for DouglasRachford {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        [vec![self.threshold, RELAXATION], self.penalty.parameters()].concat()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let inverse = problem.system.is_explicit().then(|| inverse_of(problem)).transpose()?;
        let shift = Tensor::full([1; 4], 1e-6, &problem.device());
        Ok(State { inverse, shift, governing: problem.zeros(), signal: problem.zeros() })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let reflected = state.signal.clone() * 2.0 - state.governing.clone();
        let residual = problem.residual(reflected.clone());
        let projected = match &state.inverse {
            Some(inverse) => inverse.apply(residual) + reflected,
            None => problem.operator().solve(residual, state.shift.clone()) + reflected,
        };
        let governing = (projected - state.signal) * layer.get(&RELAXATION) + state.governing;
        let threshold = layer.get(&self.threshold);
        State {
            signal: self.penalty.prox(governing.clone(), threshold, layer),
            inverse: state.inverse,
            shift: state.shift,
            governing,
        }
    }

    fn estimate(&self, state: &State) -> Estimate {
        Estimate::new(state.signal.clone())
    }
}
