//! A matrix that is mostly zeros.

use std::sync::Arc;

use num_complex::{Complex32, Complex64};

use super::{LinearOperator, on_the_host, stored};
use crate::error::ensure;
use crate::kernel::linear::HostMap;
use crate::{Array, Result};

/// A real or complex matrix that keeps its non-zero entries alone.
///
/// ```
/// use proxfold::{Array, LinearOperator, SparseMatrix};
///
/// let values = Array::new([3], vec![1.0, -2.0, 0.5])?;
/// let matrix = SparseMatrix::new([2, 3], &[0, 1, 1], &[0, 1, 2], &values)?;
/// assert_eq!(matrix.column_norms(), Some(vec![1.0, 2.0, 0.5]));
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct SparseMatrix(Arc<Columns>);

struct Columns {
    length: usize,
    complex: bool,
    /// Column j has the entries `starts[j]..starts[j + 1]`.
    starts: Vec<usize>,
    entries: Vec<(u32, Complex32)>,
}

impl std::fmt::Debug for Columns {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} entries of {:?}", self.entries.len(), self.shape())
    }
}

impl SparseMatrix {
    /// An `[L, N]` matrix from the row, the column and the value of each entry, in any order. Indices
    /// count from 0, and entries at one place add up.
    pub fn new(
        [length, size]: [usize; 2],
        rows: &[usize],
        columns: &[usize],
        values: &Array,
    ) -> Result<Self> {
        ensure!(
            (1..1 << 32).contains(&length) && (1..1 << 32).contains(&size),
            "a sparse matrix of shape [{length}, {size}] is out of range"
        );
        crate::io::check_memory(64.0 * (length + size) as f64, "the sparse matrix")?;
        ensure!(
            rows.len() == values.len() && columns.len() == values.len(),
            "the sparse matrix has {} values, {} rows and {} columns; give one of each for every entry",
            values.len(),
            rows.len(),
            columns.len()
        );
        values.check_finite("the sparse matrix")?;
        let mut order: Vec<usize> = (0..values.len()).collect();
        order.sort_by_key(|&at| (columns[at], rows[at]));
        let (mut starts, mut entries) = (vec![0; size + 1], Vec::with_capacity(order.len()));
        for alike in order.chunk_by(|&a, &b| (columns[a], rows[a]) == (columns[b], rows[b])) {
            let (row, column) = (rows[alike[0]], columns[alike[0]]);
            ensure!(
                row < length && column < size,
                "the entry ({row}, {column}) lies outside the sparse matrix, [{length}, {size}]; indices count from 0"
            );
            let value: Complex64 = alike.iter().map(|&at| values.get(at)).sum();
            entries.push((row as u32, Complex32::new(value.re as f32, value.im as f32)));
            starts[column + 1] += 1;
        }
        (0..size).for_each(|column| starts[column + 1] += starts[column]);
        Ok(Self(Arc::new(Columns { length, complex: values.is_complex(), starts, entries })))
    }
}

impl Columns {
    fn each(&self) -> impl Iterator<Item = &[(u32, Complex32)]> {
        self.starts.windows(2).map(|ends| &self.entries[ends[0]..ends[1]])
    }

    /// Adds the real matrix of what `pick` takes from each entry, or its transpose, times one line.
    fn add(&self, pick: impl Fn(Complex32) -> f32, transposed: bool, input: &[f32], out: &mut [f32]) {
        if transposed {
            for (entries, sum) in self.each().zip(out) {
                *sum += entries.iter().map(|&(row, value)| pick(value) * input[row as usize]).sum::<f32>();
            }
        } else {
            for (entries, &factor) in self.each().zip(input).filter(|(_, factor)| **factor != 0.0) {
                entries.iter().for_each(|&(row, value)| out[row as usize] += pick(value) * factor);
            }
        }
    }
}

impl HostMap for Columns {
    fn shape(&self) -> [usize; 2] {
        [self.length, self.starts.len() - 1]
    }

    fn map(&self, adjoint: bool, _: usize, input: &[f32], out: &mut [f32]) {
        let [to, from] = [adjoint, !adjoint].map(|side| self.shape()[usize::from(side)]);
        for (line, out) in out.chunks_exact_mut(to).enumerate() {
            self.add(|value| value.re, adjoint, &input[line * from..][..from], out);
            if self.complex {
                let sign = if (line % 2 == 1) == adjoint { -1.0 } else { 1.0 };
                self.add(|value| sign * value.im, adjoint, &input[(line ^ 1) * from..][..from], out);
            }
        }
    }
}

impl LinearOperator for SparseMatrix {
    on_the_host!();

    fn is_complex(&self) -> bool {
        self.0.complex
    }

    fn column_norms(&self) -> Option<Vec<f64>> {
        let energy = |&(_, value): &(u32, Complex32)| f64::from(value.norm()).powi(2);
        Some(self.0.each().map(|entries| entries.iter().map(energy).sum::<f64>().sqrt()).collect())
    }

    fn arrays(&self) -> Option<Vec<(&'static str, Array)>> {
        let entries = &self.0.entries;
        let columns =
            self.0.each().enumerate().flat_map(|(column, own)| std::iter::repeat_n(column, own.len()));
        let values = if self.0.complex {
            Array::new([entries.len()], entries.iter().map(|entry| entry.1).collect::<Vec<_>>())
        } else {
            Array::new([entries.len()], entries.iter().map(|entry| entry.1.re).collect::<Vec<_>>())
        };
        Some(vec![
            (stored::ROWS, stored::indices(entries.iter().map(|entry| entry.0 as usize))),
            (stored::COLUMNS, stored::indices(columns)),
            (stored::VALUES, values.ok()?),
        ])
    }
}
