//! One symbol in Gaussian noise, and the error that a denoiser leaves in it.

use super::{normal, optimal_slopes};
use crate::penalty::discrete::{Ramp, SymbolLevels};

/// A prior with a denoiser that is told the noise's true deviation.
#[derive(Debug, Clone)]
pub(crate) struct Channel {
    levels: SymbolLevels,
    /// Soft thresholding with these, or else the posterior mean.
    ramps: Option<Vec<Ramp>>,
}

/// The trapezoid rule over ±12 deviations. The posterior mean turns within 1/24 of one there, so
/// this pitch is exact to rounding.
const PITCH: f64 = 0.025;
const HALF_WIDTH: i32 = 480;

impl Channel {
    pub fn soft(levels: SymbolLevels, ramps: Vec<Ramp>) -> Self {
        let ramps = Some(ramps);
        Self { levels, ramps }
    }

    /// Soft thresholding with the optimal slopes.
    pub fn optimal(levels: SymbolLevels) -> Self {
        let ramps = Ramp::all(&levels, &optimal_slopes(&levels));
        Self::soft(levels, ramps)
    }

    pub fn bayes(levels: SymbolLevels) -> Self {
        let ramps = None;
        Self { levels, ramps }
    }

    pub fn levels(&self) -> &SymbolLevels {
        &self.levels
    }

    /// E[(η(X + τ Z; τ) − X)²] for the `deviation` τ: Ψ of (10), at σ = τ √Δ.
    pub fn error(&self, deviation: f64) -> f64 {
        if deviation < 1e-100 {
            return 0.0;
        }
        let given = |symbol| match &self.ramps {
            Some(ramps) => soft_error(ramps, symbol, deviation),
            None => self.bayes_error(symbol, deviation),
        };
        self.levels.pairs().map(|(symbol, p)| p * given(symbol)).sum()
    }

    fn bayes_error(&self, symbol: f64, deviation: f64) -> f64 {
        // Each rival's distance in deviations, with its log-odds against the symbol at z = 0.
        let rival = |(value, p): (f64, f64)| {
            let distance = (value - symbol) / deviation;
            (distance, p.ln() - distance * distance / 2.0)
        };
        let rivals: Vec<(f64, f64)> = self.levels.pairs().map(rival).collect();
        let term = |at: i32| {
            let z = f64::from(at) * PITCH;
            let logs = || rivals.iter().map(|(distance, log)| log + distance * z);
            let largest = logs().fold(f64::NEG_INFINITY, f64::max);
            let (mut total, mut offset) = (0.0, 0.0);
            for (log, (distance, _)) in logs().zip(&rivals) {
                let weight = (log - largest).exp();
                total += weight;
                offset += weight * distance;
            }
            (offset / total * deviation).powi(2) * normal::density(z)
        };
        (-HALF_WIDTH..=HALF_WIDTH).map(term).sum::<f64>() * PITCH
    }
}

/// (34): the noise z ends either on a ramp or on the tread before or after one.
fn soft_error(ramps: &[Ramp], symbol: f64, deviation: f64) -> f64 {
    let tread = |value: f64, from: f64, to: f64| {
        if value.is_finite() { (value - symbol).powi(2) * normal::between(from, to) } else { 0.0 }
    };
    let (mut error, mut reached) = (0.0, f64::NEG_INFINITY);
    for ramp in ramps {
        let [from, to] = [ramp.low, ramp.high].map(|end| (end - symbol) / deviation + ramp.slope);
        error += tread(ramp.low, reached, from)
            + deviation * deviation * normal::squared_distance(from, to, ramp.slope);
        reached = to;
    }
    let last = ramps.last().map_or(symbol, |ramp| ramp.high);
    error + tread(last, reached, f64::INFINITY)
}
