//! The joint MMSE estimate of rows with known covariances: (39) of Djelouat et al.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::constants::Variant;
use super::rows::{self, RowAdmm};
use crate::Result;
use crate::error::ensure;
use crate::method::host::blocks::{self, Block};
use crate::method::host::gaussian::{Gaussian, covariances};
use crate::method::host::levels::Levels;
use crate::method::{Iteration, Oracle, Setup, refit};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Batch, Covariances, Estimate, Problem};
use crate::tensor::{Signals, host, row_energy, tensor};

/// The joint MMSE estimate of the rows that `active`, `[T, N]`, flags.
fn on_support(problem: &Problem, covariances: &Covariances, variances: &[f64], active: &[bool]) -> Signals {
    let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
    let mut signal = Signals::zeros(dimensions.signal(problem.samples()));
    blocks::fill(&mut signal, |t, out| {
        let rows = refit::support(&active[t * dimensions.devices..][..dimensions.devices]);
        if !rows.is_empty() {
            let (block, real) = (Block::whole(problem, &y, t)?, dimensions.parts == 1);
            let powers = vec![1.0; rows.len()];
            let model = Gaussian::new(&block, covariances, &rows, powers, variances[t], real);
            block.store(&model.mean()?, &rows, t, out);
        }
        Ok(())
    });
    signal
}

/// MAP-ADMM, whose last iteration ends with the joint MMSE estimate of the detected rows.
pub(super) struct Refitted {
    detector: RowAdmm,
    covariances: Arc<Covariances>,
    threshold: f32,
    layers: usize,
}

impl Refitted {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        crate::error::ensure!(
            !crate::method::constraints::nonnegative(setup)?,
            "its last step would undo nonnegative; use `map-admm`"
        );
        ensure!(
            setup.option::<Option<f64>>("tolerance", None)?.is_none(),
            "the MMSE step follows the last iteration, so set `iterations` and not `tolerance`"
        );
        Ok(Self {
            detector: RowAdmm::new(setup, Variant::Map)?,
            covariances: covariances(setup)?,
            threshold: setup.option("detection_threshold", 0.0f64)? as f32,
            layers: setup.layers,
        })
    }
}

impl Iteration for Refitted {
    type State = (rows::State, Option<Estimate>);

    fn parameters(&self) -> Vec<Parameter> {
        self.detector.parameters()
    }

    fn start(&self, problem: &Problem) -> Result<Self::State> {
        Ok((self.detector.start(problem)?, None))
    }

    fn step(&self, problem: &Problem, (state, _): Self::State, layer: &Layer) -> Self::State {
        let state = self.detector.step(problem, state, layer);
        let last = (layer.index() + 1 == self.layers).then(|| self.detector.estimate(&state));
        let refitted = last.and_then(|estimate| estimate.score).map(|scores| {
            let above = |score| score > self.threshold;
            let active: Vec<bool> = host(scores.clone()).into_iter().map(above).collect();
            let variances: Vec<f64> = state.levels.samples.iter().map(|l| l.variance).collect();
            let signal = on_support(problem, &self.covariances, &variances, &active);
            let signal = signal.to_tensor(&problem.device());
            let kept = row_energy(signal.clone()).sign();
            Estimate::new(signal).with_score(scores * kept)
        });
        (state, refitted)
    }

    fn estimate(&self, (state, refitted): &Self::State) -> Estimate {
        (refitted.clone()).unwrap_or_else(|| self.detector.estimate(state))
    }
}

/// Which covariances the oracle uses where the receiver's are estimates.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Knowledge {
    Exact,
    Estimated,
}

/// The joint MMSE estimate on the true support.
pub(super) struct JointOracle {
    covariances: Arc<Covariances>,
    knowledge: Knowledge,
}

impl JointOracle {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        Ok(Self {
            covariances: covariances(setup)?,
            knowledge: setup.option("covariances", Knowledge::Exact)?,
        })
    }
}

impl Oracle for JointOracle {
    fn estimate(&self, Batch { problem, truth }: &Batch) -> Result<Estimate> {
        let exact = truth.covariances.as_deref().filter(|_| self.knowledge == Knowledge::Exact);
        let active: Vec<bool> = (0..problem.samples()).flat_map(|t| truth.active(t)).collect();
        let levels = Levels::new(problem)?.samples;
        let variances: Vec<f64> = levels.iter().map(|level| level.variance).collect();
        let signal = on_support(problem, exact.unwrap_or(&self.covariances), &variances, &active);
        let (device, flags) = (problem.device(), active.into_iter().map(f32::from).collect());
        let flags = tensor(flags, [signal.samples(), 1, 1, signal.rows()], &device);
        Ok(Estimate::new(signal.to_tensor(&device)).with_probability(flags))
    }
}
