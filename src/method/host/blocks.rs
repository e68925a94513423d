//! One sample's matrices and measurements on the host, for solvers that factorise per sample.

use std::ops::Range;

use crate::Result;
use crate::method::Setup;
use crate::method::unsuitable;
use crate::problem::Problem;
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Signals};

/// Fails unless all columns of a sample pass through one explicit matrix.
pub(crate) fn require_one_matrix_per_sample(setup: &Setup) -> Result<()> {
    setup.require_explicit()?;
    match setup.system.matrices_per_sample {
        0 | 1 => Ok(()),
        _ => Err(unsuitable("one matrix S for all columns of a sample, and here each column has its own")),
    }
}

/// Columns of one sample that share a matrix.
pub(crate) struct Block<'a> {
    pub matrix: &'a Matrix,
    /// The first of those columns.
    pub first: usize,
    /// Their measurements, `[L, columns]`.
    pub measured: Mat,
}

impl<'a> Block<'a> {
    /// The given columns of sample `t`, as one block or as a block each.
    pub fn split(problem: &'a Problem, y: &Signals, t: usize, columns: Range<usize>) -> Result<Vec<Self>> {
        let width = match problem.system.matrices_per_sample {
            0 | 1 => columns.len(),
            _ => 1,
        };
        let block = |first| {
            Ok(Self {
                matrix: problem.operator().explicit(t, first)?,
                measured: Mat::from_fn(y.rows(), width, |i, j| y.get(t, i, first + j)),
                first,
            })
        };
        columns.step_by(width).map(block).collect()
    }

    /// All columns of sample `t`, which must share a matrix.
    pub fn whole(problem: &'a Problem, y: &Signals, t: usize) -> Result<Self> {
        let mut blocks = Self::split(problem, y, t, 0..y.dims[1])?;
        Ok(blocks.swap_remove(0))
    }

    /// The columns of the matrix that belong to the given rows of X.
    pub fn pilots(&self, rows: &[usize]) -> Mat {
        let matrix = self.matrix;
        Mat::from_fn(matrix.rows(), rows.len(), |i, j| matrix.get(i, rows[j]))
    }

    /// Solves (S_Aᴴ S_A + diag(ridges)) X_A = S_Aᴴ Y on the given rows A, stores it in sample `t`, and returns
    /// the residual's energy. Without ridges it is least squares.
    pub fn fit(&self, rows: &[usize], ridges: &[f64], t: usize, out: &mut Signals) -> Result<f64> {
        let pilots = self.pilots(rows);
        let adjoint = linalg::adjoint(&pilots);
        let mut gram = linalg::product(&adjoint, &pilots);
        ridges.iter().enumerate().for_each(|(at, ridge)| gram[(at, at)].re += ridge);
        let values = linalg::solve_positive(gram, &linalg::product(&adjoint, &self.measured))?;
        self.store(&values, rows, t, out);
        Ok((&self.measured - linalg::product(&pilots, &values)).squared_norm_l2())
    }

    /// Stores `values`, `[rows.len(), columns]`, in those rows of sample `t`.
    pub fn store(&self, values: &Mat, rows: &[usize], t: usize, out: &mut Signals) {
        for column in 0..values.ncols() {
            for (at, &row) in rows.iter().enumerate() {
                out.set(t, row, self.first + column, values[(at, column)]);
            }
        }
    }
}

/// Runs `solve` on each sample of `out`. A step cannot return an error, so a sample whose
/// factorisation fails is filled with NaN, which the caller then reports as diverged.
pub(crate) fn fill(out: &mut Signals, mut solve: impl FnMut(usize, &mut Signals) -> Result<()>) {
    for t in 0..out.samples() {
        out.sample_mut(t).fill(0.0);
        if solve(t, out).is_err() {
            out.sample_mut(t).fill(f32::NAN);
        }
    }
}
