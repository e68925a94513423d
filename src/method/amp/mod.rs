//! Approximate message passing, and the methods of Hayakawa and Hayashi, "Discreteness-Aware
//! Approximate Message Passing for Discrete-Valued Vector Reconstruction".

mod iteration;
mod prior;
mod splitting;
#[cfg(test)]
mod tests;
pub(crate) mod theory;

use serde::{Deserialize, Serialize};
use serde_json::json;

pub use iteration::Amp;
use iteration::{BackProjection, SEARCHED_DAMPING, THRESHOLD, Variance};
use prior::DiscretePrior;
use splitting::DouglasRachford;
use theory::Channel;

use super::proximal::{Design, Momentum, ProximalGradient, Rule, Weights};
use super::vamp::Vamp;
use super::{Method, Setup, unsuitable};
use crate::Result;
use crate::parameter::Parameter;
use crate::penalty::Denoiser;
use crate::penalty::discrete::{Ramp, Soav, SymbolLevels, SymbolMean};
use crate::penalty::statistical::BernoulliGaussian;

/// The weights q of the sum of absolute values.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Weighting {
    /// Those that need the fewest measurements: (21).
    Optimal,
    /// The probabilities (Nagahara).
    Original,
    /// All 1: the regularisation-based method (Aïssa-El-Bey et al.).
    Uniform,
}

impl Weighting {
    fn ramps(self, levels: &SymbolLevels) -> Vec<Ramp> {
        let weights = match self {
            Self::Optimal => return Ramp::all(levels, &theory::optimal_slopes(levels)),
            Self::Original => levels.probabilities.clone(),
            Self::Uniform => vec![1.0; levels.values.len()],
        };
        // (8).
        let slope = |k| weights[..k].iter().sum::<f64>() - weights[k..].iter().sum::<f64>();
        Ramp::all(levels, &(0..=weights.len()).map(slope).collect::<Vec<_>>())
    }
}

/// The penalty that the method's `coefficients` ask for, and the levels of each part.
fn soav_penalty(setup: &mut Setup) -> Result<(Soav, Vec<SymbolLevels>)> {
    let levels = SymbolLevels::of_parts(setup.alphabet()?, setup.dimensions().parts).ok_or_else(|| {
        unsuitable(
            "an alphabet whose real and imaginary parts are independent, as in QAM \
             (damp-bayes takes any alphabet)",
        )
    })?;
    let coefficients = setup.option("coefficients", Weighting::Optimal)?;
    let parts = levels.iter().map(|part| coefficients.ramps(part)).collect();
    Ok((Soav { parts }, levels))
}

/// The weight of a SOAV penalty, `share` of the distance between symbols at first.
fn soav_weight(name: &'static str, share: f64, penalty: &Soav, levels: &[SymbolLevels]) -> Parameter {
    let spacings = levels.iter().map(SymbolLevels::spacing);
    let initial = share * spacings.fold(f64::INFINITY, f64::min);
    let weight = Parameter::positive(name, initial).or_zero();
    if penalty.is_box() { weight } else { weight.searched(initial / 10.0, initial * 3.0) }
}

fn posterior(setup: &Setup) -> Result<SymbolMean> {
    Ok(SymbolMean::new(setup.alphabet()?, setup.dimensions().parts))
}

fn discrete_amp(
    setup: &mut Setup,
    denoiser: impl Denoiser + 'static,
    channels: Option<Vec<Channel>>,
    variance: Variance,
    threshold: Parameter,
) -> Result<Amp> {
    setup.require_spectrum()?;
    Ok(Amp {
        denoiser: Box::new(denoiser),
        filter: BackProjection::Adjoint,
        tuned: [threshold, SEARCHED_DAMPING],
        prior: Some(DiscretePrior {
            alphabet: setup.alphabet()?.clone(),
            weigh_columns: setup.option("weigh_columns", true)?,
            channels,
        }),
        variance,
    })
}

fn soft_amp(setup: &mut Setup) -> Result<Amp> {
    let (penalty, levels) = soav_penalty(setup)?;
    let parts = levels.into_iter().zip(penalty.parts.clone());
    let channels = parts.map(|(levels, ramps)| Channel::soft(levels, ramps));
    let channels = Some(channels.collect());
    discrete_amp(setup, penalty, channels, Variance::Residual, THRESHOLD)
}

