//! Device choice, signals as real tensors, constant matrices and one-off factorisations.
//!
//! A batch of signals is a `Tensor<4>` of shape `[samples, columns, parts, rows]`: `[T, M, P, N]`
//! for X and `[T, M, P, L]` for Y. `P` is 1 for real data and 2 (real, imaginary) for complex
//! data. With the rows innermost, a product with a shared matrix is a single real matrix product,
//! and everything elementwise is ordinary Burn code.

pub(crate) mod dense;
pub(crate) mod linalg;
mod matrix;
pub(crate) mod real_form;
mod runtime;
mod signal;
pub(crate) mod spectrum;
pub(crate) mod threads;
mod tridiagonal;

pub(crate) use matrix::Matrix;
pub use real_form::multiply;
pub use runtime::{Backend, Runtime};
pub(crate) use signal::{Signals, host, inner, probe, tensor, total, variation};
pub use signal::{row_energy, sample_energy};
