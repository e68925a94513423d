//! Grant-free NOMA data frames.

pub(super) const KINDS: &[super::Kind] = &[];
