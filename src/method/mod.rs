//! The iterations, the named methods built from them, and the registry.

mod admm;
pub(crate) mod amp;
mod auto;
mod basis;
mod constraints;
mod evidence;
mod function;
#[cfg(test)]
mod fused_tests;
mod host;
mod iteration;
mod learned;
mod mmv;
mod oracle;
pub(crate) mod proximal;
pub(crate) mod refit;
mod registry;
mod setup;
mod solver;
pub(crate) mod sources;
pub(crate) mod subspace;
mod vamp;

pub use amp::Amp;
pub(crate) use constraints::Constraints;
pub(crate) use host::levels::Levels;
pub use iteration::Iteration;
pub(crate) use iteration::{Fused, NamedMatrix, Run};
pub(crate) use oracle::Oracle;
pub use registry::Method;
pub(crate) use registry::{Convergence, DEFAULT_SOLVER, Fit, Registry};
pub use setup::Setup;
pub(crate) use setup::{History, Open, unsuitable};
pub(crate) use solver::{Entry, Solver};
pub use vamp::Vamp;
