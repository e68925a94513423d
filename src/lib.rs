//! Deep unfolding for sparse recovery: train iterative solvers as networks, and compare the two
//! fairly.
//!
//! A method is one [`Iteration`] plus a source for its [`Parameter`]s: constants make a classical
//! solver, and a set for each layer makes an unrolled network.
//!
//! - To run experiments, start at [`Workbench`] and [`Config`].
//! - To use a trained network, load a [`Model`].
//! - To add a method, implement [`Penalty`] or [`Iteration`] and name it with [`Method`].
//!
//! Signals are Burn tensors of shape `[T, M, P, rows]`: T samples of M columns, with P = 1 for
//! real data and P = 2 (real part, imaginary part) for complex data. X has N rows and Y has L.
#![deny(unsafe_code)]
#![warn(missing_docs)]

// Each module imports only from those above it.
mod error;

mod progress;
mod settings;

mod io;

mod tensor;

#[allow(unsafe_code)]
mod kernel;

mod parameter;

mod problem;

mod scenario;

mod penalty;

mod method;

mod model;

mod train;

mod export;

mod experiment;

mod report;

mod cli;

#[cfg(test)]
mod testing;

/// The version of Burn that proxfold's tensors come from.
pub use burn;
pub use error::{Error, ErrorKind, Result};
pub use experiment::{Config, FitReport, NoiseSource, Receiver, Results, Solved, Workbench};
pub use io::{Array, DataFiles, Values};
pub use method::proximal::ProximalGradient;
pub use method::{Iteration, Method, Setup};
pub use model::Model;
/// The complex numbers of [`Array`] and [`Receiver`].
pub use num_complex::{Complex32, Complex64};
pub use parameter::{Layer, Parameter};
pub use penalty::{GroupLasso, GroupMcp, Grouping, Penalty};
pub use problem::{Dimensions, Estimate, Operator, Problem};
pub use tensor::{Backend, Runtime, row_energy, sample_energy};
