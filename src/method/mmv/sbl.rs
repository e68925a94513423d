//! T-SBL (Zhang and Rao, "Sparse Signal Recovery with Temporally Correlated Source Vectors Using
//! Sparse Bayesian Learning"), given each row's covariance and the noise variance.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::method::host::blocks::{self, Block};
use crate::method::host::gaussian::{self, Gaussian};
use crate::method::host::levels::Levels;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Covariances, Estimate, Problem};
use crate::tensor::Signals;

/// Two updates of γ with the same fixed points. With f = −∂(yᴴ Σ⁻¹ y)/∂γ and c = ∂ log det Σ/∂γ:
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Update {
    /// γ ← γ f / c, which takes tens of iterations.
    Mackay,
    /// γ ← γ + γ² (f − c) / M, the paper's (12), which takes hundreds.
    Em,
}

/// Maximises the evidence over a power γₙ for each row, whose prior is CN(0, γₙ Rₙ).
pub(super) struct Sbl {
    covariances: Arc<Covariances>,
    update: Update,
    /// Rows leave for good once their γ is below this share of the largest, or of 1 if that is less.
    prune: f64,
}

pub(super) struct State {
    /// The remaining rows of each sample, and their γ.
    remaining: Vec<(Vec<usize>, Vec<f64>)>,
    signal: Signals,
    levels: Levels,
}

impl Sbl {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let prune = setup.option("prune", 1e-3)?;
        ensure!((0.0..1.0).contains(&prune), "prune must be at least 0 and below 1");
        Ok(Self {
            covariances: gaussian::covariances(setup)?,
            update: setup.option("update", Update::Mackay)?,
            prune,
        })
    }
}

impl Iteration for Sbl {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let devices = problem.dimensions().devices;
        Ok(State {
            remaining: vec![((0..devices).collect(), vec![0.1; devices]); problem.samples()],
            signal: Signals::from_tensor(problem.zeros()),
            levels: Levels::new(problem)?,
        })
    }

    fn step(&self, problem: &Problem, mut state: State, _: &Layer) -> State {
        let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
        blocks::fill(&mut state.signal, |t, out| {
            let (rows, powers) = &state.remaining[t];
            if rows.is_empty() {
                return Ok(());
            }
            let (block, real) = (Block::whole(problem, &y, t)?, dimensions.parts == 1);
            let variance = state.levels.samples[t].variance;
            let model = Gaussian::new(&block, &self.covariances, rows, powers.clone(), variance, real);
            let (posterior, complexity) = model.with_complexity()?;
            block.store(&posterior.mean, rows, t, out);
            let update = |((power, fit), complexity): ((&f64, f64), f64)| match self.update {
                Update::Mackay => power * fit / complexity.max(1e-300),
                Update::Em => power + power * power * (fit - complexity) / dimensions.columns as f64,
            };
            let terms = powers.iter().zip(posterior.fit).zip(complexity);
            let powers: Vec<f64> = terms.map(update).collect();
            let floor = self.prune * powers.iter().copied().fold(0.0, f64::max).min(1.0);
            let kept = rows.iter().copied().zip(powers);
            state.remaining[t] = kept.filter(|&(_, power)| power > floor).unzip();
            Ok(())
        });
        state
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.levels.estimate(&state.signal)
    }
}
