//! VAMP that finds the activity, the powers and the noise of each sample by itself.

use burn::tensor::{Bool, Tensor};

use super::frame::Frame;
use super::fused::{self, Framed, Options};
use super::{DAMPING, FLOOR};
use crate::Result;
use crate::error::ensure;
use crate::kernel::InstructionSet;
use crate::method::basis::{Basis, Residual};
use crate::method::{Fit, Fused, Iteration, Run, Setup};
use crate::parameter::{Layer, Network, Parameter, Schedule};
use crate::penalty::statistical::{Mixture, Observation};
use crate::problem::{Estimate, Problem};
use crate::tensor::{host, sample_energy, tensor};

/// A factor on the noise variance that the linear step assumes.
pub(super) const RIDGE: Parameter = Parameter::positive("ridge", 1.0);
/// A factor on the variance that the denoiser assumes.
pub(super) const CAUTION: Parameter = Parameter::positive("caution", 1.0);
/// A factor on the prior odds that a row is active.
pub(super) const ODDS: Parameter = Parameter::positive("odds", 1.0);
/// A factor on the divergence α.
pub(super) const ONSAGER: Parameter = Parameter::positive("onsager", 1.0);

/// The first guesses of the activity, and of the noise as a share of the power of Y.
pub(super) const FIRST_ACTIVITY: f64 = 0.15;
pub(super) const FIRST_NOISE: f64 = 0.01;

/// A run whose last check is within this factor of its best has not wandered off.
pub(super) const STEADY: f64 = 1.5;

/// The default of `settle`, for a solver whose iterations are not given.
const SETTLE: f64 = 3e-3;

/// With fewer rows of Y than this for each column, the principal axes follow the noise.
const ROWS_PER_AXIS: usize = 10;

/// The iteration of [`Vamp`](super::Vamp) with a [`Mixture`] prior, in each sample's
/// own [`Frame`], with a variance and a power for each column. Each step
///
/// 1. refits the noise variance to the residual of the message Z,
/// 2. takes the linear MMSE step from Z to R,
/// 3. refits the prior to R, and denoises R to X,
/// 4. moves Z towards (X − α R) / (1 − α), and
/// 5. keeps X if it passes the residual check, and fits Y better than zero does.
///
/// The check is generalised cross-validation, ‖Y − S X‖² / (1 − α N / L)². Without the divisor it
/// would favour estimates that fit the noise.
pub(crate) struct Adaptive {
    rotate: bool,
    /// A sample stops once a step changes X by less than this share of its expected squared error.
    settle: Option<f32>,
    pub(super) set: Option<InstructionSet>,
    /// Whether the fused op also finds the peak of Sᴴ (Y − S X̂).
    peaks: bool,
}

/// What stays fixed during a run.
pub(super) struct Setting {
    pub frame: Frame,
    pub basis: Basis,
    /// The energy of Y outside the range of S, `[T, 1, 1, 1]`.
    pub unexplained: Tensor<4>,
    /// ‖Y‖².
    pub energy: Tensor<4>,
}

/// A guess of X whose errors are independent of what the linear step will add.
struct Message {
    /// Z; absent while it is zero.
    signal: Option<Tensor<4>>,
    /// Uᴴ (Y − S Z).
    residual: Tensor<4>,
    /// The variance of each column's errors, `[T, M, 1, 1]`.
    variance: Tensor<4>,
}

/// One layer's estimate in the frame, with its residual check, `[T, 1, 1, 1]`.
struct Candidate {
    signal: Tensor<4>,
    probability: Tensor<4>,
    check: Tensor<4>,
    /// σ² of one real number.
    noise: Tensor<4>,
}

pub(crate) struct State {
    setting: Setting,
    message: Message,
    prior: Mixture,
    /// σ² of one real number, `[T, 1, 1, 1]`.
    noise: Tensor<4>,
    /// The share of the layer's step that each sample takes, and its last residual check.
    pace: Tensor<4>,
    last_check: Tensor<4>,
    best: Candidate,
    /// The last X, and which samples have come to rest, if they may.
    rest: Option<(Tensor<4>, Tensor<4, Bool>)>,
}

