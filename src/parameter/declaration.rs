//! The declaration of one scalar parameter.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;
use serde::{Deserialize, Serialize};

/// The values that a parameter may take. Training and search move a *raw* value on the whole real
/// line, so no step can leave the domain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Domain {
    /// Above 0; raw is the logarithm.
    Positive,
    /// Between 0 and 1; raw is the logit.
    Fraction,
    /// Any number; raw is the value.
    Real,
}

impl Domain {
    pub fn raw(self, value: f64) -> f64 {
        match self {
            Self::Positive => value.ln(),
            Self::Fraction => (value / (1.0 - value)).ln(),
            Self::Real => value,
        }
    }

    pub fn value(self, raw: f64) -> f64 {
        match self {
            Self::Positive => raw.exp(),
            Self::Fraction => 1.0 / (1.0 + (-raw).exp()),
            Self::Real => raw,
        }
    }

    /// The derivative by the raw value, where the parameter has this value.
    pub fn slope(self, value: f64) -> f64 {
        match self {
            Self::Positive => value,
            Self::Fraction => value * (1.0 - value),
            Self::Real => 1.0,
        }
    }

    pub fn values(self, raw: Tensor<4>) -> Tensor<4> {
        match self {
            Self::Positive => raw.exp(),
            Self::Fraction => sigmoid(raw),
            Self::Real => raw,
        }
    }

    pub fn description(self) -> &'static str {
        match self {
            Self::Positive => "a number above 0",
            Self::Fraction => "a number between 0 and 1, exclusive",
            Self::Real => "a finite number",
        }
    }
}

/// A scalar that an iteration reads once per layer. Its name is its key in configs and exports.
///
/// ```
/// use proxfold::Parameter;
///
/// const THRESHOLD: Parameter = Parameter::positive("threshold", 0.5)
///     .in_signal_units()
///     .decaying(0.75)
///     .searched(0.01, 1.0);
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Parameter {
    pub(crate) name: &'static str,
    pub(crate) domain: Domain,
    pub(crate) initial: f64,
    pub(crate) decay: f64,
    pub(crate) search: Option<(f64, f64)>,
    /// The search never goes above this.
    pub(crate) limit: f64,
    /// Nor does training go above this, or above the initial value if that is larger.
    pub(crate) ceiling: f64,
    pub(crate) signal_units: bool,
    /// Whether a user may set this positive parameter to 0.
    pub(crate) may_vanish: bool,
}

impl Parameter {
    const fn new(name: &'static str, domain: Domain, initial: f64) -> Self {
        Self {
            name,
            domain,
            initial,
            decay: 1.0,
            search: None,
            limit: f64::INFINITY,
            ceiling: f64::INFINITY,
            signal_units: false,
            may_vanish: false,
        }
    }

    /// A parameter above 0, trained and searched on a log scale.
    pub const fn positive(name: &'static str, initial: f64) -> Self {
        Self::new(name, Domain::Positive, initial)
    }

    /// A parameter between 0 and 1, trained and searched on a logit scale.
    pub const fn fraction(name: &'static str, initial: f64) -> Self {
        Self::new(name, Domain::Fraction, initial)
    }

    /// A parameter of either sign.
    pub const fn real(name: &'static str, initial: f64) -> Self {
        Self::new(name, Domain::Real, initial)
    }

    /// The same parameter with another initial value, such as one that depends on the matrix.
    #[must_use]
    pub const fn starting_at(self, initial: f64) -> Self {
        Self { initial, ..self }
    }

    /// In training, a new layer starts from the last one's value times `factor` if that validates
    /// better than the value itself. Applies to positive parameters. One that falls, and is in the
    /// signal's units, is taken for a threshold: training first scales it to the data.
    #[must_use]
    pub const fn decaying(self, factor: f64) -> Self {
        Self { decay: factor, ..self }
    }

    /// The grid search tunes this parameter, beginning with the range `low..=high`.
    #[must_use]
    pub const fn searched(self, low: f64, high: f64) -> Self {
        Self { search: Some((low, high)), ..self }
    }

    /// The search stays at or below `limit`, such as the step beyond which convergence is not
    /// assured. A larger value can win on the validation samples and then diverge on a rare one.
    #[must_use]
    pub const fn at_most(self, limit: f64) -> Self {
        Self { limit, ..self }
    }

    /// The parameter scales with the signal, as a threshold does. Values in configs and exports
    /// are then in the user's units, while the iteration sees them normalised.
    #[must_use]
    pub const fn in_signal_units(self) -> Self {
        Self { signal_units: true, ..self }
    }

    /// A user may set it to 0, for which a number too small to matter stands in.
    pub(crate) const fn or_zero(self) -> Self {
        Self { may_vanish: true, ..self }
    }

    /// Whether it is a threshold: positive, in the signal's units, and falling from layer to layer.
    pub(crate) fn is_threshold(&self) -> bool {
        self.domain == Domain::Positive && self.signal_units && self.decay < 1.0
    }

    pub(crate) fn initial_raw(&self) -> f64 {
        self.domain.raw(self.initial)
    }
}