fn bayes_amp(setup: &mut Setup, variance: Variance) -> Result<Amp> {
    let denoiser = posterior(setup)?;
    if variance == Variance::Recursion {
        setup.require_noise()?;
    }
    let levels = SymbolLevels::of_parts(setup.alphabet()?, setup.dimensions().parts);
    let channels = levels.map(|parts| parts.into_iter().map(Channel::bayes).collect());
    let threshold = THRESHOLD.searched(0.8, 1.95);
    discrete_amp(setup, denoiser, channels, variance, threshold)
}

fn learned_amp(setup: &mut Setup) -> Result<Amp> {
    let weights = setup.option("weights", Weights::Adjoint)?;
    let initial = weights.of(setup.matrix()?)?;
    Ok(Amp {
        filter: BackProjection::Learned(setup.learned.add_matrix("B", initial)),
        ..Amp::new(BernoulliGaussian)
    })
}

fn turbo_cs(setup: &mut Setup) -> Result<Vamp> {
    let denoiser = posterior(setup)?;
    // VAMP keeps its variances above a floor that is meant for signals of order one.
    if denoiser.spacing < 1e-4 {
        return Err(unsuitable("symbols at least 1e-4 apart: rescale the alphabet and Y"));
    }
    Vamp::new(setup, denoiser).map(Vamp::by_column)
}

/// Algorithm 3, with λ = 1/α.
fn soav(setup: &mut Setup) -> Result<ProximalGradient> {
    let (penalty, levels) = soav_penalty(setup)?;
    let design = Design {
        rule: Rule::Classical {
            lambda: soav_weight("lambda", 0.03, &penalty, &levels),
            step: Momentum::Nesterov.stable_step(),
        },
        weights: Weights::Adjoint,
        momentum: Momentum::Nesterov,
    };
    ProximalGradient::new(setup, design, penalty)
}

fn constrained_soav(setup: &mut Setup) -> Result<DouglasRachford> {
    let (penalty, levels) = soav_penalty(setup)?;
    setup.require_spectrum()?;
    Ok(DouglasRachford {
        threshold: soav_weight("threshold", 0.1, &penalty, &levels),
        penalty: Box::new(penalty),
    })
}

pub(super) fn methods() -> Vec<Method> {
    // A batch may hold no wrong symbol, and the logarithm would blow up what error is left.
    let unrolled = json!({
        "layers": 20,
        "train": {
            "schedule": "end-to-end", "search_first": true, "loss": "mse",
            "rates": [0.02, 0.005], "steps": 150, "batch": 64,
        },
    });
    vec![
        Method::solver(
            "amp-mmv",
            "Approximate message passing with the MMSE denoiser of Bernoulli-Gaussian rows",
            |_| Ok(Amp::new(BernoulliGaussian)),
        )
        .with_default("layers", 30)
        .with_default("search.samples", 32)
        .up_to_coherence(0.55)
        .unrollable(json!({ "layers": 16 })),
        Method::network(
            "lamp",
            "AMP-MMV unrolled, with a learned matrix and denoiser in every layer",
            learned_amp,
        ),
        Method::solver(
            "damp",
            "Approximate message passing for discrete vectors, with soft thresholding",
            soft_amp,
        )
        .with_default("layers", 200)
        .unrollable(unrolled.clone()),
        Method::solver("damp-bayes", "DAMP with the posterior mean of each symbol", |setup| {
            bayes_amp(setup, Variance::Residual)
        })
        .with_default("label", "Bayes DAMP")
        .with_default("layers", 200)
        .unrollable(unrolled.clone()),
        Method::solver("gamp", "Bayes DAMP with its variances predicted from the known noise", |setup| {
            bayes_amp(setup, Variance::Recursion)
        })
        .with_default("layers", 200),
        Method::solver("turbo-cs", "Linear MMSE and the posterior mean of each symbol in turn", turbo_cs)
            .with_default("label", "Turbo-CS"),
        Method::solver("soav", "Accelerated proximal gradient for the sum of absolute values", soav)
            .with_default("layers", 200)
            .converging(10_000)
            .unrollable(unrolled),
        Method::solver(
            "soav-dr",
            "The sum of absolute values without noise, by Douglas-Rachford splitting",
            constrained_soav,
        )
        .with_default("layers", 300)
        .converging(5_000),
    ]
}
