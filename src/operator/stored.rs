//! The built-in operators as named arrays, for data files, models and exports.

use std::sync::Arc;

use super::{Boundary, Convolution, LinearOperator, PartialTransform, SparseMatrix};
use crate::error::ensure;
use crate::{Array, Error, Result};

pub(crate) const SHAPE: &str = "S_shape";
pub(super) const GRID: &str = "S_grid";
pub(super) const DCT_ROWS: &str = "S_dct_rows";
pub(super) const FOURIER_ROWS: &str = "S_fourier_rows";
pub(super) const KERNEL: &str = "S_kernel";
pub(super) const CIRCULAR: &str = "S_circular";
pub(super) const ROWS: &str = "S_rows";
pub(super) const COLUMNS: &str = "S_columns";
pub(super) const VALUES: &str = "S_values";

pub(crate) fn indices(values: impl Iterator<Item = usize>) -> Array {
    Array::list(values.map(|value| value as f64).collect::<Vec<_>>())
}

/// Empty for an operator that only its own code can describe.
pub(crate) fn describe(operator: &dyn LinearOperator) -> Vec<(&'static str, Array)> {
    let shape = || (SHAPE, indices(operator.shape().into_iter()));
    operator.arrays().map(|arrays| [shape()].into_iter().chain(arrays).collect()).unwrap_or_default()
}

/// The operator that some of the arrays describe, if any do.
pub(crate) fn rebuild(arrays: &[(String, Array)]) -> Result<Option<Arc<dyn LinearOperator>>> {
    let get = |name: &str| arrays.iter().find(|(known, _)| known == name).map(|(_, array)| array);
    let whole = |name: &str| {
        let read = |array: &Array| {
            let values = (0..array.len()).map(|at| array.get(at));
            let index = |value: crate::Complex64| {
                ensure!(
                    value.im == 0.0 && value.re >= 0.0 && value.re.fract() == 0.0,
                    "`{name}` must hold whole numbers, 0 or more"
                );
                Ok(value.re as usize)
            };
            values.map(index).collect::<Result<Vec<usize>>>()
        };
        get(name).map(read).transpose()
    };
    let Some(shape) = whole(SHAPE)? else {
        return Ok(None);
    };
    let shape: [usize; 2] =
        shape.try_into().map_err(|_| Error::input(format!("`{SHAPE}` must hold L and N")))?;
    let grid = whole(GRID)?.unwrap_or(vec![shape[1]]);
    let operator: Arc<dyn LinearOperator> = if let Some(rows) = whole(DCT_ROWS)? {
        Arc::new(PartialTransform::dct(&grid, &rows)?)
    } else if let Some(rows) = whole(FOURIER_ROWS)? {
        Arc::new(PartialTransform::fourier(&grid, &rows)?)
    } else if let Some(kernel) = get(KERNEL) {
        let circular = get(CIRCULAR).is_some_and(|flag| !flag.is_empty() && flag.get(0).re != 0.0);
        let boundary = match shape[0].cmp(&shape[1]) {
            _ if circular => Boundary::Circular,
            std::cmp::Ordering::Less => Boundary::Valid,
            std::cmp::Ordering::Equal => Boundary::Same,
            std::cmp::Ordering::Greater => Boundary::Full,
        };
        // MATLAB gives a vector two axes.
        let kernel = if grid.len() == 1 { kernel.clone().reshape([kernel.len()])? } else { kernel.clone() };
        Arc::new(Convolution::new(&grid, kernel, boundary)?)
    } else if let (Some(rows), Some(columns), Some(values)) = (whole(ROWS)?, whole(COLUMNS)?, get(VALUES)) {
        Arc::new(SparseMatrix::new(shape, &rows, &columns, values)?)
    } else {
        return Err(Error::input(format!(
            "`{SHAPE}` announces an operator; store `{DCT_ROWS}`, `{FOURIER_ROWS}` or `{KERNEL}` beside it, \
             or else `{ROWS}`, `{COLUMNS}` and `{VALUES}`"
        )));
    };
    ensure!(
        operator.shape() == shape,
        "`{SHAPE}` is {shape:?}, but the arrays beside it describe an operator of shape {:?}",
        operator.shape()
    );
    Ok(Some(operator))
}
