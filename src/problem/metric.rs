//! Metrics. Each is a ratio of two sums over samples, so one estimator gives every interval.

use serde::{Deserialize, Serialize};

use super::divergence::LOST;
use super::{Batch, Solution};

/// One sample's contribution to a metric: numerator and denominator. A mean has denominator 1.
pub(crate) type Ratio = (f64, f64);

/// How a metric is shown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Unit {
    /// A power ratio in dB.
    Decibel,
    /// Counted errors over counted chances, on a log axis. Lower is better.
    ErrorRate,
    /// A figure between 0 and 1. Higher is better.
    Share,
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Metric {
    /// Its name in configs, CSV and JSON.
    pub key: &'static str,
    /// Its name on axes and in tables, without the unit.
    pub label: &'static str,
    pub unit: Unit,
    /// Scores one sample of a batch.
    pub score: fn(&Batch, &Solution, usize) -> Ratio,
}

impl Metric {
    pub fn tally(&self, batch: &Batch, solution: &Solution) -> Tally {
        let mut tally = Tally::default();
        (0..batch.problem.samples()).for_each(|t| tally.push((self.score)(batch, solution, t)));
        tally
    }
}

/// Σ‖X̂ − X‖² / Σ‖X‖², in the user's units.
pub(crate) const NMSE: Metric = Metric {
    key: "nmse",
    label: "NMSE",
    unit: Unit::Decibel,
    score: |batch, solution, t| squared_error(batch, solution, t, |_| true),
};

/// The share of active devices that were not detected.
pub(crate) const MISSED: Metric = Metric {
    key: "missed",
    label: "Missed detection",
    unit: Unit::ErrorRate,
    score: |batch, solution, t| wrong_decisions(batch, solution, t, true),
};

/// The share of inactive devices that were declared active.
pub(crate) const FALSE_ALARM: Metric = Metric {
    key: "false_alarm",
    label: "False alarm",
    unit: Unit::ErrorRate,
    score: |batch, solution, t| wrong_decisions(batch, solution, t, false),
};

/// The squared error and the true energy of the rows that `counts` selects. A sample that diverged
/// is charged as the mildest divergence would be.
pub(crate) fn squared_error(
    batch: &Batch,
    solution: &Solution,
    t: usize,
    counts: impl Fn(usize) -> bool,
) -> Ratio {
    let truth = &batch.truth.signal;
    let rows = truth.rows();
    let mut errors = vec![0.0f32; rows];
    for (a, b) in truth.sample(t).chunks_exact(rows).zip(solution.signal.sample(t).chunks_exact(rows)) {
        for ((error, a), b) in errors.iter_mut().zip(a).zip(b) {
            *error += (a - b) * (a - b);
        }
    }
    let (units, energies) = (&batch.problem.system.units, truth.row_energies(t));
    let (error, energy) = (0..rows).filter(|&row| counts(row)).fold((0.0, 0.0), |(error, energy), row| {
        let weight = units.column_norm(row).powi(-2);
        (error + weight * f64::from(errors[row]), energy + weight * f64::from(energies[row]))
    });
    (if solution.diverged[t] { LOST * energy } else { error }, energy)
}

fn wrong_decisions(batch: &Batch, solution: &Solution, t: usize, state: bool) -> Ratio {
    let pairs = batch.truth.active(t).into_iter().zip(solution.active(t));
    pairs
        .filter(|&(truth, _)| truth == state)
        .fold((0.0, 0.0), |(wrong, all), (_, &decision)| (wrong + f64::from(decision != state), all + 1.0))
}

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
