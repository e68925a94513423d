//! The order of a user's axes: T samples, L measurements (or N unknowns) and M columns.

use std::fmt;

use super::Array;
use crate::Result;
use crate::error::ensure;

/// One letter for each axis of an array, such as `LMT`. A letter left out has length 1.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Layout(String);

impl Layout {
    /// proxfold's own order.
    pub(super) const OWN: &str = "TLM";

    pub(super) fn new(letters: &str) -> Self {
        Self(letters.to_owned())
    }

    /// Reads a layout, which people also write as `lmt`, `L,M,T` or `LxMxT`.
    pub(super) fn parse(text: &str) -> Result<Self> {
        let letters = text.to_uppercase().replace([',', ' ', 'X', '×', '*', '[', ']'], "");
        let counts = ['T', 'L', 'M'].map(|axis| letters.matches(axis).count());
        ensure!(
            matches!(counts, [0 | 1, 1, 0 | 1]) && counts.iter().sum::<usize>() == letters.len(),
            "option `layout = {text}` is not an axis order; give one letter for each axis of the \
             measurements, from T (samples), L (measurements) and M (columns), as in TLM, LMT or LT"
        );
        Ok(Self(letters))
    }

    /// The orders that are tried without being told, proxfold's own first.
    pub(super) fn usual(rank: usize) -> Vec<Self> {
        let letters: &[&str] = match rank {
            0 | 1 => &["L"],
            2 => &["LM", "LT", "TL"],
            3 => &["TLM", "LMT"],
            _ => &[],
        };
        letters.iter().copied().map(Self::new).collect()
    }

    pub(super) fn letters(&self) -> &str {
        &self.0
    }

    /// The lengths of the axes named in `order`, if `shape` can be in this layout.
    /// Trailing axes of length 1 may be missing or extra, because MATLAB drops and adds them.
    pub(super) fn lengths(&self, shape: &[usize], order: &str) -> Option<Vec<usize>> {
        let length = |axis| self.0.find(axis).and_then(|i| shape.get(i).copied()).unwrap_or(1);
        let fits = shape.iter().skip(self.0.len()).all(|&length| length == 1);
        fits.then(|| order.chars().map(length).collect())
    }

    /// Reorders an array in this layout to `order`, adding and dropping axes of length 1.
    pub(super) fn convert(&self, array: Array, order: &str) -> Result<Array> {
        let added = order.chars().filter(|&axis| !self.0.contains(axis));
        let all: String = self.0.chars().chain(added).collect();
        let dropped = self.0.chars().filter(|&axis| !order.contains(axis));
        let axes: Vec<usize> = order.chars().chain(dropped).filter_map(|axis| all.find(axis)).collect();
        let lengths = |order| self.lengths(array.shape(), order).unwrap_or_default();
        let (padded, result) = (lengths(&all), lengths(order));
        array.reshape(padded)?.into_permuted(&axes).reshape(result)
    }

    /// The orders of a matrix with this many axes, the one that matches this layout first.
    pub(super) fn of_matrix(&self, rank: usize) -> Vec<Self> {
        let mut letters = match rank {
            3 => vec!["TLN", "LNT"],
            4 => vec!["TMLN", "LNMT"],
            _ => vec!["LN"],
        };
        if self.0.ends_with('T') {
            letters.reverse();
        }
        letters.into_iter().map(Self::new).collect()
    }

    /// What `shape` means in this layout, in words.
    pub(super) fn explain(&self, shape: &[usize]) -> String {
        let lengths = self.lengths(shape, "TM").unwrap_or(vec![0, 0]);
        let count = |n: usize, noun: &str| format!("{n} {noun}{}", if n == 1 { "" } else { "s" });
        let (samples, columns) = (count(lengths[0], "sample"), count(lengths[1], "column"));
        format!("option `layout = {self}` for {samples} of {columns}")
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
