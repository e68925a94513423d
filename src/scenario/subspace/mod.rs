//! Sketched snapshots of an antenna array: Haghighatshoar and Caire, Sections II and VII.
//!
//! The scenario is one endless stream of snapshots, and sample i is its i-th window.

mod file;
mod generator;
mod metrics;
mod scattering;
mod snapshots;
mod stored;

use std::sync::Arc;

pub(crate) use file::Recording;
pub use file::{SnapshotAxis, SnapshotFiles};
pub(crate) use generator::{Generator, Settings};
pub use snapshots::Snapshots;

use crate::Result;
use crate::problem::antenna::{Geometry, Snapshot, TrueCovariance};

pub(super) const KINDS: &[super::Kind] = &[super::kind::<Settings>("subspace")];

/// Snapshots in order, drawn or read as they are needed.
pub(crate) struct Stream<'a> {
    pub geometry: Arc<Geometry>,
    /// m.
    pub outputs: usize,
    pub length: usize,
    /// Each true covariance with the first snapshot that it holds for; empty if they are unknown.
    pub truth: Vec<(usize, Arc<TrueCovariance>)>,
    pub snapshots: Box<dyn Iterator<Item = Result<Snapshot>> + 'a>,
}
