//! An alphabet in the real model: the values that one real number can take.

use num_complex::Complex64;

use crate::problem::Alphabet;

/// The distribution of a real entry, or of the real or the imaginary part of a complex one.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct SymbolLevels {
    /// r₁ < … < r_L.
    pub values: Vec<f64>,
    /// p₁, …, p_L.
    pub probabilities: Vec<f64>,
}

/// Parts of complex symbols that differ by this share of the largest symbol differ by rounding.
const ROUNDING: f64 = 1e-6;

impl SymbolLevels {
    /// The levels of each of the `parts`, or a single set if it serves both. `None` if the real
    /// and the imaginary part depend on each other, as in 8-PSK.
    pub fn of_parts(alphabet: &Alphabet, parts: usize) -> Option<Vec<Self>> {
        let symbols = &alphabet.symbols;
        let slack = if alphabet.is_complex() {
            ROUNDING * symbols.iter().map(|s| s.norm()).fold(0.0, f64::max)
        } else {
            0.0
        };
        let real = Self::marginal(alphabet, slack, |symbol| symbol.re);
        let imaginary = Self::marginal(alphabet, slack, |symbol| symbol.im);
        let factors = |(symbol, &probability): (&Complex64, &f64)| {
            let product =
                real.probability_near(symbol.re, slack) * imaginary.probability_near(symbol.im, slack);
            (product - probability).abs() <= 1e-3 * probability
        };
        let independent = symbols.len() == real.values.len() * imaginary.values.len()
            && symbols.iter().zip(&alphabet.probabilities).all(factors);
        let alike = real.values.len() == imaginary.values.len()
            && real
                .pairs()
                .all(|(value, p)| (imaginary.probability_near(value, slack) - p).abs() <= 1e-3 * p);
        independent.then(|| if parts == 1 || alike { vec![real] } else { vec![real, imaginary] })
    }

    fn marginal(alphabet: &Alphabet, slack: f64, part: fn(&Complex64) -> f64) -> Self {
        let values = alphabet.symbols.iter().map(part);
        let mut pairs: Vec<(f64, f64)> = values.zip(alphabet.probabilities.clone()).collect();
        pairs.sort_by(|a, b| a.0.total_cmp(&b.0));
        pairs.dedup_by(|next, kept| {
            let same = next.0 - kept.0 <= slack;
            if same {
                kept.1 += next.1;
            }
            same
        });
        let (values, probabilities) = pairs.into_iter().unzip();
        Self { values, probabilities }
    }

    fn probability_near(&self, value: f64, slack: f64) -> f64 {
        let near = self.pairs().find(|pair| (pair.0 - value).abs() <= slack);
        near.map_or(0.0, |pair| pair.1)
    }

    /// Each value with its probability.
    pub fn pairs(&self) -> impl Iterator<Item = (f64, f64)> + '_ {
        let values = self.values.iter().copied();
        values.zip(self.probabilities.iter().copied())
    }

    pub fn variance(&self) -> f64 {
        let mean: f64 = self.pairs().map(|(value, p)| p * value).sum();
        self.pairs().map(|(value, p)| p * (value - mean).powi(2)).sum()
    }

    /// The smallest distance between two values; infinite for a single value.
    pub fn spacing(&self) -> f64 {
        let gaps = self.values.windows(2).map(|pair| pair[1] - pair[0]);
        gaps.fold(f64::INFINITY, f64::min)
    }
}
