//! VAMP whose prior is learned from the channels. `docs/methods/learned-priors.md` describes it.

mod axial;
mod covariance;
mod diagonal;
mod fallback;
mod fit;
mod full;
mod guard;
mod neural;
mod packing;

use burn::tensor::Tensor;
use serde_json::{Value, json};

use self::axial::Axial;
use self::fallback::Answer;
use self::guard::Guard;
use super::COHERENCE;
use super::adaptive::{Adaptive, FIRST_ACTIVITY, Setting};
use super::frame::{Frame, mix};
use super::fused::{self, Framed, Options};
use crate::Result;
use crate::error::ensure;
use crate::kernel::singular::{Components, Reached};
use crate::method::{Fit, Iteration, Method, Setup, unsuitable};
use crate::method::{Fused, Run};
use crate::parameter::Schedule;
use crate::parameter::{Layer, Parameter};
use crate::problem::{Estimate, Problem};

/// Beside the learned class of rows there are the two white ones of `vamp`, with these relative powers.
const LEVELS: [f64; 2] = [1.0, 0.1];

/// The first guess of the probabilities of a learned, a strong white and a weak white row.
const FIRST_SHARES: [f64; 3] = [0.95 * FIRST_ACTIVITY, 0.0485 * FIRST_ACTIVITY, 0.0015 * FIRST_ACTIVITY];

pub(super) fn methods() -> Vec<Method> {
    let finish = |method: Method, layers: usize, mut recipe: Value| {
        crate::settings::merge(&mut recipe, &json!({ "schedule": "end-to-end", "loss": "sample-log" }));
        let method = method.with_default("layers", layers).with_default("train", recipe);
        method.up_to_coherence(COHERENCE).self_checking().scale_free()
    };
    let short = json!({ "rates": [0.02], "steps": 20, "batch": 4, "validation": 32, "validate_every": 20 });
    let long = |module_rate: f64| {
        json!({
            "rates": [0.02, 0.006], "module_rate": module_rate, "steps": 50, "batch": 8,
            "validation": 64, "validate_every": 25,
        })
    };
    let full = Method::network(
        "lvamp-gmm",
        "Unrolled VAMP that learns the channels, as a mixture of Gaussians with full covariances",
        |setup| Informed::new(setup, full::Full::new),
    );
    let diagonal = Method::network(
        "lvamp-gmm-diag",
        "The cheap form of lvamp-gmm, whose covariances are diagonal in learned axes",
        |setup| Informed::new(setup, |setup| Axial::new(setup, diagonal::Diagonal::new)),
    );
    let neural = Method::network(
        "lvamp-net",
        "Unrolled VAMP that learns the channels, with a small neural denoiser",
        |setup| Informed::new(setup, |setup| Axial::new(setup, neural::Neural::new)),
    );
    vec![finish(full, 12, short), finish(diagonal, 16, long(1.0)), finish(neural, 16, long(0.05))]
}

/// What one layer makes of each sample, in the frame and the form's axes.
struct Output {
    answer: Answer,
    /// The denoiser's mean divergence, `[T, 1, 1, 1]`.
    divergence: Tensor<4>,
    /// The expected number of rows in the white classes, `[T, 1, 1, 1]`.
    white: Tensor<4>,
}

/// The messages and the denoiser of one form of the method.
trait Form: Send + Sync + 'static {
    /// What one layer hands to the next.
    type Memory;

    fn parameters(&self) -> Vec<Parameter>;

    /// The real form of the unitary matrix in whose coordinates it works, unless that is the identity.
    fn axes(&self, layer: &Layer) -> Option<Tensor<4>>;

    /// The learned class as the fused op takes it, if that can and no gradient is to reach it.
    fn components(&self, _layer: &Layer) -> Option<Components> {
        None
    }

    fn start(&self, problem: &Problem, setting: &Setting, layer: &Layer) -> Self::Memory;

    /// `pace`, `[T, 1, 1, 1]`, is the share of the layer's step that each sample takes.
    fn step(
        &self,
        problem: &Problem,
        setting: &Setting,
        memory: Self::Memory,
        pace: Tensor<4>,
        layer: &Layer,
    ) -> (Self::Memory, Output);
}

