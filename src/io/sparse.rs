//! A sparse matrix as a file holds it.

use num_complex::Complex64;

use super::array::entry_count;
use super::element::damaged;
use super::memory::check_array_room;
use super::{Array, Values};
use crate::Result;

/// A stored index or length, which MAT files may keep in any number type.
pub(in crate::io) fn as_index(value: f64) -> Result<usize> {
    if value >= 0.0 && value.fract() == 0.0 {
        Ok(value as usize)
    } else {
        Err(damaged(format!("{value} is not an index")))
    }
}

pub(super) struct Sparse {
    pub shape: [usize; 2],
    logical: bool,
    complex: bool,
    /// Row, column and value. Entries at one place add up.
    entries: Vec<(usize, usize, Complex64)>,
}

impl Sparse {
    pub(super) fn new(shape: &[usize], logical: bool, complex: bool) -> Result<Self> {
        let shape = <[usize; 2]>::try_from(shape).map_err(|_| damaged("a sparse array is not a matrix"))?;
        entry_count(&shape)?;
        Ok(Self { shape, logical, complex, entries: Vec::new() })
    }

    pub(super) fn add(&mut self, row: usize, column: usize, value: Complex64) -> Result<()> {
        if row >= self.shape[0] || column >= self.shape[1] {
            return Err(damaged("a sparse entry lies outside its matrix"));
        }
        self.entries.push((row, column, if self.logical { Complex64::ONE } else { value }));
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

    fn typed(&self, values: Vec<Complex64>) -> Values {
        if self.complex {
            values.into()
        } else {
            values.iter().map(|value| value.re).collect::<Vec<_>>().into()
        }
    }

    /// The matrix with its zeros.
    pub(super) fn filled(self) -> Result<Array> {
        let count = entry_count(&self.shape)?;
        check_array_room(count, 16)?;
        let mut values = vec![Complex64::ZERO; count];
        self.entries.iter().for_each(|&(row, column, value)| values[row * self.shape[1] + column] += value);
        if self.logical {
            return Array::new(self.shape, values.iter().map(|value| value.re != 0.0).collect::<Vec<_>>());
        }
        Array::new(self.shape, self.typed(values))
    }

    /// The arrays that describe it as an operator.
    pub(super) fn described(self) -> Result<Vec<(String, Array)>> {
        let list = |values: Values| Array::new([values.len()], values);
        let indices = |pick: fn(&(usize, usize, Complex64)) -> usize| {
            list(self.entries.iter().map(|entry| pick(entry) as f64).collect::<Vec<_>>().into())
        };
        let arrays = [
            ("S_shape", list(self.shape.map(|length| length as f64).to_vec().into())?),
            ("S_rows", indices(|entry| entry.0)?),
            ("S_columns", indices(|entry| entry.1)?),
            ("S_values", list(self.typed(self.entries.iter().map(|entry| entry.2).collect()))?),
        ];
        Ok(arrays.map(|(name, array)| (name.to_owned(), array)).into())
    }
}
