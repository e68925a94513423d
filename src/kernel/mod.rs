//! Fused CPU ops behind Burn's backend extension. The only home of SIMD and `unsafe`.

mod extension;
pub(crate) mod fourier;

pub(crate) use extension::{CpuOp, Output, Pullback, run};
