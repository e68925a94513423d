//! Access over spatially correlated channels.

pub(super) const KINDS: &[super::Kind] = &[];
