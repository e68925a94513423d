//! The one step that defines a method, and the loop that serves every method.

use std::any::Any;
use std::sync::Arc;

use burn::tensor::Tensor;

use crate::Result;
use crate::kernel::unrolled::has_settled;
use crate::observer::Watcher;
use crate::parameter::{Layer, Parameter, Schedule};
use crate::problem::{Estimate, Problem};
use crate::tensor::{Matrix, host, sample_energy};

/// One step of a recovery algorithm on Burn tensors. Looping, stopping, tracing and training are
/// supplied from outside, so the same step is a classical solver and an unrolled network.
///
/// ```
/// use proxfold::burn::tensor::Tensor;
/// use proxfold::{Estimate, Iteration, Layer, Method, Parameter, Problem, Result};
///
/// const STEP: Parameter = Parameter::positive("step", 0.1);
///
/// /// X ← X + γ Sᴴ(Y − S X).
/// struct Landweber;
///
/// impl Iteration for Landweber {
///     type State = Tensor<4>;
///
///     fn parameters(&self) -> Vec<Parameter> {
///         vec![STEP]
///     }
///     fn start(&self, problem: &Problem) -> Result<Tensor<4>> {
///         Ok(problem.zeros())
///     }
///     fn step(&self, problem: &Problem, x: Tensor<4>, layer: &Layer) -> Tensor<4> {
///         x.clone() + problem.operator().adjoint(problem.residual(x)) * layer.get(&STEP)
///     }
///     fn estimate(&self, x: &Tensor<4>) -> Estimate {
///         Estimate::new(x.clone())
///     }
/// }
///
/// let method = Method::network("landweber", "Gradient descent with learned steps", |_| Ok(Landweber));
/// ```
pub trait Iteration: Send + Sync + 'static {
    /// What one step hands to the next.
    type State;

    /// The scalars that `step` reads from its layer.
    fn parameters(&self) -> Vec<Parameter>;

    /// The state before the first step.
    fn start(&self, problem: &Problem) -> Result<Self::State>;

    /// One layer, or one iteration.
    fn step(&self, problem: &Problem, state: Self::State, layer: &Layer) -> Self::State;

    /// The estimate that a state stands for.
    fn estimate(&self, state: &Self::State) -> Estimate;

    /// Fixed matrices obtained through `Matrix::derived`, which models store and export.
    #[doc(hidden)]
    fn derived_matrices(&self) -> Vec<NamedMatrix> {
        Vec::new()
    }

    /// The whole run as one fused op, where the iteration has one.
    #[doc(hidden)]
    fn fused(&self, _problem: &Problem, _schedule: &Schedule, _run: &Run) -> Option<Fused> {
        None
    }

    /// The NMSE, as a ratio, that theory predicts after each layer.
    #[doc(hidden)]
    fn predicted(&self, _problem: &Problem, _schedule: &Schedule) -> Option<Vec<f64>> {
        None
    }
}

