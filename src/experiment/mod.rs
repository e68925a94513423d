//! Configs, and the comparisons and sweeps that they describe.

mod config;
mod evaluate;
mod fit;
mod receiver;
mod results;
mod shard;
mod solve;
mod store;
mod study;
mod sweep;
pub(crate) mod track;
mod verdict;
mod workbench;

pub use config::Config;
pub(crate) use config::{BUILT_IN, Presentation};
pub use fit::{FitReport, NoiseSource};
pub use receiver::Receiver;
pub use results::Results;
pub(crate) use results::{Outcome, Point, Score, SweepAxis};
pub(crate) use shard::Shard;
pub use solve::Solved;
pub(crate) use solve::Source;
pub(crate) use study::Study;
pub(crate) use verdict::Verdict;
pub(crate) use workbench::Trained;
pub use workbench::Workbench;
