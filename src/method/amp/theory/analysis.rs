//! All that theory says about one alphabet, in the alphabet's own units.

use super::{Channel, EXACT, critical_ratio, evolution, fixed_point, optimal_slopes};
use crate::error::ensure;
use crate::penalty::discrete::SymbolLevels;
use crate::problem::Alphabet;
use crate::{Error, Result};

/// A figure for soft thresholding with the optimal slopes, and one for the posterior mean.
pub(crate) type Both<T> = [T; 2];

/// The quadrature's cost grows with the square of the levels.
const MOST_LEVELS: usize = 32;

pub(crate) struct Analysis {
    channels: Both<Channel>,
    /// The real numbers in an entry.
    parts: f64,
}

fn channels(levels: SymbolLevels) -> Both<Channel> {
    [Channel::optimal(levels.clone()), Channel::bayes(levels)]
}

impl Analysis {
    pub fn new(alphabet: &Alphabet) -> Result<Self> {
        let parts = 1 + usize::from(alphabet.is_complex());
        let single = SymbolLevels::of_parts(alphabet, parts).and_then(|all| all.try_into().ok());
        let [levels]: [SymbolLevels; 1] = single.ok_or_else(|| {
            Error::input("theory needs real and imaginary parts that are independent and alike")
        })?;
        ensure!(levels.values.len() <= MOST_LEVELS, "theory takes alphabets of at most {MOST_LEVELS} levels");
        Ok(Self { channels: channels(levels), parts: parts as f64 })
    }

    /// The prior of a real entry, or of either part of a complex one.
    pub fn levels(&self) -> &SymbolLevels {
        self.channels[0].levels()
    }

    /// Q₂, …, Q_L.
    pub fn slopes(&self) -> Vec<f64> {
        let mut slopes = optimal_slopes(self.levels());
        slopes.retain(|slope| slope.is_finite());
        slopes
    }

    /// The measurements per unknown above which recovery without noise is exact.
    pub fn critical_ratios(&self) -> Both<f64> {
        self.channels.each_ref().map(critical_ratio)
    }

    /// E|x̂ − x|² before the first iteration and after each, until recovery is exact.
    pub fn evolution(&self, ratio: f64, noise_var: f64, iterations: usize) -> Both<Vec<f64>> {
        let exact = EXACT * self.levels().variance();
        self.channels.each_ref().map(|channel| {
            evolution(std::slice::from_ref(channel), ratio, noise_var / self.parts)
                .take(iterations + 1)
                .take_while(|&error| error > exact)
                .map(|error| error * self.parts)
                .collect()
        })
    }

    /// E|x̂ − x|² after many iterations.
    pub fn fixed_points(&self, ratio: f64, noise_var: f64) -> Both<f64> {
        let settle = |channel| fixed_point(channel, ratio, noise_var / self.parts) * self.parts;
        self.channels.each_ref().map(settle)
    }

    /// The level whose probability the phase transition varies: 0 among three levels or more, and
    /// otherwise the lowest.
    pub fn pivot(&self) -> usize {
        let values = &self.levels().values;
        let zero = values.iter().position(|&value| value == 0.0);
        zero.filter(|_| values.len() > 2).unwrap_or(0)
    }

    /// The critical ratios if the pivot had `probability` and the others kept their proportions.
    pub fn transition_at(&self, probability: f64) -> Both<f64> {
        let (mut levels, pivot) = (self.levels().clone(), self.pivot());
        levels.probabilities[pivot] = 0.0;
        let factor = (1.0 - probability) / levels.probabilities.iter().sum::<f64>();
        levels.probabilities.iter_mut().for_each(|p| *p *= factor);
        levels.probabilities[pivot] = probability;
        channels(levels).each_ref().map(critical_ratio)
    }
}
