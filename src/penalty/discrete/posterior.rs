//! The posterior mean of a symbol in Gaussian noise.

use burn::tensor::Tensor;
use num_complex::Complex64;

use super::SymbolLevels;
use crate::parameter::Layer;
use crate::penalty::{Denoised, Denoiser};
use crate::problem::Alphabet;

/// E[X | X + noise], (26) of Hayakawa and Hayashi, as a softmax of log-weights.
///
/// Where both parts of a complex symbol follow one law independently, as in QAM, each real number
/// is denoised alone. Any other complex alphabet is weighed symbol by symbol.
#[derive(Debug, Clone)]
pub(crate) struct SymbolMean {
    /// Each symbol's one or two coordinates, and the logarithm of its probability.
    symbols: Vec<(Vec<f64>, f64)>,
    /// The smallest distance between two symbols.
    pub spacing: f64,
}

/// Log-weights this far below the largest are raised to it, which keeps subnormal numbers away.
const NEGLIGIBLE: f64 = -40.0;

impl SymbolMean {
    pub fn new(alphabet: &Alphabet, parts: usize) -> Self {
        let symbols = match SymbolLevels::of_parts(alphabet, parts).as_deref() {
            Some([levels]) => levels.pairs().map(|(r, p)| (vec![r], p.ln())).collect(),
            _ => {
                let pairs = alphabet.symbols.iter().zip(&alphabet.probabilities);
                pairs.map(|(s, p)| (vec![s.re, s.im], p.ln())).collect()
            }
        };
        let to_earlier = |(at, a): (usize, &Complex64)| {
            let distances = alphabet.symbols[..at].iter().map(|b| (a - b).norm());
            distances.fold(f64::INFINITY, f64::min)
        };
        let distances = alphabet.symbols.iter().enumerate().map(to_earlier);
        Self { symbols, spacing: distances.fold(f64::INFINITY, f64::min) }
    }
}

fn sum(terms: impl Iterator<Item = Tensor<4>>) -> Tensor<4> {
    terms.reduce(|a, b| a + b).expect("an alphabet has symbols, and a symbol has coordinates")
}

fn squared_distance(coordinates: &[Tensor<4>], symbol: &[f64]) -> Tensor<4> {
    let pairs = coordinates.iter().zip(symbol);
    sum(pairs.map(|(coordinate, &value)| (coordinate.clone() - value).square()))
}

impl Denoiser for SymbolMean {
    /// `variance` may also differ from row to row.
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, _: &Layer) -> Denoised {
        let [samples, columns, parts, rows] = noisy.dims();
        let axes = self.symbols[0].0.len();
        let width = parts / axes;
        let coordinates: Vec<_> =
            (0..axes).map(|axis| noisy.clone().narrow(2, axis * width, width)).collect();
        // In this little noise the decisions are hard already.
        let precision = variance.clamp_min((1e-3 * self.spacing).powi(2)).recip();
        let slope = precision.clone() * -0.5;
        let logs: Vec<_> = self
            .symbols
            .iter()
            .map(|(symbol, prior)| squared_distance(&coordinates, symbol) * slope.clone() + *prior)
            .collect();
        // The softmax does not depend on the shift, so no gradient need flow through it.
        let constant = |log: &Tensor<4>| log.clone().without_autodiff();
        let largest = logs[1..].iter().map(constant).fold(constant(&logs[0]), Tensor::max_pair);
        let weights: Vec<_> =
            logs.into_iter().map(|log| (log - largest.clone()).clamp_min(NEGLIGIBLE).exp()).collect();
        let total = sum(weights.iter().cloned());
        let weighted = || weights.iter().cloned().zip(&self.symbols);
        let mut means: Vec<_> = (0..axes)
            .map(|axis| sum(weighted().map(|(w, (symbol, _))| w * symbol[axis])) / total.clone())
            .collect();
        // The derivative is the posterior variance over the noise's. E[x²] − E[x]² would cancel.
        let spread = sum(weighted().map(|(w, (symbol, _))| w * squared_distance(&means, symbol)));
        let flat = [samples, 1, 1, columns * width * rows];
        Denoised {
            divergence: (spread / total * precision).reshape(flat).mean_dim(3) / axes as f64,
            signal: if axes == 1 { means.remove(0) } else { Tensor::cat(means, 2) },
            probability: None,
        }
    }
}
