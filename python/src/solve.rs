//! Solving, with the fields of a `Solution` as the answer.

use std::sync::Arc;

use numpy::IntoPyArray;
use proxfold::{Array, FitReport, Using};
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::arrays::{from_numpy, to_numpy};
use crate::call::{Call, WORKBENCH, run_here};
use crate::data::{Dataset, parsed};
use crate::model::Model;

fn fields<'py>(
    py: Python<'py>,
    arrays: [Option<Array>; 4],
    fit: FitReport,
    warnings: Vec<String>,
) -> PyResult<Bound<'py, PyTuple>> {
    let [estimate, active, probability, symbols] =
        arrays.map(|array| array.map(|a| to_numpy(py, a)).transpose());
    let nmse_db = fit.nmse_db();
    let iterations: Vec<i64> = fit.iterations.into_iter().map(i64::from).collect();
    let all = (
        estimate?,
        active?,
        probability?,
        fit.residual.into_pyarray(py),
        fit.noise_var.into_pyarray(py),
        fit.converged.into_pyarray(py),
        iterations.into_pyarray(py),
        symbols?,
        nmse_db,
        PyTuple::new(py, warnings)?,
    );
    all.into_pyobject(py)
}

/// Solves with the model if there is one. `options` are keys with JSON values. Without `call` it runs on
/// the calling thread.
#[pyfunction]
pub fn solve_data<'py>(
    call: Option<Call<'py>>,
    data: &Bound<'py, Dataset>,
    method: String,
    model: Option<&Model>,
    options: Vec<(String, String)>,
    rescale: bool,
) -> PyResult<Bound<'py, PyTuple>> {
    let (py, data, model) = (data.py(), data.get().0.clone(), model.map(|model| model.0.clone()));
    let options = options.into_iter().map(|(key, json)| Ok((key, parsed(&json)?)));
    let options = options.collect::<PyResult<Vec<_>>>()?;
    let job = move || {
        let using = model.as_deref().map_or_else(|| Using::method(&method), Using::model).rescaled(rescale);
        WORKBENCH.solve_data(&data, &options.iter().fold(using, |using, (key, value)| using.set(key, value)))
    };
    let solved = match call {
        Some(call) => call.run(job)?,
        None => run_here(py, job)?,
    };
    let arrays = [Some(solved.estimate), Some(solved.active), solved.probability, solved.symbols];
    fields(py, arrays, solved.fit, solved.warnings)
}

/// Serves one thread at a time.
#[pyclass(module = "proxfold._native")]
pub struct Receiver(proxfold::Receiver, Arc<proxfold::Model>);

#[pymethods]
impl Receiver {
    /// `None` for a model that the fused kernel does not run.
    #[staticmethod]
    fn of(call: Call<'_>, model: &Model) -> PyResult<Option<Self>> {
        let receiver = model.run(&call, |model| Ok(WORKBENCH.receiver(model).ok()))?;
        Ok(receiver.map(|receiver| Self(receiver, model.0.clone())))
    }

    /// `None` if the sample needs `solve_data`.
    fn solve<'py>(&mut self, measurements: &Bound<'py, PyAny>) -> PyResult<Option<Bound<'py, PyTuple>>> {
        let (py, measurements) = (measurements.py(), from_numpy(measurements)?);
        let found = py.detach(|| self.0.try_solve_data(&self.1.dataset(measurements).ok()?));
        found
            .map(|it| fields(py, [Some(it.estimate), Some(it.active), None, None], it.fit, Vec::new()))
            .transpose()
    }
}
