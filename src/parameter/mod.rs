//! The numbers that an iteration takes from outside, and where they come from.
//!
//! An iteration declares [`Parameter`]s and reads them from a [`Layer`]. Behind the layer stands a
//! `Network`, a Burn module with one row of values per layer: equal rows make a classical solver,
//! trained rows an unrolled network.

mod declaration;
mod learned;
mod network;
mod prefit;
mod schedule;

pub(crate) use declaration::Domain;
pub use declaration::Parameter;
pub(crate) use learned::{Block, Learned, LearnedBlock, initialised};
pub use learned::{LearnedMatrix, LearnedModule, Sharing};
pub(crate) use network::{Network, params};
pub(crate) use prefit::{Prefit, Rows};
pub use schedule::Layer;
pub(crate) use schedule::{Column, Schedule};
