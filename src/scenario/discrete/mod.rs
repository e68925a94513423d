//! Vectors over a finite alphabet.

pub(super) const KINDS: &[super::Kind] = &[];

/// The metrics of any problem with an alphabet.
pub(super) const METRICS: &[crate::problem::metric::Metric] = &[crate::problem::metric::NMSE];