/// A [`Form`] under a [`Guard`], whose last layer hands the samples in doubt to `vamp`.
struct Informed<F> {
    form: F,
    blind: Adaptive,
    layers: usize,
}

struct State<F: Form> {
    setting: Setting,
    axes: Option<Tensor<4>>,
    /// Absent before the first layer, which brings the learned values.
    memory: Option<F::Memory>,
    guard: Guard,
    /// The result, once the last layer has run.
    result: Option<Estimate>,
}

impl<F: Form> Informed<F> {
    fn new(setup: &mut Setup, form: impl FnOnce(&mut Setup) -> Result<F>) -> Result<Self> {
        if setup.system.matrices_per_sample > 1 {
            return Err(unsuitable("one matrix S for all columns of a sample, since it mixes them"));
        }
        ensure!(
            setup.fit != Fit::None,
            "its prior comes from the training data, so fit cannot be \"none\"; \"search\" fits the prior alone"
        );
        ensure!(
            setup.option::<Option<f64>>("tolerance", None)?.is_none(),
            "its last layer decides whether to trust the prior, so it cannot stop early; drop `tolerance`"
        );
        // The blind run takes all its iterations.
        setup.depth_is_given = true;
        Ok(Self { blind: Adaptive::new(setup)?, form: form(setup)?, layers: setup.layers })
    }
}

impl<F: Form> State<F> {
    /// The layers that the guard has kept, in the problem's coordinates.
    fn answer(&self) -> Answer {
        let (frame, Answer { signal, probability, noise }) = (&self.setting.frame, self.guard.answer());
        let parts = signal.dims()[2] as f64;
        let signal = self.axes.iter().fold(signal, |signal, axes| mix(axes.clone().transpose(), signal));
        Answer { signal: frame.leave(signal), probability, noise: frame.energy(noise * parts) }
    }
}

impl<F: Form> Iteration for Informed<F> {
    type State = State<F>;

    fn parameters(&self) -> Vec<Parameter> {
        self.form.parameters()
    }

    fn start(&self, problem: &Problem) -> Result<State<F>> {
        let (frame, framed) = Frame::enter(problem, false)?;
        let setting = Setting::new(frame, &framed)?;
        Ok(State { guard: Guard::new(problem, &setting), setting, axes: None, memory: None, result: None })
    }

    fn step(&self, problem: &Problem, mut state: State<F>, layer: &Layer) -> State<F> {
        let memory = state.memory.take().unwrap_or_else(|| {
            state.axes = self.form.axes(layer);
            if let Some(axes) = state.axes.clone() {
                state.setting.basis.measurements = mix(axes, state.setting.basis.measurements.clone());
            }
            self.form.start(problem, &state.setting, layer)
        });
        let (memory, output) = self.form.step(problem, &state.setting, memory, state.guard.pace(), layer);
        state.memory = Some(memory);
        state.guard.offer(&state.setting, output);
        if layer.index() + 1 == self.layers {
            let verdicts = state.guard.verdicts();
            state.result = Some(fallback::resolve(&self.blind, problem, state.answer(), &verdicts));
        }
        state
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        let components = self.form.components(&schedule.layer(0))?;
        let table = Some(fused::table(&self.parameters(), schedule)).filter(|table| !table.is_autodiff())?;
        let framed = Framed::new(problem, self.blind.set, false)?.turned(self.form.axes(&schedule.layer(0))?);
        let (reached, iterations) =
            framed.run(table, run, Options { components: Some(&components), ..Options::default() });
        let estimate = |(reached, &depth): (Reached, &usize)| {
            let verdicts = reached.verdicts.clone();
            let Estimate { signal, score, noise_var, .. } = framed.estimate(reached);
            let answer = Answer { signal, probability: score?, noise: noise_var? };
            // A cancelled run has left samples unsolved.
            let is_whole = depth == self.layers && !run.watcher.is_cancelled();
            Some(if is_whole {
                fallback::resolve(&self.blind, problem, answer, &verdicts)
            } else {
                answer.into_estimate()
            })
        };
        Some(Fused {
            estimates: reached.into_iter().zip(&run.depths).map(estimate).collect::<Option<_>>()?,
            iterations,
        })
    }

    fn estimate(&self, state: &State<F>) -> Estimate {
        state.result.clone().unwrap_or_else(|| state.answer().into_estimate())
    }
}
