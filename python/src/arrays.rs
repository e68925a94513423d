//! Arrays to and from NumPy.

use numpy::ndarray::{ArrayD, IxDyn};
use numpy::{Element, IntoPyArray, PyArrayDyn, PyArrayMethods, PyUntypedArrayMethods};
use proxfold::{Array, Complex32, Complex64, Values};
use pyo3::exceptions::{PyMemoryError, PyTypeError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::call::raised;

/// A copy of the entries, which Python may go on changing while the work runs.
pub fn entries<T: Element + Copy>(array: &Bound<'_, PyArrayDyn<T>>) -> PyResult<Vec<T>> {
    if !array.is_c_contiguous() {
        return Err(PyTypeError::new_err("the array is not in C order"));
    }
    let (view, mut values) = (array.try_readonly()?, Vec::new());
    values.try_reserve_exact(array.len()).map_err(|_| PyMemoryError::new_err("no room to copy the array"))?;
    values.extend_from_slice(view.as_slice()?);
    Ok(values)
}

/// Takes a NumPy array of single or double precision, in C order.
pub fn from_numpy(object: &Bound<'_, PyAny>) -> PyResult<Array> {
    fn typed<T: Element + Copy>(object: &Bound<'_, PyAny>) -> Option<PyResult<Array>>
    where
        Vec<T>: Into<Values>,
    {
        let array = object.cast::<PyArrayDyn<T>>().ok()?;
        Some(entries(array).and_then(|values| Array::new(array.shape(), values).map_err(raised)))
    }
    let kinds = [typed::<Complex32>, typed::<f32>, typed::<f64>, typed::<Complex64>];
    let found = kinds.into_iter().find_map(|kind| kind(object));
    found.unwrap_or_else(|| Err(PyTypeError::new_err("expected an array of floating-point numbers")))
}

pub fn from_dict(arrays: &Bound<'_, PyDict>) -> PyResult<Vec<(String, Array)>> {
    arrays.iter().map(|(name, array)| Ok((name.extract()?, from_numpy(&array)?))).collect()
}

/// Hands the entries to NumPy without a copy.
pub fn shaped<'py, T: Element>(
    py: Python<'py>,
    shape: &[usize],
    values: Vec<T>,
) -> PyResult<Bound<'py, PyAny>> {
    let array = ArrayD::from_shape_vec(IxDyn(shape), values);
    Ok(array.map_err(|error| PyValueError::new_err(error.to_string()))?.into_pyarray(py).into_any())
}

pub fn to_numpy(py: Python<'_>, array: Array) -> PyResult<Bound<'_, PyAny>> {
    let shape = array.shape().to_vec();
    match array.into_values() {
        Values::Bool(values) => shaped(py, &shape, values),
        Values::F32(values) => shaped(py, &shape, values),
        Values::F64(values) => shaped(py, &shape, values),
        Values::C32(values) => shaped(py, &shape, values),
        Values::C64(values) => shaped(py, &shape, values),
    }
}

pub fn to_dict<'py>(py: Python<'py>, arrays: Vec<(&str, Array)>) -> PyResult<Bound<'py, PyDict>> {
    let dict = PyDict::new(py);
    arrays.into_iter().try_for_each(|(name, array)| dict.set_item(name, to_numpy(py, array)?))?;
    Ok(dict)
}
