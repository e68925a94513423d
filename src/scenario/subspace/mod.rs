//! Sketched snapshots of an antenna array.

pub(super) const KINDS: &[super::Kind] = &[];
