//! Channel vectors and test signals that come from a user's file.

use std::ops::Range;

use num_complex::Complex64;
use rand::RngExt;

use super::Split;
use super::data::partition;
use super::random::Random;
use crate::Result;
use crate::error::ensure;
use crate::io::{self, Array};
use crate::problem::Dimensions;

/// Measured channel vectors, scaled to unit mean power per entry.
pub(super) struct Measured {
    /// `[vectors, M]`.
    pub array: Array,
    gain: f64,
    /// Consecutive runs of vectors, so that neighbours in time stay in one split.
    splits: [Range<usize>; 3],
}

impl Measured {
    pub fn read(spec: &str, dimensions: Dimensions, shares: [f64; 3]) -> Result<Self> {
        let array = io::read_array(spec, &["H", "channels"])?;
        Self::new(array, dimensions, shares).map_err(|error| error.context(spec))
    }

    fn new(array: Array, dimensions: Dimensions, shares: [f64; 3]) -> Result<Self> {
        let antennas = dimensions.columns;
        let count = array.len() / antennas;
        let array = match *array.shape() {
            [.., last] if last == antennas => array.reshape([count, antennas])?,
            [first, _] if first == antennas => array.permute(&[1, 0]),
            ref shape => {
                return Err(crate::Error::input(format!(
                    "the channels have shape {shape:?}, but scenario.antennas is {antennas}; \
                     store them as [vectors, antennas] and set antennas to match"
                )));
            }
        };
        array.check_finite("the channels")?;
        ensure!(
            dimensions.parts == 2 || !array.is_complex(),
            "the channels are complex; set field = \"complex\""
        );
        let splits = partition(count, shares, "scenario.channel_split")?;
        // The scale comes from the training vectors alone, unless every vector is for testing.
        let reference = splits.iter().find(|range| !range.is_empty()).cloned().unwrap_or(0..0);
        let entries = reference.start * antennas..reference.end * antennas;
        let power = entries.clone().map(|at| array.get(at).norm_sqr()).sum::<f64>() / entries.len() as f64;
        ensure!(power.is_normal(), "the channels are empty or all zero");
        Ok(Self { array, gain: power.sqrt().recip(), splits })
    }

    /// One vector of the split, drawn with replacement.
    pub fn draw(
        &self,
        split: Split,
        random: &mut Random,
    ) -> Result<impl Iterator<Item = Complex64> + use<'_>> {
        let range = &self.splits[split as usize];
        ensure!(!range.is_empty(), "scenario.channel_split leaves no channel vector for the {split:?} split");
        let vector = random.random_range(range.start as u64..range.end as u64) as usize;
        let antennas = self.array.shape()[1];
        Ok((0..antennas).map(move |column| self.array.get(vector * antennas + column) * self.gain))
    }
}

/// Reads signals as `[T, N, M]`. With one column, `[T, N]` and `[N, T]` are accepted too.
pub(super) fn read_signals(spec: &str, dimensions: Dimensions) -> Result<Array> {
    let array = io::read_array(spec, &["X"])?;
    let (devices, columns) = (dimensions.devices, dimensions.columns);
    let arrange = || {
        array.check_finite("the signals")?;
        ensure!(
            dimensions.parts == 2 || !array.is_complex(),
            "the signals are complex; set field = \"complex\""
        );
        ensure!(!array.is_empty(), "the file holds no signal");
        match *array.shape() {
            [_, n, m] if (n, m) == (devices, columns) => Ok(array),
            [n, m, _] if (n, m) == (devices, columns) => Ok(array.permute(&[2, 0, 1])),
            [t, n] if columns == 1 && n == devices && t != n => array.reshape([t, n, 1]),
            [n, t] if columns == 1 && n == devices && t != n => array.permute(&[1, 0]).reshape([t, n, 1]),
            ref shape => Err(crate::Error::input(format!(
                "the signals have shape {shape:?}; store them as [T, {devices}, {columns}]"
            ))),
        }
    };
    arrange().map_err(|error| error.context(spec))
}
