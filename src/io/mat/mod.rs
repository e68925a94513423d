//! MATLAB's MAT files up to version 7. Version 7.3 is HDF5, and is read in [`super::hdf5`].
//!
//! The parsers are our own because the crates tried lack structs, sparse matrices, version 4, or
//! checks on the sizes that a file claims.

pub(super) mod v4;
pub(super) mod v5;
pub(super) mod write;

use num_complex::Complex64;

use super::array::entry_count;
use super::element::damaged;
use super::memory::check_array_room;
use super::{Array, Values};
use crate::Result;

/// How deep structs may nest.
pub(super) const MAX_DEPTH: usize = 32;

pub(super) const TEXT_ADVICE: &str = "it holds text, not numbers";
pub(super) const CELL_ADVICE: &str = "join its cells into one array, as with `cat(3, c{:})`";
pub(super) const OBJECT_ADVICE: &str =
    "save a plain numeric array instead, as from `table2array`, `gather` or `double`";

/// A stored index or length, which MAT files may keep in any number type.
pub(super) fn as_index(value: f64) -> Result<usize> {
    if value >= 0.0 && value.fract() == 0.0 {
        Ok(value as usize)
    } else {
        Err(damaged(format!("{value} is not an index")))
    }
}

/// A sparse matrix on its way to being dense.
pub(super) struct Sparse {
    shape: [usize; 2],
    values: Values,
}

impl Sparse {
    pub(super) fn zeros(shape: &[usize], logical: bool, complex: bool) -> Result<Self> {
        let shape = <[usize; 2]>::try_from(shape).map_err(|_| damaged("a sparse array is not a matrix"))?;
        let count = entry_count(&shape)?;
        check_array_room(count, if complex { 16 } else { 8 })?;
        let values = match (logical, complex) {
            (true, _) => vec![false; count].into(),
            (_, true) => vec![Complex64::ZERO; count].into(),
            _ => vec![0.0; count].into(),
        };
        Ok(Self { shape, values })
    }

    pub(super) fn add(&mut self, row: usize, column: usize, value: Complex64) -> Result<()> {
        if row >= self.shape[0] || column >= self.shape[1] {
            return Err(damaged("a sparse entry lies outside its matrix"));
        }
        let at = row * self.shape[1] + column;
        match &mut self.values {
            Values::Bool(values) => values[at] = true,
            Values::F64(values) => values[at] += value.re,
            Values::C64(values) => values[at] += value,
            Values::F32(_) | Values::C32(_) => unreachable!("`zeros` makes no single precision"),
        }
        Ok(())
    }

    /// Adds compressed columns: column `j` has the entries `starts[j]..starts[j + 1]`.
    /// `value` gives an entry, or `None` beyond those stored.
    pub(super) fn add_columns(
        &mut self,
        rows: &Values,
        starts: &Values,
        value: impl Fn(usize) -> Option<Complex64>,
    ) -> Result<()> {
        if starts.len() != self.shape[1] + 1 {
            return Err(damaged("a sparse matrix has the wrong number of columns"));
        }
        let start = |column: usize| as_index(starts.get(column).re);
        for column in 0..self.shape[1] {
            let (first, end) = (start(column)?, start(column + 1)?);
            if first > end || end > rows.len() {
                return Err(damaged("the columns of a sparse matrix are out of order"));
            }
            for k in first..end {
                let value = value(k).ok_or_else(|| damaged("a sparse matrix lacks values"))?;
                self.add(as_index(rows.get(k).re)?, column, value)?;
            }
        }
        Ok(())
    }

    pub(super) fn finish(self) -> Result<Array> {
        Array::new(self.shape, self.values)
    }
}
