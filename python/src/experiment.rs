//! Comparisons, sweeps and tracking, with their reports.

use std::path::PathBuf;
use std::sync::Arc;

use proxfold::{Error, Method, ReportParts, SnapshotAxis, Snapshots};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::{from_dict, from_numpy, to_dict, to_numpy};
use crate::call::{Call, WORKBENCH, ask};
use crate::data::Config;
use crate::model::Model;

/// The table as text, HTML and LaTeX, the two CSV files, and the figures.
type Parts = (String, String, String, String, Option<String>, Vec<(String, String)>);

fn parts(text: &impl ToString, parts: ReportParts) -> Parts {
    (text.to_string(), parts.html, parts.latex, parts.csv, parts.csv_by_layer, parts.figures)
}

#[pyclass(frozen, module = "proxfold._native")]
pub struct Results(Arc<proxfold::Results>);

#[pymethods]
impl Results {
    #[staticmethod]
    fn load(call: Call<'_>, path: PathBuf) -> PyResult<Self> {
        call.run(|| Ok(Self(proxfold::Results::load(path)?.into())))
    }

    #[staticmethod]
    fn from_json(json: &str) -> PyResult<Self> {
        serde_json::from_str(json)
            .map(Arc::new)
            .map(Self)
            .map_err(|error| PyValueError::new_err(error.to_string()))
    }

    fn json(&self) -> String {
        self.0.to_json().to_string()
    }

    fn failures(&self) -> Vec<String> {
        self.0.failures()
    }

    fn parts(&self, call: Call<'_>) -> PyResult<Parts> {
        let results = self.0.clone();
        call.run(move || Ok(parts(&results, results.parts()?)))
    }

    fn write(&self, call: Call<'_>, folder: PathBuf) -> PyResult<()> {
        let results = self.0.clone();
        call.run(move || results.write(folder))
    }
}

/// `function` takes the arrays that describe S, and Y.
fn custom_method(name: &str, function: Py<PyAny>) -> Method {
    let function = Arc::new(function);
    Method::function(name, "A Python function", move |sensing, measurements| {
        let (function, sensing) = (function.clone(), sensing.to_arrays());
        let estimate = ask(move |py| {
            from_numpy(&function.bind(py).call1((to_dict(py, sensing)?, to_numpy(py, measurements)?))?)
        });
        estimate.ok_or_else(|| Error::failure("the function raised an exception"))
    })
}

/// Runs a sweep or a comparison, and keeps its models in `folder`.
#[pyfunction]
pub fn study(
    call: Call<'_>,
    config: &Config,
    custom: Vec<(String, Py<PyAny>)>,
    folder: PathBuf,
    sweep: bool,
) -> PyResult<Results> {
    let methods = custom.into_iter().map(|(name, function)| custom_method(&name, function));
    let (workbench, config) =
        (methods.fold(WORKBENCH.clone(), |all, one| all.with_method(one)), config.0.clone());
    let run =
        move || if sweep { workbench.sweep(&config, folder) } else { workbench.compare(&config, folder) };
    Ok(Results(call.run(run)?.into()))
}

/// Returns the report, its JSON and the arrays of each run. Snapshots are `Y` among `arrays`.
#[pyfunction]
pub fn track<'py>(
    call: Call<'py>,
    config: &Config,
    arrays: &Bound<'_, PyDict>,
    one_based: bool,
    in_columns: Option<bool>,
    model: Option<&Model>,
    folder: Option<PathBuf>,
) -> PyResult<(Parts, String, Vec<Bound<'py, PyDict>>)> {
    let (config, model, mut arrays) =
        (config.0.clone(), model.map(|model| model.0.clone()), from_dict(arrays)?);
    let snapshots = arrays.iter().position(|(name, _)| name == "Y").map(|at| {
        let first = Snapshots::new(arrays.swap_remove(at).1).one_based(one_based);
        let all = arrays.into_iter().fold(first, |all, (name, array)| all.with(&name, array));
        match in_columns {
            Some(columns) => all.along(if columns { SnapshotAxis::Columns } else { SnapshotAxis::Rows }),
            None => all,
        }
    });
    let (report, json, runs) = call.run(move || {
        let tracking = WORKBENCH.track_data(&config, snapshots.as_ref(), model.as_deref())?;
        folder.into_iter().try_for_each(|folder| tracking.write(folder))?;
        Ok((parts(&tracking, tracking.parts()?), tracking.to_json().to_string(), tracking.arrays))
    })?;
    Ok((report, json, runs.into_iter().map(|run| to_dict(call.py(), run)).collect::<PyResult<_>>()?))
}

#[pyfunction]
pub fn png(call: Call<'_>, svg: String) -> PyResult<Vec<u8>> {
    call.run(move || ReportParts::png(&svg))
}
