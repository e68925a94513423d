//! The step of approximate message passing, for any denoiser.

use burn::tensor::Tensor;

use super::prior::{DiscretePrior, Origin};
use crate::Result;
use crate::method::Iteration;
use crate::parameter::{Layer, LearnedMatrix, Parameter, Schedule};
use crate::penalty::{Denoised, Denoiser, denoise_apart};
use crate::problem::{Estimate, Problem};
use crate::tensor::{host, sample_energy};

/// γ.
const STEP: Parameter = Parameter::positive("step", 1.0);
/// α, the factor on the noise's standard deviation that the denoiser is told.
pub(super) const THRESHOLD: Parameter = Parameter::positive("threshold", 1.0);
/// ω, the factor on the Onsager term.
const ONSAGER: Parameter = Parameter::real("onsager", 1.0);
/// ρ, the share of the last messages that the next ones keep.
pub(super) const DAMPING: Parameter = Parameter::real("damping", 0.0);
pub(super) const SEARCHED_DAMPING: Parameter = DAMPING.searched(0.0, 0.8);

/// Where τ², the variance of the noise in R, comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Variance {
    /// The mean square of Z, which needs no noise variance.
    Residual,
    /// τ² ← σ² + (N/L) ⟨η′⟩ τ²: sum-product GAMP with scalar variances (Rangan).
    Recursion,
}

/// B, which maps Z back to the rows of X.
pub(super) enum BackProjection {
    Adjoint,
    /// A matrix in every layer.
    Learned(LearnedMatrix),
}

/// AMP (Donoho, Maleki and Montanari) with a denoiser η:
///
/// ```text
/// R = X̄ + γ B Z,   X = η(R; α τ),   X̄ ← ρ X̄ + (1 − ρ) X,
/// Z ← ρ Z + (1 − ρ) (Y − S X̄ + ω γ (N/L) ⟨η′⟩ Z).
/// ```
///
/// The defaults γ = α = ω = 1 and ρ = 0 give Algorithm 1 of Hayakawa and Hayashi. Since Z sees the
/// damped X̄, 1 − ρ need only shrink like 1/‖S‖ for stability, and not like 1/‖S‖².
pub struct Amp {
    pub(super) denoiser: Box<dyn Denoiser>,
    pub(super) variance: Variance,
    pub(super) filter: BackProjection,
    /// `THRESHOLD` and `DAMPING`, with the ranges that this method searches.
    pub(super) tuned: [Parameter; 2],
    /// With it, each column of X is a problem of its own. Without it X is row-sparse, its columns
    /// are denoised together, and the columns of S have unit norm.
    pub(super) prior: Option<DiscretePrior>,
}

/// The last messages and estimate.
pub struct State {
    /// X̄, and Y − S X̄.
    point: Tensor<4>,
    point_residual: Tensor<4>,
    /// Z.
    corrected: Tensor<4>,
    /// τ² of each real number, `[T, 1, 1, 1]` or `[T, M, 1, 1]`.
    variance: Tensor<4>,
    /// One over the energy of each column of S.
    gains: Option<Tensor<4>>,
    /// X, with its residual and, if the denoiser gives them, its activity probabilities.
    signal: Tensor<4>,
    residual: Tensor<4>,
    probability: Option<Tensor<4>>,
    /// The energy of a blind guess's residual, `[T, 1, 1, 1]`.
    blind: Tensor<4>,
}

/// ρ `old` + (1 − ρ) `new`.
fn damped(old: Tensor<4>, new: Tensor<4>, damping: &Tensor<4>) -> Tensor<4> {
    (old - new.clone()) * damping.clone() + new
}

fn noise_per_part(problem: &Problem) -> Option<Tensor<4>> {
    Some(problem.noise_var()? / problem.dimensions().parts as f64)
}

impl Amp {
    /// For a row-sparse X, with the parameters `step`, `threshold`, `onsager` and `damping` beside those
    /// of the denoiser. It needs no noise variance.
    pub fn new(denoiser: impl Denoiser + 'static) -> Self {
        Self {
            denoiser: Box::new(denoiser),
            variance: Variance::Residual,
            filter: BackProjection::Adjoint,
            tuned: [THRESHOLD, SEARCHED_DAMPING],
            prior: None,
        }
    }

