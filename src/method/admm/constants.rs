//! The parameters of ADMM, IRW-ADMM and MAP-ADMM, and where each variant starts them.

use crate::method::{Fit, Setup};
use crate::parameter::Parameter;

/// λ/ν.
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 1.0);
/// ρ s/ν.
const C_RHO: Parameter = Parameter::positive("c_rho", 1.0);
/// ε₀ / (ν + s/4).
const C_EPSILON: Parameter = Parameter::positive("c_epsilon", 1.0);
pub(super) const EPSILON: Parameter = Parameter::positive("epsilon", 1.0).in_signal_units();
/// β₂/σ². At 1 the prior term is that of the MMSE estimate.
const C_BETA: Parameter = Parameter::positive("c_beta", 1.0);
pub(super) const BETA: Parameter = Parameter::positive("beta", 1.0);

/// Factors on the corrections of the data term and of the prior term. Plain ADMM has 1.
pub(super) const GAIN: Parameter = Parameter::positive("gain", 1.0);
pub(super) const PRIOR_GAIN: Parameter = Parameter::positive("prior_gain", 1.0);
/// The weights r and m of the dual variables. Plain ADMM has 1 and 0.
pub(super) const LEAD: Parameter = Parameter::positive("lead", 1.0);
pub(super) const MEMORY: Parameter = Parameter::positive("memory", 1.0);

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Variant {
    Plain,
    Reweighted,
    Map,
}

/// A variant's parameters, of which it uses those that apply.
pub(super) struct Constants {
    pub lambda: Parameter,
    pub rho: Parameter,
    pub epsilon: Parameter,
    pub beta: Parameter,
    /// Those that only the unrolled form has.
    pub unrolled: Vec<Parameter>,
}

impl Constants {
    pub fn new(setup: &Setup, variant: Variant) -> Self {
        match setup.fit {
            Fit::Train => Self::ramps(setup, variant),
            Fit::None | Fit::Search => Self::fixed(variant),
        }
    }

    /// Values that serve from 0 to 16 dB in the correlated scenario, with the search around them.
    fn fixed(variant: Variant) -> Self {
        let [lambda, rho, epsilon] = match variant {
            Variant::Plain => [0.6, 1.0, 1.0],
            Variant::Reweighted => [0.9, 4.5, 0.6],
            Variant::Map => [0.75, 1.8, 0.22],
        };
        let around = |parameter: Parameter, value: f64, factor: f64| {
            (parameter.starting_at(value)).searched(value / factor, value * factor)
        };
        Self {
            lambda: around(C_LAMBDA, lambda, 1.8),
            rho: around(C_RHO, rho, 2.5),
            epsilon: around(C_EPSILON, epsilon, 3.0),
            beta: C_BETA,
            unrolled: Vec::new(),
        }
    }

    /// Where training starts: geometric ramps from the first layer to the last, fitted in the
    /// correlated scenario. Their long steps and small, nearly equal weights on the dual resemble
    /// orthogonal AMP, whose step is N/L; so the gains, fitted at N/L = 10, shrink with that ratio.
    fn ramps(setup: &Setup, variant: Variant) -> Self {
        let [lambda, rho, epsilon, gain, lead, memory] = match variant {
            Variant::Plain => [(2.2, 1.0), (0.77, 1.1), (1.0, 1.0), (3.2, 3.6), (0.32, 0.34), (0.33, 0.24)],
            Variant::Reweighted => {
                [(0.94, 1.27), (2.1, 4.6), (2.0, 0.33), (5.2, 4.6), (0.21, 0.27), (0.4, 0.41)]
            }
            Variant::Map => [(0.99, 1.1), (0.93, 7.7), (1.7, 0.12), (6.0, 3.6), (0.23, 0.29), (0.56, 0.36)],
        };
        let ramp = |parameter: Parameter, (first, last): (f64, f64)| {
            let steps = (setup.layers - 1).max(1) as f64;
            (parameter.starting_at(first)).decaying((last / first).powf(steps.recip()))
        };
        let dimensions = setup.dimensions();
        let overload = dimensions.devices as f64 / dimensions.pilot_length as f64;
        let power = overload.log10().clamp(0.0, 1.0);
        let eased = |(first, last): (f64, f64)| (first.powf(power), last.powf(power));
        let mut unrolled = vec![ramp(GAIN, eased(gain)), ramp(LEAD, lead), ramp(MEMORY, memory)];
        if variant == Variant::Map {
            unrolled.push(ramp(PRIOR_GAIN, eased((2.2, 2.2))));
        }
        Self {
            lambda: ramp(C_LAMBDA, lambda),
            rho: ramp(C_RHO, rho),
            epsilon: ramp(C_EPSILON, epsilon),
            beta: ramp(C_BETA, (4.0, 0.64)),
            unrolled,
        }
    }
}
