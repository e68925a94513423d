//! Antenna arrays seen through few RF chains: Haghighatshoar and Caire, "Low-Complexity Massive
//! MIMO Subspace Estimation and Tracking from Low-Dimensional Projections".
//!
//! A sample is a window of snapshots. In the paper's symbols, X is W (a row for each of the G grid
//! directions), the columns are the T snapshots, and column t is measured by Ǧₜ = B(t) A / √m,
//! where A holds the responses of the M antennas and the sketch B(t) has m outputs.

mod geometry;
mod sketch;
mod subspace;
#[cfg(test)]
mod tests;

pub(crate) use geometry::{Geometry, Pair, Settings, direction};
pub(crate) use sketch::{Sketch, Sketched, Snapshot};
pub(crate) use subspace::{Belief, TrueCovariance, eigenbasis, outer};
