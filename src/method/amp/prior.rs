//! What AMP takes from an alphabet: where it starts, and what theory predicts for it.

use burn::tensor::Tensor;
use num_complex::Complex64;

use super::theory::{self, Channel};
use crate::Result;
use crate::problem::{Alphabet, Problem};
use crate::tensor::{host, tensor};

pub(super) struct DiscretePrior {
    pub alphabet: Alphabet,
    /// Whether each column of S is weighed by its own energy, or all by their mean.
    pub weigh_columns: bool,
    /// The denoiser of each part, or of both, as state evolution sees it.
    pub channels: Option<Vec<Channel>>,
}

/// The guess that is made without looking at Y.
pub(super) struct Origin {
    /// E[X], `[T, M, P, N]`.
    pub mean: Tensor<4>,
    /// One over the energy of each column of S, unless it is 1. It broadcasts over X.
    pub gains: Option<Tensor<4>>,
    /// The variance of each real number of S (X − E[X]), `[T, 1, 1, 1]`; 0 where it is unknown.
    pub spread: Tensor<4>,
}

impl Origin {
    pub fn zero(problem: &Problem) -> Self {
        Self {
            mean: problem.zeros(),
            gains: None,
            spread: Tensor::zeros([problem.samples(), 1, 1, 1], &problem.device()),
        }
    }
}

impl DiscretePrior {
    /// E[x] and E|x|².
    fn moments(&self) -> (Complex64, f64) {
        let pairs = self.alphabet.symbols.iter().zip(&self.alphabet.probabilities);
        pairs.fold((Complex64::ZERO, 0.0), |(mean, power), (symbol, p)| {
            (mean + symbol * p, power + p * symbol.norm_sqr())
        })
    }

    pub fn origin(&self, problem: &Problem) -> Result<Origin> {
        let (dimensions, samples) = (problem.dimensions(), problem.samples());
        let (mean, power) = self.moments();
        let parts = [mean.re as f32, mean.im as f32][..dimensions.parts].to_vec();
        let parts = tensor(parts, [1, 1, dimensions.parts, 1], &problem.device());
        let energies = problem.operator().column_energies(&problem.device())?;
        let typical = energies.clone().mean_dim(3).clamp_min(1e-20);
        let load = dimensions.devices as f64 / dimensions.pilot_length as f64;
        let variance = (power - mean.norm_sqr()) / dimensions.parts as f64;
        Ok(Origin {
            mean: problem.zeros() + parts,
            spread: (typical.clone().mean_dim(1) * (load * variance)).expand([samples, 1, 1, 1]),
            // The entry of an all-zero column is then seen in so much noise that the prior decides.
            gains: Some(if self.weigh_columns {
                (energies + typical * 1e-12).recip()
            } else {
                typical.recip()
            }),
        })
    }

    /// The NMSE after each layer on large Gaussian matrices, given the `noise` in each real number.
    pub fn evolution(&self, problem: &Problem, noise: f64, layers: usize) -> Option<Vec<f64>> {
        let dimensions = problem.dimensions();
        let energy = f64::from(host(problem.operator().column_energies(&problem.device()).ok()?.mean())[0]);
        let ratio = dimensions.pilot_length as f64 / dimensions.devices as f64;
        let power = self.moments().1 / dimensions.parts as f64;
        let errors = theory::evolution(self.channels.as_ref()?, ratio, noise / energy);
        let errors = errors.skip(1).take(layers).map(|error| error / power);
        Some(errors.take_while(|&nmse| nmse > theory::EXACT).collect())
    }
}