    /// The number of independent problems in a sample with `columns` columns.
    fn groups(&self, columns: usize) -> usize {
        if self.prior.is_some() { columns } else { 1 }
    }

    fn mean_square(&self, corrected: Tensor<4>) -> Tensor<4> {
        let [samples, columns, parts, rows] = corrected.dims();
        let groups = self.groups(columns);
        let flat = [samples, groups, 1, columns / groups * parts * rows];
        corrected.square().reshape(flat).mean_dim(3)
    }

    /// The noise variance that the recursion adds, if that is where τ² comes from.
    fn recursion_noise(&self, problem: &Problem) -> Option<Tensor<4>> {
        noise_per_part(problem).filter(|_| self.variance == Variance::Recursion)
    }
}

impl Iteration for Amp {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        let [threshold, damping] = self.tuned;
        let own = vec![STEP, threshold, ONSAGER, damping];
        [own, self.denoiser.parameters()].concat()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let Origin { mean, gains, spread } = match &self.prior {
            Some(prior) => prior.origin(problem)?,
            None => Origin::zero(problem),
        };
        let residual = problem.residual(mean.clone());
        let [samples, columns, parts, rows] = residual.dims();
        let variance = match self.recursion_noise(problem) {
            Some(noise) => (noise + spread.clone()).expand([samples, self.groups(columns), 1, 1]),
            None => self.mean_square(residual.clone()),
        };
        let expected = spread * (columns * parts * rows) as f64;
        Ok(State {
            blind: sample_energy(residual.clone()).max_pair(expected),
            point: mean.clone(),
            point_residual: residual.clone(),
            corrected: residual.clone(),
            signal: mean,
            probability: None,
            variance,
            gains,
            residual,
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let (step, damping) = (layer.get(&STEP), layer.get(&DAMPING));
        let scaled = |value: Tensor<4>| match &state.gains {
            Some(gains) => value * gains.clone(),
            None => value,
        };
        let update = match self.filter {
            BackProjection::Adjoint => problem.operator().adjoint(state.corrected.clone()),
            BackProjection::Learned(matrix) => layer.multiply(matrix, state.corrected.clone()),
        };
        let Denoised { signal, divergence, probability } = denoise_apart(
            &*self.denoiser,
            self.groups(problem.dimensions().columns),
            update * scaled(step.clone()) + state.point.clone(),
            scaled(state.variance.clone() * layer.get(&THRESHOLD).square()),
            layer,
        );
        let dimensions = problem.dimensions();
        let memory = divergence * (dimensions.devices as f64 / dimensions.pilot_length as f64);
        let residual = problem.residual(signal.clone());
        let onsager = state.corrected.clone() * (memory.clone() * step * layer.get(&ONSAGER));
        let point_residual = damped(state.point_residual, residual.clone(), &damping);
        let corrected = damped(state.corrected, onsager + point_residual.clone(), &damping);
        let variance = match self.recursion_noise(problem) {
            Some(noise) => {
                let fresh = memory * state.variance.clone() + noise;
                damped(state.variance, fresh, &damping)
            }
            None => self.mean_square(corrected.clone()),
        };
        State {
            point: damped(state.point, signal.clone(), &damping),
            point_residual,
            corrected,
            variance,
            signal,
            residual,
            probability,
            ..state
        }
    }

    fn estimate(&self, state: &State) -> Estimate {
        let estimate = Estimate::new(state.signal.clone());
        let estimate = state.probability.iter().cloned().fold(estimate, Estimate::with_probability);
        let misfit = sample_energy(state.residual.clone().without_autodiff());
        Estimate { blind: Some(state.blind.clone()), ..estimate.with_misfit(misfit) }
    }

    /// State evolution, which holds for the plain iteration alone.
    fn predicted(&self, problem: &Problem, schedule: &Schedule) -> Option<Vec<f64>> {
        let is_default = |parameter: &Parameter| {
            let values = host(schedule.all().get(parameter));
            values.iter().all(|&v| f64::from(v) == parameter.initial)
        };
        let plain = [STEP, THRESHOLD, ONSAGER, DAMPING].iter().all(is_default);
        let noise = host(noise_per_part(problem)?);
        let prior = self.prior.as_ref().filter(|_| plain)?;
        let steady = noise.iter().all(|&variance| variance == noise[0]);
        steady.then(|| prior.evolution(problem, noise[0].into(), schedule.layers()))?
    }
}
