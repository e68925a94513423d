//! What work is given: operators, arrays, configs and the samples of a scenario.

use std::path::PathBuf;
use std::sync::Arc;

use proxfold::burn::tensor::Device;
use proxfold::{Array, Error, FunctionOperator, LinearOperator, Sensing, Split};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use serde_json::Value;

use crate::arrays::{from_dict, from_numpy, to_dict, to_numpy};
use crate::call::{Call, WORKBENCH, ask, raised};
use crate::model::Model;

pub fn parsed(json: &str) -> PyResult<Value> {
    serde_json::from_str(json).map_err(|error| PyValueError::new_err(error.to_string()))
}

#[pyclass(frozen, module = "proxfold._native")]
pub struct Operator(Arc<dyn LinearOperator>);

#[pymethods]
impl Operator {
    #[staticmethod]
    fn from_arrays(call: Call<'_>, arrays: &Bound<'_, PyDict>) -> PyResult<Self> {
        let arrays = from_dict(arrays)?;
        call.run(|| match Sensing::from_arrays(arrays)? {
            Some(Sensing::Operator(operator)) => Ok(Self(operator)),
            _ => Err(Error::input("the arrays describe no operator")),
        })
    }

    #[staticmethod]
    fn from_functions(shape: [usize; 2], is_complex: bool, apply: Py<PyAny>, adjoint: Py<PyAny>) -> Self {
        let map = |function: Py<PyAny>| {
            let function = Arc::new(function);
            move |block: Array| {
                let function = function.clone();
                ask(move |py| from_numpy(&function.bind(py).call1((to_numpy(py, block)?,))?))
            }
        };
        Self(Arc::new(FunctionOperator::new(shape, is_complex, map(apply), map(adjoint))))
    }

    #[getter]
    fn is_complex(&self) -> bool {
        self.0.is_complex()
    }

    /// Takes `[rows, K]`, which must be complex if the operator is, to `[1, other rows, K]`.
    fn apply<'py>(
        &self,
        call: Call<'py>,
        block: &Bound<'_, PyAny>,
        adjoint: bool,
    ) -> PyResult<Bound<'py, PyAny>> {
        let (operator, block) = (self.0.clone(), from_numpy(block)?);
        let image = call.run(move || {
            let signal = block.to_signal(&Device::flex())?;
            Array::from_signal(if adjoint { operator.adjoint(signal) } else { operator.apply(signal) })
        })?;
        to_numpy(call.py(), image)
    }
}

#[pyclass(frozen, module = "proxfold._native")]
pub struct Dataset(pub proxfold::Dataset);

#[pymethods]
impl Dataset {
    /// S is the array of that name, or else the operator, or else the model's.
    #[new]
    fn new(arrays: &Bound<'_, PyDict>, operator: Option<&Operator>, model: Option<&Model>) -> PyResult<Self> {
        let (py, mut arrays) = (arrays.py(), from_dict(arrays)?);
        let mut take =
            |name: &str| Some(arrays.swap_remove(arrays.iter().position(|(key, _)| key == name)?).1);
        let build = || {
            let sensing = take("S").map(Sensing::Matrix).or(operator.map(|s| Sensing::Operator(s.0.clone())));
            let mut data = match (sensing, model, take("Y")) {
                (Some(sensing), _, Some(y)) => proxfold::Dataset::new(sensing, y)?,
                (None, Some(model), Some(y)) => model.0.dataset(y)?,
                _ => return Err(Error::input("both S and Y are needed")),
            };
            data = take("X").into_iter().try_fold(data, proxfold::Dataset::with_truth)?;
            data = take("noise_var").into_iter().try_fold(data, proxfold::Dataset::with_noise_var)?;
            data = take("R").into_iter().try_fold(data, proxfold::Dataset::with_covariances)?;
            match take("alphabet") {
                Some(symbols) => data.with_alphabet(symbols, take("probabilities")),
                None => Ok(data),
            }
        };
        py.detach(build).map(Self).map_err(raised)
    }
}

#[pyclass(frozen, module = "proxfold._native")]
pub struct Config(pub proxfold::Config);

#[pymethods]
impl Config {
    #[staticmethod]
    fn load(source: PathBuf) -> PyResult<Self> {
        proxfold::Config::load(source).map(Self).map_err(raised)
    }

    #[staticmethod]
    fn parse(text: &str) -> PyResult<Self> {
        proxfold::Config::parse(text).map(Self).map_err(raised)
    }

    fn set(&self, key: &str, json: &str) -> PyResult<Self> {
        Ok(Self(self.0.clone().set(key, parsed(json)?)))
    }

    fn with_data(&self, data: &Dataset) -> Self {
        Self(self.0.clone().with_data(data.0.clone()))
    }

    fn json(&self) -> String {
        self.0.to_json().to_string()
    }
}

#[pyclass(frozen, module = "proxfold._native")]
pub struct Samples(proxfold::Samples, Split);

#[pymethods]
impl Samples {
    /// The split is 0 for training, 1 for validation and 2 for testing.
    #[new]
    fn new(call: Call<'_>, config: &Config, split: usize) -> PyResult<Self> {
        let (config, split) = (config.0.clone(), split_at(split));
        call.run(move || Ok(Self(WORKBENCH.samples(&config)?, split)))
    }

    #[staticmethod]
    fn first<'py>(
        call: Call<'py>,
        config: &Config,
        split: usize,
        count: Option<usize>,
    ) -> PyResult<Bound<'py, PyDict>> {
        let config = config.0.clone();
        to_dict(call.py(), call.run(move || WORKBENCH.generate_split(&config, split_at(split), count))?)
    }

    #[getter]
    fn available(&self) -> Option<usize> {
        self.0.available(self.1)
    }

    fn draw<'py>(&self, call: Call<'py>, indices: Vec<usize>) -> PyResult<Bound<'py, PyDict>> {
        let (samples, split) = (self.0.clone(), self.1);
        to_dict(call.py(), call.run(move || samples.draw(split, &indices))?)
    }
}

fn split_at(index: usize) -> Split {
    [Split::Train, Split::Validation].get(index).copied().unwrap_or(Split::Test)
}
