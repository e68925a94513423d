//! A proximal-gradient model reduced to the numbers that another program needs to run it.

use std::sync::Arc;

use crate::Result;
use crate::kernel::unrolled::Coefficients;
use crate::method::proximal::{Momentum, ProximalGradient, Rule};
use crate::method::{Constraints, Solver};
use crate::model::Model;
use crate::penalty::Grouping;
use crate::tensor::Matrix;

pub(super) struct Shrinkage {
    /// S, with unit-norm columns.
    pub sensing: Arc<Matrix>,
    /// B: one for all layers, or one for each.
    pub weights: Vec<Arc<Matrix>>,
    /// With θ in normalised units.
    pub layers: Vec<Coefficients>,
    /// diag(S†S), under the adaptive rule.
    pub leverage: Option<Vec<f32>>,
    pub parts_apart: bool,
    pub nesterov: bool,
    pub guarded: bool,
    pub constraints: Constraints,
    /// The most that the adaptive rule's β can be.
    pub momentum_cap: f32,
}

impl Shrinkage {
    /// `None` unless the model is group shrinkage on one matrix, for a fixed number of layers.
    pub fn of(model: &Model, solver: &Solver) -> Result<Option<Self>> {
        let iteration =
            solver.iteration::<ProximalGradient>().filter(|_| !solver.refit && solver.tolerance.is_none());
        let (Some(iteration), Some(sensing)) = (iteration, &model.system.matrix) else {
            return Ok(None);
        };
        let (Some(layers), Some((grouping, _))) =
            (iteration.host_table(solver, sensing)?, iteration.shrinkage())
        else {
            return Ok(None);
        };
        if iteration.learned.len() > 1 {
            return Ok(None);
        }
        let design = iteration.design;
        let adaptive = design.rule == Rule::Adaptive;
        Ok(Some(Self {
            weights: match iteration.learned[..] {
                [] => vec![iteration.fixed_weights(sensing)?],
                _ => solver.network.learned(0).into_iter().map(Arc::new).collect(),
            },
            sensing: sensing.clone(),
            layers,
            leverage: adaptive.then(|| iteration.leverage.clone()),
            parts_apart: grouping == Grouping::Part,
            guarded: iteration.guarded,
            constraints: iteration.constraints.clone(),
            momentum_cap: iteration.momentum_cap(),
            nesterov: design.momentum == Momentum::Nesterov,
        }))
    }
}