pub type NamedMatrix = (std::borrow::Cow<'static, str>, Arc<Matrix>);

/// What a run is to report and when it may stop.
#[derive(Debug, Clone)]
pub struct Run {
    /// The ascending depths at which the estimate is wanted. The last is the full depth.
    pub(crate) depths: Vec<usize>,
    /// A sample is finished once a step changes its estimate by less than this, relatively.
    pub(crate) tolerance: Option<f32>,
    /// Whether the estimates become solutions, which need their misfit. Those that only feed a loss do not.
    pub(crate) is_solving: bool,
    pub(crate) watcher: Watcher,
}

/// The result of a fused run.
pub struct Fused {
    /// X at each of the run's depths.
    pub(crate) estimates: Vec<Estimate>,
    pub(crate) iterations: Vec<u32>,
}

/// An [`Iteration`] with its state type hidden.
pub(crate) trait Algorithm: Send + Sync {
    /// Hands `visit` the estimate at each depth of the run, and returns each sample's iterations.
    fn run(
        &self,
        problem: &Problem,
        schedule: &Schedule,
        run: &Run,
        visit: &mut dyn FnMut(Estimate),
    ) -> Result<Vec<u32>>;
    fn declared(&self) -> Vec<Parameter>;
    fn derived(&self) -> Vec<NamedMatrix>;
    fn prediction(&self, problem: &Problem, schedule: &Schedule) -> Option<Vec<f64>>;
    fn as_any(&self) -> &dyn Any;
}

impl<I: Iteration> Algorithm for I {
    fn run(
        &self,
        problem: &Problem,
        schedule: &Schedule,
        run: &Run,
        visit: &mut dyn FnMut(Estimate),
    ) -> Result<Vec<u32>> {
        run.watcher.check()?;
        let is_constant = !problem.operator().is_tracked();
        if let Some(fused) = is_constant.then(|| self.fused(problem, schedule, run)).flatten() {
            // A fused op that is cancelled leaves samples unsolved.
            run.watcher.check()?;
            fused.estimates.into_iter().for_each(visit);
            return Ok(fused.iterations);
        }
        let mut state = self.start(problem)?;
        let mut stopping = run.tolerance.map(|tolerance| Stopping::new(tolerance, problem.samples()));
        for index in 0..schedule.layers() {
            if stopping.as_ref().is_none_or(|stopping| stopping.running.contains(&true)) {
                run.watcher.check()?;
                state = self.step(problem, state, &schedule.layer(index));
                if let Some(stopping) = &mut stopping {
                    stopping.observe(self.estimate(&state));
                }
            }
            if run.depths.contains(&(index + 1)) {
                let held = stopping.as_ref().and_then(|stopping| stopping.latest.clone());
                visit(held.unwrap_or_else(|| self.estimate(&state)));
            }
        }
        Ok(stopping.map_or_else(|| vec![schedule.layers() as u32; problem.samples()], |s| s.iterations))
    }

    fn declared(&self) -> Vec<Parameter> {
        self.parameters()
    }

    fn derived(&self) -> Vec<NamedMatrix> {
        self.derived_matrices()
    }

    fn prediction(&self, problem: &Problem, schedule: &Schedule) -> Option<Vec<f64>> {
        self.predicted(problem, schedule)
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}

/// Holds each sample at the estimate where it settled, so that no sample's result depends on the
/// others in its batch. Iterations often begin at zero, so that counts as settled only after many of them.
struct Stopping {
    tolerance: f32,
    running: Vec<bool>,
    iterations: Vec<u32>,
    latest: Option<Estimate>,
}

impl Stopping {
    fn new(tolerance: f32, samples: usize) -> Self {
        Self { tolerance, running: vec![true; samples], iterations: vec![0; samples], latest: None }
    }

    fn observe(&mut self, mut estimate: Estimate) {
        self.iterations.iter_mut().zip(&self.running).for_each(|(count, &on)| *count += u32::from(on));
        if let Some(last) = self.latest.take() {
            if self.running.contains(&false) {
                let flags = self.running.iter().map(|&on| f32::from(on)).collect();
                let settled =
                    crate::tensor::tensor(flags, [self.running.len(), 1, 1, 1], &last.signal.device())
                        .equal_scalar(0.0);
                let hold =
                    |new: Tensor<4>, old: Tensor<4>| new.mask_where(settled.clone().expand(old.dims()), old);
                estimate.signal = hold(estimate.signal, last.signal.clone());
                estimate.score = estimate.score.zip(last.score).map(|(new, old)| hold(new, old));
                estimate.noise_var = estimate.noise_var.zip(last.noise_var).map(|(new, old)| hold(new, old));
                estimate.settled = estimate.settled.zip(last.settled).map(|(new, old)| hold(new, old));
                estimate.misfit = estimate.misfit.zip(last.misfit).map(|(new, old)| hold(new, old));
            }
            let changes = host(sample_energy(estimate.signal.clone() - last.signal));
            let sizes = host(sample_energy(estimate.signal.clone()));
            let steps = self.running.iter_mut().zip(&self.iterations);
            for (((running, &done), change), size) in steps.zip(changes).zip(sizes) {
                *running &= !has_settled(self.tolerance, done as usize, change, size);
            }
        }
        self.latest = Some(estimate);
    }
}
