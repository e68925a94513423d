//! Learned values that are found from the rows of X before any gradient step.

use crate::Result;
use crate::observer::Watcher;
use crate::tensor::linalg::Mat;

/// Non-zero rows of the training X, no two equal.
pub(crate) struct Rows {
    /// One in each column, `[M, count]`, with a mean power of 1 in each entry.
    pub vectors: Mat,
    /// How many differ by more than a gain. Draws from a file of channels repeat.
    pub distinct: usize,
}

/// Gives a method's shared blocks the values that training starts from.
pub(crate) trait Prefit: std::fmt::Debug + Send + Sync {
    /// `blocks` holds the initial values of each, in the order of their declaration.
    fn fit(&self, rows: &Rows, blocks: &mut [Vec<f32>], seed: u64, watcher: &Watcher) -> Result<()>;
}
