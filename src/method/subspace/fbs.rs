//! Forward-backward splitting: proximal gradient on measurements divided by the noise level.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::method::iteration::Fused;
use crate::method::proximal::{Design, Momentum, ProximalGradient, Rule, Weights};
use crate::method::{Iteration, Run, Setup};
use crate::parameter::{Layer, Parameter, Schedule};
use crate::penalty::GroupLasso;
use crate::problem::antenna::Sketched;
use crate::problem::{Estimate, Problem};
use crate::tensor::sample_energy;

/// The weight of ‖W‖₂,₁ in units of σ√T. At 1, (7) is the approximate maximum-likelihood estimator.
const LAMBDA: Parameter = Parameter::positive("lambda", 1.0).searched(0.5, 8.0);

/// The noise is taken to be no further than this below the measurements. Without a floor the
/// penalty would vanish with the noise, and with it the sparsity and the scale of the profile.
pub(super) const MAX_SNR_DB: f64 = 30.0;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Transform {
    /// Wherever the array is a lattice and the runtime allows fused ops.
    Fft,
    Dense,
}

/// Minimises ½‖Y − S W‖² + λ σ√T ‖W‖₂,₁, which is (7), by Algorithm 1 or Algorithm 2.
///
/// The steps are those of [`ProximalGradient`]. This type only divides each sample by σ√T before
/// them and multiplies after, so that the same parameters serve every SNR and window length.
pub(super) struct Fbs {
    inner: ProximalGradient,
    fft: bool,
    /// χ of Algorithm 1, unless it is 1.
    relaxation: Option<f64>,
    pub max_snr_db: f64,
}

pub(super) struct State {
    /// With the measurements divided by `unit`.
    problem: Problem,
    /// σ√T, `[samples, 1, 1, 1]`.
    unit: Tensor<4>,
    inner: <ProximalGradient as Iteration>::State,
}

impl Fbs {
    pub fn new(setup: &mut Setup, momentum: Momentum) -> Result<Self> {
        setup.require_noise()?;
        let transform = setup.option("transform", Transform::Fft)?;
        let max_snr_db = setup.option("max_snr_db", MAX_SNR_DB)?;
        ensure!((0.0..=120.0).contains(&max_snr_db), "max_snr_db must lie between 0 and 120");
        let relaxation = match momentum {
            Momentum::Off => setup.option("relaxation", 1.0)?,
            _ => 1.0,
        };
        ensure!(relaxation > 0.0 && relaxation <= 1.0, "relaxation must be above 0 and at most 1");
        let design = Design {
            rule: Rule::Classical { lambda: LAMBDA, step: momentum.stable_step() },
            weights: Weights::Adjoint,
            momentum,
        };
        Ok(Self {
            inner: ProximalGradient::new(setup, design, GroupLasso::default())?,
            fft: transform == Transform::Fft && setup.runtime.is_fused(),
            relaxation: Some(relaxation).filter(|&share| share < 1.0),
            max_snr_db,
        })
    }

    /// The problem that the inner iteration solves, and σ√T.
    fn whiten(&self, problem: &Problem) -> (Problem, Tensor<4>) {
        let [_, snapshots, _, outputs] = problem.measurements.dims();
        let share = 10f64.powf(-self.max_snr_db / 10.0) / (snapshots * outputs) as f64;
        let floor = (sample_energy(problem.measurements()) * share).clamp_min(1e-30);
        let noise_var = problem.noise_var().into_iter().fold(floor, Tensor::max_pair);
        let unit = (noise_var * snapshots as f64).sqrt();
        let operator = match Sketched::of(problem) {
            Ok(sketched) if self.fft => sketched.with_fft().into_operator(),
            _ => problem.operator.clone(),
        };
        let whitened = Problem {
            system: problem.system.clone(),
            measurements: problem.measurements() / unit.clone(),
            noise_var: None,
            operator,
        };
        (whitened, unit)
    }

    /// The first `iterations` steps of the schedule, from `signal` in place of zero.
    pub fn refine(
        &self,
        problem: &Problem,
        signal: Tensor<4>,
        schedule: &Schedule,
        iterations: usize,
    ) -> Result<Tensor<4>> {
        let mut state = self.start(problem)?;
        state.inner = ProximalGradient::moved_to(state.inner, signal / state.unit.clone());
        for index in 0..iterations {
            state = self.step(problem, state, &schedule.layer(index.min(schedule.layers() - 1)));
        }
        Ok(self.estimate(&state).signal)
    }
}

impl Iteration for Fbs {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        self.inner.parameters()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let (problem, unit) = self.whiten(problem);
        let inner = self.inner.start(&problem)?;
        Ok(State { problem, unit, inner })
    }

    fn step(&self, _: &Problem, state: State, layer: &Layer) -> State {
        let signal = |inner: &_| self.inner.estimate(inner).signal;
        let before = self.relaxation.map(|share| (share, signal(&state.inner)));
        let mut inner = self.inner.step(&state.problem, state.inner, layer);
        if let Some((share, before)) = before {
            let blend = signal(&inner) * share + before * (1.0 - share);
            inner = ProximalGradient::moved_to(inner, blend);
        }
        State { inner, ..state }
    }

    fn estimate(&self, state: &State) -> Estimate {
        Estimate::new(self.inner.estimate(&state.inner).signal * state.unit.clone())
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        if self.relaxation.is_some() || problem.operator.matrix(0, 0).is_none() {
            return None;
        }
        let (problem, unit) = self.whiten(problem);
        let mut fused = self.inner.fused(&problem, schedule, run)?;
        for estimate in &mut fused.estimates {
            estimate.signal = estimate.signal.clone() * unit.clone();
            estimate.misfit = estimate.misfit.take().map(|misfit| misfit * unit.clone().square());
        }
        Some(fused)
    }
}
