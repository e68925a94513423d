//! Per-sample work on the host, in double precision, for steps that are sequential or factorise.

pub(super) mod blocks;
pub(super) mod gaussian;
pub(super) mod levels;
pub(super) mod pursuit;
