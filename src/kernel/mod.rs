//! Fused CPU ops behind Burn's backend extension. The only home of SIMD and `unsafe`.

// Indexed loops over constant ranges unroll into registers, where iterators often do not.
#![allow(clippy::needless_range_loop)]

#[cfg(test)]
pub(crate) mod allocations;
mod extension;
mod factors;
pub(crate) mod fourier;
mod gather;
pub(crate) mod linear;
mod panels;
mod product;
pub(crate) mod row_filter;
mod simd;
pub(crate) mod singular;
pub(crate) mod squared_error;
pub(crate) mod table;
mod toeplitz;
pub(crate) mod unrolled;

pub(crate) use extension::{CpuOp, Output, Pullback, run};
pub(crate) use panels::product;
pub(crate) use simd::{InstructionSet, vectorised};
