//! Snapshots as arrays in memory.

use super::SnapshotAxis;
use crate::io::Array;

/// An array's snapshots, with what a file would hold beside them.
#[derive(Debug, Clone)]
pub struct Snapshots {
    pub(super) measurements: std::sync::Arc<Array>,
    pub(super) beside: Vec<(String, Array)>,
    pub(super) one_based: bool,
    pub(super) axis: Option<SnapshotAxis>,
}

impl Snapshots {
    /// Y, `[snapshots, m]` or `[windows, m, T]`.
    pub fn new(measurements: Array) -> Self {
        Self { measurements: measurements.into(), beside: Vec::new(), one_based: false, axis: None }
    }

    /// Adds an array under its name in a file: `noise_var`, `selected` or `B`, `covariance_true` with
    /// `covariance_from`, or a key of the geometry, such as `array_positions`.
    #[must_use]
    pub fn with(mut self, name: &str, array: Array) -> Self {
        self.beside.push((name.to_owned(), array));
        self
    }

    /// Whether the antenna indices of `selected` count from 1.
    #[must_use]
    pub fn one_based(self, one_based: bool) -> Self {
        Self { one_based, ..self }
    }

    /// Says where a matrix Y has its snapshots. By default they are rows, if those fit.
    #[must_use]
    pub fn along(self, axis: SnapshotAxis) -> Self {
        Self { axis: Some(axis), ..self }
    }
}
