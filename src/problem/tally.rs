//! Sums over samples, and the intervals that follow from them.

use serde::{Deserialize, Serialize};

use super::metric::{Ratio, Unit};

/// Running sums of a metric's numerators a and denominators b.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Tally {
    samples: f64,
    a: f64,
    b: f64,
    aa: f64,
    ab: f64,
    bb: f64,
}

/// A metric's value with its 95% interval, in its unit.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Measured {
    pub value: f64,
    pub low: f64,
    pub high: f64,
}

/// The 97.5% point of the normal distribution.
const Z: f64 = 1.959_963_984_540_054;

/// A power ratio in dB, held above −300 so that an exact result stays a number.
pub(crate) fn decibels(ratio: f64) -> f64 {
    10.0 * if ratio < 1e-30 { 1e-30 } else { ratio }.log10()
}

impl Tally {
    pub fn push(&mut self, (a, b): Ratio) {
        self.add(&Self { samples: 1.0, a, b, aa: a * a, ab: a * b, bb: b * b });
    }

    pub fn add(&mut self, other: &Self) {
        self.samples += other.samples;
        self.a += other.a;
        self.b += other.b;
        self.aa += other.aa;
        self.ab += other.ab;
        self.bb += other.bb;
    }

    /// The sum of the numerators: for an error rate, the number of errors.
    pub fn numerator(&self) -> f64 {
        self.a
    }

    /// The ratio of sums, unless nothing was counted.
    pub fn ratio(&self) -> Option<f64> {
        (self.b > 0.0).then(|| self.a / self.b)
    }

    /// The ratio in dB, unless nothing was counted or it is not finite.
    pub fn decibels(&self) -> Option<f64> {
        self.ratio().map(decibels).filter(|value| value.is_finite())
    }

    /// The variance comes from the delta method over samples, so errors that cluster within a
    /// sample widen the interval as they should. Error rates use Wilson's interval at the
    /// equivalent number of independent trials, which stays meaningful when no error was seen.
    pub fn measure(&self, unit: Unit) -> Option<Measured> {
        let ratio = self.ratio()?;
        let spread = (self.aa - 2.0 * ratio * self.ab + ratio * ratio * self.bb).max(0.0);
        let variance = spread / (self.b * self.b) * self.samples / (self.samples - 1.0).max(1.0);
        let margin = Z * variance.sqrt();
        let (value, low, high) = match unit {
            Unit::Decibel => {
                let width = if ratio > 0.0 { 10.0 / std::f64::consts::LN_10 * margin / ratio } else { 0.0 };
                (decibels(ratio), decibels(ratio) - width, decibels(ratio) + width)
            }
            Unit::Share if ratio > 0.0 && ratio < 1.0 => {
                (ratio, (ratio - margin).max(0.0), (ratio + margin).min(1.0))
            }
            Unit::Share | Unit::ErrorRate => {
                let bernoulli = (ratio * (1.0 - ratio)).max(0.0);
                let trials = if variance > 0.0 && bernoulli > 0.0 {
                    (bernoulli / variance).min(self.b)
                } else {
                    self.b
                };
                let prior = Z * Z / trials;
                let centre = (ratio + prior / 2.0) / (1.0 + prior);
                let half = Z * ((bernoulli + prior / 4.0) / trials).sqrt() / (1.0 + prior);
                (ratio, (centre - half).max(0.0).min(ratio), (centre + half).min(1.0).max(ratio))
            }
        };
        Some(Measured { value, low, high })
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn intervals_cover_the_true_ratio_nineteen_times_in_twenty() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let covered = (0..1000).filter(|_| {
            let mut tally = Tally::default();
            for _ in 0..300 {
                let energy = 1.0 + 3.0 * rng.random::<f64>();
                tally.push((0.2 * energy * rng.random::<f64>(), energy));
            }
            let measured = tally.measure(Unit::Decibel).unwrap();
            (measured.low..measured.high).contains(&-10.0)
        });
        assert!((930..=970).contains(&covered.count()));
    }

    #[test]
    fn no_errors_give_wilsons_upper_bound() {
        let mut tally = Tally::default();
        (0..10).for_each(|_| tally.push((0.0, 10.0)));
        let measured = tally.measure(Unit::ErrorRate).unwrap();
        assert_eq!((measured.value, measured.low), (0.0, 0.0));
        assert!((measured.high - 0.036_993).abs() < 1e-5);
    }
}