impl Candidate {
    /// For each sample, the later candidate if its check is no higher, which a NaN never is.
    /// One that does not `fit` better than zero is never taken.
    fn or_better(self, later: Self, fits: Tensor<4, Bool>) -> Self {
        let better = later.check.clone().lower_equal(self.check.clone()).bool_and(fits);
        let choose = |old: Tensor<4>, new: Tensor<4>| old.mask_where(better.clone().expand(new.dims()), new);
        Self {
            signal: choose(self.signal, later.signal),
            probability: choose(self.probability, later.probability),
            check: choose(self.check, later.check),
            noise: choose(self.noise, later.noise),
        }
    }
}

impl Adaptive {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        setup.require_spectrum()?;
        let (dimensions, alike) = (setup.dimensions(), setup.system.matrices_per_sample <= 1);
        let suits = alike && dimensions.pilot_length >= ROWS_PER_AXIS * dimensions.columns;
        let rotate = setup.option("decorrelate", suits)?;
        ensure!(
            alike || !rotate,
            "decorrelate mixes the columns of Y, so they must share one matrix S; set it to false"
        );
        let open_ended = setup.fit != Fit::Train && !setup.depth_is_given;
        let settle: Option<f64> = setup.option("settle", open_ended.then_some(SETTLE))?;
        ensure!(
            settle.is_none_or(|share| (0.0..1.0).contains(&share)),
            "settle must be at least 0 and below 1"
        );
        let settle = settle.filter(|&share| share > 0.0).map(|share| share as f32);
        Ok(Self {
            rotate: rotate && dimensions.columns > 1,
            settle,
            set: setup.runtime.instruction_set()?,
            peaks: false,
        })
    }

    #[must_use]
    pub fn with_peaks(self) -> Self {
        Self { peaks: true, ..self }
    }

    /// The estimate at the initial parameters, and its residual check in the frame.
    pub(super) fn untuned(&self, problem: &Problem, layers: usize) -> Result<(Estimate, Tensor<4>)> {
        let parameters = self.parameters();
        let raw: Vec<f64> = parameters.iter().map(Parameter::initial_raw).collect();
        let network = Network::uniform(&raw, &Default::default(), 1, &problem.device().without_autodiff());
        let schedule = Schedule::new(&network, &parameters, 0);
        if let Some(framed) = Framed::new(problem, self.set, self.rotate) {
            let run =
                Run { depths: vec![layers], tolerance: None, is_solving: true, watcher: Default::default() };
            let table = fused::table(&parameters, &schedule).repeat_dim(0, layers);
            let reached =
                framed.run(table, &run, Options { settle: self.settle, ..Options::default() }).0.remove(0);
            let checks = reached.verdicts.iter().map(|verdict| verdict.check).collect();
            return Ok((
                framed.estimate(reached),
                tensor(checks, [problem.samples(), 1, 1, 1], &problem.device()),
            ));
        }
        let state =
            (0..layers).fold(self.start(problem)?, |state, _| self.step(problem, state, &schedule.layer(0)));
        Ok((self.estimate(&state), state.best.check))
    }
}

/// The noise variance that untuned VAMP finds in each sample.
pub(crate) fn noise_var(problem: &Problem) -> Result<Vec<f32>> {
    let problem = Problem { measurements: problem.measurements().without_autodiff(), ..problem.clone() };
    let (estimate, _) =
        Adaptive { rotate: false, settle: None, set: None, peaks: false }.untuned(&problem, 20)?;
    Ok(estimate.noise_var.map(host).unwrap_or_default())
}

impl Setting {
    /// For a problem as it is seen in the frame.
    pub fn new(frame: Frame, framed: &Problem) -> Result<Self> {
        let basis = Basis::new(framed)?;
        let (unexplained, energy) = (basis.unexplained(framed), sample_energy(framed.measurements()));
        Ok(Self { frame, basis, unexplained, energy })
    }

    /// The mean square of the real numbers of each column of X, were Y free of noise.
    pub fn mean_square(&self) -> Tensor<4> {
        let lambda = &self.basis.eigenvalues;
        let trace = lambda.sum(lambda.values.clone()).clamp_min(FLOOR);
        self.basis.measurements.clone().square().mean_dim(2).sum_dim(3) / trace + FLOOR
    }

