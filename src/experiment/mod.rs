//! Configs, and the comparisons and sweeps that they describe.

mod config;
mod evaluate;
mod fit;
mod flat;
mod module;
mod receiver;
mod reception;
mod results;
mod samples;
mod shard;
mod solve;
mod solved;
mod store;
mod study;
mod sweep;
pub(crate) mod theory;
pub(crate) mod track;
mod verdict;
mod workbench;

pub use config::Config;
pub(crate) use config::{BUILT_IN, Presentation};
pub use fit::{FitReport, NoiseSource};
pub use module::{Inputs, Unrolled};
pub use receiver::Receiver;
pub use reception::Reception;
pub use results::Results;
pub(crate) use results::{Outcome, Point, Score, SweepAxis};
pub use samples::Samples;
pub use shard::Shard;
pub use solve::Using;
pub use solved::Solved;
pub(crate) use study::Study;
pub use theory::Theory;
pub use track::Tracking;
pub use verdict::Verdict;
pub use workbench::{Trained, Workbench};
