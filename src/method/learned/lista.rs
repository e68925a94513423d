//! LISTA, whose layers learn whole matrices.

use std::sync::Arc;

use burn::tensor::Tensor;

use crate::Result;
use crate::method::proximal::guard::{self, LONG_REACH, Move};
use crate::method::proximal::{STEP, THRESHOLD, Weights};
use crate::method::{Iteration, NamedMatrix, Setup};
use crate::parameter::{Layer, Parameter};
use crate::penalty::Penalty;
use crate::problem::{Estimate, Problem};
use crate::tensor::{Matrix, linalg};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Coupling {
    /// G is learned apart from B (Gregor and LeCun).
    Free,
    /// G = B S (Chen, Liu, Wang and Yin).
    Coupled,
}

/// X ← prox_θ(X + γ (B Y − G X)), with γ, θ and the matrices learned in every layer.
///
/// The papers fold γ into the matrices and start from B = Sᴴ. Keeping γ apart and starting from the
/// analytic weights spans the same networks, and spares the matrices most of their training.
pub(super) struct Lista {
    penalty: Box<dyn Penalty>,
    /// The initial B and, unless it is coupled, G.
    matrices: Vec<NamedMatrix>,
    guarded: bool,
    parameters: Vec<Parameter>,
}

impl Lista {
    pub fn new(setup: &mut Setup, coupling: Coupling, penalty: impl Penalty) -> Result<Self> {
        let (s, weights) = (setup.matrix()?, setup.option("weights", Weights::Analytic)?);
        let guarded = guard::wanted(setup)?;
        let (_, b) = weights.regularised(s, weights.ridge(setup)?)?;
        let mut matrices = vec![("B".into(), b.clone())];
        if coupling == Coupling::Free {
            let bytes = 64.0 * (s.columns() as f64).powi(2) * setup.layers as f64;
            crate::io::check_memory(bytes, "learning an N×N matrix in every layer")?;
            let product = linalg::product(&b.to_mat(), &s.to_mat());
            matrices.push(("G".into(), Arc::new(Matrix::from_mat(&product, s.is_complex()))));
        }
        let step = match weights {
            Weights::Adjoint => s.norm_squared()?.recip(),
            _ => 1.0,
        };
        let threshold = 0.4 * step * (setup.dimensions().columns as f64).sqrt();
        let mut parameters =
            vec![guard::bounded(STEP.starting_at(step), guarded), THRESHOLD.starting_at(threshold)];
        parameters.extend(guarded.then_some(LONG_REACH));
        Ok(Self { penalty: Box::new(penalty), matrices, guarded, parameters })
    }
}

impl Iteration for Lista {
    type State = Tensor<4>;

    fn parameters(&self) -> Vec<Parameter> {
        self.parameters.clone()
    }

    fn start(&self, problem: &Problem) -> Result<Tensor<4>> {
        Ok(problem.zeros())
    }

    fn step(&self, problem: &Problem, x: Tensor<4>, layer: &Layer) -> Tensor<4> {
        let update = match self.matrices.len() {
            1 => layer.multiply(0, problem.residual(x.clone())),
            _ => layer.multiply(0, problem.measurements()) - layer.multiply(1, x.clone()),
        };
        let next =
            self.penalty.prox(update.clone() * layer.get(&STEP) + x.clone(), layer.get(&THRESHOLD), layer);
        if !self.guarded {
            return next;
        }
        let moved = next.clone() - x.clone();
        let image = match self.matrices.len() {
            1 => layer.multiply(0, problem.operator().apply(moved)),
            _ => layer.multiply(1, moved),
        };
        Move { from: x, to: next, update, image }.guarded(Some(layer.get(&STEP)), layer.get(&LONG_REACH)).0
    }

    fn estimate(&self, x: &Tensor<4>) -> Estimate {
        Estimate::new(x.clone())
    }

    fn learned_matrices(&self) -> Vec<NamedMatrix> {
        self.matrices.clone()
    }
}