    /// Row j of the residual has variance λⱼ v + σ². Returns v and σ² after one of MacKay's
    /// fixed-point steps towards the likeliest pair, given the residual.
    ///
    /// The residual alone cannot tell the two apart when all λⱼ are equal. So v takes only half of
    /// its step and otherwise follows the denoiser, and σ² is left to explain the rest.
    pub fn refit(
        &self,
        problem: &Problem,
        residual: &Residual,
        variance: Tensor<4>,
        noise: Tensor<4>,
    ) -> (Tensor<4>, Tensor<4>) {
        let (dimensions, lambda) = (problem.dimensions(), &self.basis.eigenvalues);
        let outside = dimensions.columns * (dimensions.pilot_length - self.basis.rank);
        // The share of each row's variance that is noise.
        let share = (lambda.values.clone() * (variance.clone() / noise.clone()) + 1.0).recip();
        let [kept, seen] = self.basis.leftover(residual, noise.clone() / variance.clone(), share.clone());
        let surprise = seen / noise / lambda.sum(lambda.values.clone() * share.clone()).clamp_min(1e-20);
        let energy = kept.sum_dim(1) + self.unexplained.clone() / dimensions.parts as f64;
        (
            variance * surprise.clamp_min(FLOOR).sqrt() + FLOOR,
            energy / (lambda.sum(share).sum_dim(1) + outside as f64) + FLOOR,
        )
    }
}

