//! Configs, and the comparisons and sweeps that they describe.

mod config;
mod evaluate;
mod fit;
mod module;
mod receiver;
mod results;
mod running;
mod shard;
mod solve;
mod solved;
mod solving;
mod store;
mod study;
mod sweep;
pub(crate) mod theory;
mod timing;
pub(crate) mod track;
mod verdict;
mod workbench;

pub use config::Config;
pub(crate) use config::{BUILT_IN, Presentation};
pub use fit::{FitReport, NoiseSource};
pub use module::{Inputs, Unrolled};
pub use receiver::Receiver;
pub use results::Results;
pub(crate) use results::{Outcome, Point, Score, SweepAxis};
pub use shard::Shard;
pub use solve::Using;
pub(crate) use solve::Written;
pub use solved::Solved;
pub(crate) use study::Study;
pub use theory::Theory;
pub use verdict::Verdict;
pub use workbench::{Trained, Workbench};
