//! The `alphabet` key: a list of numbers or the name of a constellation.

use num_complex::Complex64;
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::problem::Alphabet;
use crate::{Error, Result};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(untagged, expecting = "give a list of numbers, such as [-1, 0, 1], or a name, such as \"qpsk\"")]
pub(super) enum Symbols {
    List(Vec<f64>),
    Name(String),
}

/// Each constellation's levels on an axis, and its axes. All have unit mean power.
const CONSTELLATIONS: [(&str, usize, usize); 7] = [
    ("bpsk", 2, 1),
    ("4-pam", 4, 1),
    ("8-pam", 8, 1),
    ("qpsk", 2, 2),
    ("16-qam", 4, 2),
    ("64-qam", 8, 2),
    ("256-qam", 16, 2),
];

impl Symbols {
    /// The alphabet with the given probabilities. Those of a constellation belong to the ascending
    /// levels of one axis, and serve both axes.
    pub fn with(&self, probabilities: Option<Vec<f64>>) -> Result<Alphabet> {
        let real =
            |values: &[f64]| Alphabet::new(values.iter().map(Complex64::from).collect(), probabilities);
        let name = match self {
            Self::Name(name) => name,
            Self::List(values) => {
                let largest = values.iter().fold(0.0f64, |most, v| most.max(v.abs()));
                let alphabet = real(values)?;
                ensure!(
                    (1e-6..=1e6).contains(&largest),
                    "the alphabet's largest symbol must lie between 1e-6 and 1e6 in size; rescale it"
                );
                return Ok(alphabet);
            }
        };
        let Some(&(_, count, axes)) = CONSTELLATIONS.iter().find(|known| known.0 == name) else {
            let names = CONSTELLATIONS.iter().map(|known| known.0);
            return Err(Error::unknown("alphabet", name, names));
        };
        let unit = (3.0 / (axes * (count * count - 1)) as f64).sqrt();
        let level = |at: usize| (2.0 * at as f64 + 1.0 - count as f64) * unit;
        let axis = real(&(0..count).map(level).collect::<Vec<_>>())
            .map_err(|error| error.context(format!("one axis of {name}")))?;
        if axes == 1 {
            return Ok(axis);
        }
        let point = |at: usize| {
            let (re, im) = (at / count, at % count);
            (Complex64::new(level(re), level(im)), axis.probabilities[re] * axis.probabilities[im])
        };
        let (symbols, probabilities) = (0..count * count).map(point).unzip();
        Alphabet::new(symbols, Some(probabilities))
    }
}