impl Iteration for Adaptive {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![DAMPING, RIDGE, CAUTION, ODDS, ONSAGER]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let (frame, framed) = Frame::enter(problem, self.rotate)?;
        let setting = Setting::new(frame, &framed)?;
        let (samples, dimensions, device) = (problem.samples(), problem.dimensions(), problem.device());
        let constant = |value: f64| Tensor::full([samples, 1, 1, 1], value, &device);
        let (residual, variance) = (setting.basis.measurements.clone(), setting.mean_square());
        Ok(State {
            prior: Mixture::new(FIRST_ACTIVITY, variance.clone()),
            message: Message { signal: None, residual, variance },
            noise: constant(FIRST_NOISE),
            pace: constant(1.0),
            last_check: constant(f32::MAX.into()),
            rest: None,
            best: Candidate {
                signal: problem.zeros(),
                probability: Tensor::zeros([samples, 1, 1, dimensions.devices], &device),
                check: constant(f32::MAX.into()),
                noise: constant(1.0),
            },
            setting,
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let (setting, message, dimensions) = (state.setting, state.message, problem.dimensions());
        let (basis, devices) = (&setting.basis, dimensions.devices as f64);
        let before = basis.measured(message.residual.clone());
        let (variance, noise) = match message.signal {
            Some(_) => setting.refit(problem, &before, message.variance, state.noise),
            None => (message.variance, state.noise),
        };

        let filter = basis.linear_step(variance.clone(), noise.clone() * layer.get(&RIDGE));
        let correction = basis.correction(&filter, message.residual.clone());
        let (image, measured) = basis.effect(&filter, &before, &correction);
        let noisy = match &message.signal {
            Some(z) => correction + z.clone(),
            None => correction,
        };
        // The correction should have the variances of Z and R together; scale R's by what it has.
        let share = filter.variance.clone() / (filter.variance + variance.clone());
        let noisy_variance = measured * share + FLOOR;

        let seen = Observation::new(noisy.clone(), noisy_variance.clone() * layer.get(&CAUTION));
        let prior = state.prior.refitted(&seen);
        let posterior = prior.posterior(&seen, layer.get(&ODDS));

        let alpha = (posterior.divergence.clone() * layer.get(&ONSAGER)).clamp(1e-6, 0.95);
        let rest = 1f32 - alpha.clone();
        let step = (1f32 - layer.get(&DAMPING)).clamp_min(0.01) * state.pace.clone();
        let (kept, reach) = (1f32 - step.clone(), step.clone() / rest.clone());
        let fresh = noisy.clone() * ((posterior.factor.clone() - alpha.clone()) * reach.clone());
        let next = match message.signal {
            Some(z) => z * kept.clone() + fresh,
            None => fresh,
        };
        let residual = basis.residual(next.clone());
        let deviation =
            (noisy_variance.clone() * alpha.clone() / rest).sqrt() * step + variance.sqrt() * kept;

        // X is a combination of the two messages and R, so its residual needs no further product.
        let (back, earlier) = (reach.without_autodiff().recip(), message.residual.without_autodiff());
        let misfit = (residual.clone().without_autodiff() - earlier.clone()) * back + earlier
            - image * alpha.without_autodiff();
        let divergence = posterior.divergence.without_autodiff();
        let fitted = divergence.clone().mean_dim(1) * devices;
        let freedom = 1f32 - fitted / dimensions.pilot_length as f64;
        let misfit = sample_energy(misfit) + setting.unexplained.clone();
        let check = misfit.clone() / freedom.clamp_min(0.05).square();

        // A sample at rest keeps its best estimate and its last check.
        let (signal, mut fits) = (noisy * posterior.factor, misfit.lower_equal(setting.energy.clone()));
        let mut last_check = check.clone();
        if let Some((_, resting)) = &state.rest {
            fits = fits.bool_and(resting.clone().bool_not());
            last_check = last_check.mask_where(resting.clone(), state.last_check.clone());
        }
        let rest = self.settle.map(|share| {
            let error = (divergence * noisy_variance).sum_dim(1) * (devices * dimensions.parts as f64);
            let still = |(earlier, resting): (Tensor<4>, Tensor<4, Bool>)| {
                let limit = error * state.pace.clone().square() * share;
                sample_energy(signal.clone() - earlier).lower_equal(limit).bool_or(resting)
            };
            (signal.clone(), state.rest.map_or_else(|| state.pace.clone().lower_scalar(0.0), still))
        });

        // A sample whose check rises halves its steps, and regains them slowly.
        let rose = check.clone().greater(state.last_check * 1.02);
        let pace = (state.pace.clone() * 1.15).mask_where(rose, state.pace * 0.5);
        let found = Candidate {
            signal,
            probability: posterior.probability,
            check,
            noise: noise.clone().without_autodiff(),
        };
        State {
            best: state.best.or_better(found, fits),
            message: Message { signal: Some(next), residual, variance: deviation.square() },
            pace: pace.clamp(0.1, 1.0),
            last_check,
            rest,
            setting,
            prior,
            noise,
        }
    }

    fn fused(&self, problem: &Problem, schedule: &Schedule, run: &Run) -> Option<Fused> {
        let table = self.set.map(|_| fused::table(&self.parameters(), schedule))?;
        if run.tolerance.is_some() || (table.is_autodiff() && (run.depths.len() > 1 || self.settle.is_some()))
        {
            return None;
        }
        let framed = Framed::new(problem, self.set, self.rotate)?;
        let (estimates, iterations) = if table.is_autodiff() {
            (vec![framed.train(table)], vec![schedule.layers() as u32; problem.samples()])
        } else {
            let (reached, iterations) =
                framed.run(table, run, Options { settle: self.settle, peaks: self.peaks, components: None });
            (reached.into_iter().map(|reached| framed.estimate(reached)).collect(), iterations)
        };
        Some(Fused { estimates, iterations })
    }

    /// The check rests on a recurrence, which rounding can fool once a message has blown up. So the fit
    /// is measured once more.
    fn estimate(&self, State { setting, best, last_check, .. }: &State) -> Estimate {
        let Setting { frame, basis, unexplained, energy } = setting;
        let misfit =
            sample_energy(basis.residual(best.signal.clone().without_autodiff())) + unexplained.clone();
        let fits = misfit.clone().lower_equal(energy.clone()).float();
        let steady = last_check.clone().lower_equal(best.check.clone() * STEADY + energy.clone() * 1e-9);
        let parts = best.signal.dims()[2] as f64;
        let estimate = Estimate::new(frame.leave(best.signal.clone() * fits.clone()))
            .with_probability(best.probability.clone() * fits.clone())
            .with_misfit(frame.energy(misfit.min_pair(energy.clone())))
            .with_noise_var(frame.energy(best.noise.clone() * parts));
        Estimate { settled: Some(steady.float() * fits), ..estimate }
    }
}
