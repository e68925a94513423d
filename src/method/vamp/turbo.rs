//! VAMP with any denoiser, for a known noise variance.

use burn::tensor::Tensor;

use super::basis::Basis;
use super::{DAMPING, FLOOR};
use crate::Result;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::penalty::Denoiser;
use crate::problem::{Estimate, Problem};
use crate::tensor::sample_energy;

/// A linear MMSE step and a denoiser η in turn, each passing on only what the other did not tell it:
///
/// R = Z + c Sᴴ (v S Sᴴ + σ² I)⁻¹ (Y − S Z),  X = η(R),  Z ← (X − α R) / (1 − α),
///
/// where c makes R unbiased, α is the divergence of η, and v is estimated from the residual of Z.
/// It is known as VAMP (Rangan, Schniter and Fletcher), OAMP (Ma and Ping) and turbo compressed
/// sensing (Ma, Yuan and Ping).
pub(crate) struct Turbo {
    denoiser: Box<dyn Denoiser>,
}

pub(crate) struct State {
    basis: Basis,
    /// σ² of one real number.
    noise: Tensor<4>,
    /// Z, which is zero before the first step.
    message: Option<Tensor<4>>,
    estimate: Estimate,
}

impl Turbo {
    /// Needs explicit matrices, shared or not, and the noise variance.
    pub fn new(setup: &Setup, denoiser: impl Denoiser + 'static) -> Result<Self> {
        setup.require_explicit()?;
        setup.require_noise()?;
        Ok(Self { denoiser: Box::new(denoiser) })
    }
}

impl Iteration for Turbo {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        [vec![DAMPING], self.denoiser.parameters()].concat()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let noise = problem
            .noise_var()
            .ok_or_else(|| crate::Error::failure("the problem lacks its noise variance"))?;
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
        let [_, columns, parts, rows] = residual.dims();
        let excess = sample_energy(residual.clone()) / (columns * parts) as f64 - noise.clone() * rows as f64;
        let trace = basis.eigenvalues.clone().sum_dim(3).mean_dim(1);
        let variance = (excess / trace.clamp_min(FLOOR)).max_pair(noise.clone() * 1e-3);
        let filter = basis.filter(variance, noise.clone());
        let correction = basis.correction(&filter, residual);
        let noisy = match &message {
            Some(z) => correction + z.clone(),
            None => correction,
        };
        let denoised = self.denoiser.denoise(noisy.clone(), filter.variance.mean_dim(1), layer);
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
