//! VAMP with any denoiser, for a known noise variance.

use burn::tensor::Tensor;

use super::{DAMPING, FLOOR};
use crate::Result;
use crate::method::basis::Basis;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::penalty::{Denoiser, denoise_apart};
use crate::problem::{Estimate, Problem};

/// A linear MMSE step and a denoiser η in turn, each passing on only what the other did not tell it:
///
/// R = Z + c Sᴴ (v S Sᴴ + σ² I)⁻¹ (Y − S Z),  X = η(R),  Z ← (X − α R) / (1 − α),
///
/// where c makes R unbiased, α is the divergence of η, and v is estimated from the residual of Z.
/// It is known as VAMP (Rangan, Schniter and Fletcher), OAMP (Ma and Ping) and turbo compressed
/// sensing (Ma, Yuan and Ping).
pub struct Vamp {
    denoiser: Box<dyn Denoiser>,
    /// Whether each column of X is a problem of its own, with its own variances.
    separate: bool,
}

/// The last message and estimate.
pub struct State {
    basis: Basis,
    /// σ² of one real number.
    noise: Tensor<4>,
    /// Z, which is zero before the first step.
    message: Option<Tensor<4>>,
    estimate: Estimate,
}

impl Vamp {
    /// It needs the noise variance. Its parameters are `damping` and those of the denoiser.
    pub fn new(setup: &Setup, denoiser: impl Denoiser + 'static) -> Result<Self> {
        setup.require_spectrum()?;
        setup.require_noise()?;
        Ok(Self { denoiser: Box::new(denoiser), separate: false })
    }

    /// For a signal whose columns have nothing in common.
    pub(crate) fn by_column(self) -> Self {
        Self { separate: true, ..self }
    }
}

impl Iteration for Vamp {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        [vec![DAMPING], self.denoiser.parameters()].concat()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let noise =
            problem.noise_var().ok_or_else(|| crate::Error::input("this method needs the noise variance"))?;
        Ok(State {
            basis: Basis::new(problem)?,
            noise: (noise / problem.dimensions().parts as f64).clamp_min(FLOOR),
            message: None,
            estimate: Estimate::new(problem.zeros()),
        })
    }

    fn step(&self, _: &Problem, state: State, layer: &Layer) -> State {
        let State { basis, noise, message, .. } = state;
        let residual = message.clone().map_or_else(|| basis.measurements.clone(), |z| basis.residual(z));
        let [_, columns, _, rows] = residual.dims();
        let pooled = |values: Tensor<4>| if self.separate { values } else { values.mean_dim(1) };
        let excess = pooled(residual.clone().square().sum_dim(3).mean_dim(2)) - noise.clone() * rows as f64;
        let trace = pooled(basis.eigenvalues.sum(basis.eigenvalues.values.clone()));
        let variance = (excess / trace.clamp_min(FLOOR)).max_pair((noise.clone() * 1e-3).expand([
            noise.dims()[0],
            if self.separate { columns } else { 1 },
            1,
            1,
        ]));
        let filter = basis.linear_step(variance, noise.clone());
        let correction = basis.correction(&filter, residual);
        let noisy = match &message {
            Some(z) => correction + z.clone(),
            None => correction,
        };
        let groups = if self.separate { columns } else { 1 };
        let denoised = denoise_apart(&*self.denoiser, groups, noisy.clone(), pooled(filter.variance), layer);
        let divergence = denoised.divergence.clamp(0.0, 0.95);
        let fresh: Tensor<4> = (denoised.signal.clone() - noisy * divergence.clone()) / (1.0 - divergence);
        let estimate = Estimate::new(denoised.signal);
        State {
            basis,
            noise,
            message: Some(match message {
                Some(z) => (z - fresh.clone()) * layer.get(&DAMPING) + fresh,
                None => fresh,
            }),
            estimate: match denoised.probability {
                Some(probability) => estimate.with_probability(probability),
                None => estimate,
            },
        }
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.estimate.clone()
    }
}
