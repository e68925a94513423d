//! Models, and training them.

use std::path::PathBuf;
use std::sync::Arc;

use proxfold::{Checkpoint, Dimensions};
use pyo3::prelude::*;
use serde_json::json;

use crate::arrays::to_numpy;
use crate::call::{Call, WORKBENCH};
use crate::data::Config;

#[pyclass(frozen, module = "proxfold._native")]
pub struct Model(pub Arc<proxfold::Model>);

impl From<proxfold::Model> for Model {
    fn from(model: proxfold::Model) -> Self {
        Self(Arc::new(model))
    }
}

impl Model {
    pub fn run<T: Send + 'static>(
        &self,
        call: &Call<'_>,
        job: impl FnOnce(&proxfold::Model) -> proxfold::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let model = self.0.clone();
        call.run(move || job(&model))
    }
}

#[pymethods]
impl Model {
    #[staticmethod]
    fn load(call: Call<'_>, path: PathBuf) -> PyResult<Self> {
        call.run(|| proxfold::Model::load(path).map(Self::from))
    }

    #[staticmethod]
    fn from_bytes(call: Call<'_>, content: &[u8]) -> PyResult<Self> {
        let content = content.to_vec();
        call.run(move || proxfold::Model::from_bytes(&content).map(Self::from))
    }

    #[staticmethod]
    fn untrained(call: Call<'_>, config: &Config, method: String) -> PyResult<Self> {
        let config = config.0.clone();
        call.run(move || WORKBENCH.untrained(&config, &method).map(Self::from))
    }

    fn to_bytes(&self, call: Call<'_>) -> PyResult<Vec<u8>> {
        self.run(&call, proxfold::Model::to_bytes)
    }

    fn save(&self, call: Call<'_>, path: PathBuf) -> PyResult<()> {
        self.run(&call, |model| model.save(path))
    }

    fn export(&self, call: Call<'_>, path: PathBuf) -> PyResult<Vec<PathBuf>> {
        self.run(&call, |model| WORKBENCH.export(model, path))
    }

    fn scalars(&self, call: Call<'_>) -> PyResult<Vec<(String, Vec<f64>)>> {
        self.run(&call, |model| WORKBENCH.scalars(model))
    }

    fn matrix<'py>(&self, py: Python<'py>) -> PyResult<Option<Bound<'py, PyAny>>> {
        self.0.matrix().map(|matrix| to_numpy(py, matrix)).transpose()
    }

    fn config(&self) -> Config {
        Config(self.0.config())
    }

    /// The method, its layers, L, N, M and P.
    fn describe(&self) -> (&str, usize, usize, usize, usize, usize) {
        let Dimensions { pilot_length, devices, columns, parts, .. } = self.0.dimensions();
        (self.0.method(), self.0.layers(), pilot_length, devices, columns, parts)
    }
}

/// Returns the model and its verdict as JSON. The checkpoint is the caller's to remove.
#[pyfunction]
pub fn train(
    call: Call<'_>,
    config: &Config,
    method: String,
    checkpoint: PathBuf,
    resume: bool,
) -> PyResult<(Model, String)> {
    let config = config.0.clone();
    call.run(move || {
        let trained = WORKBENCH.train_with(&config, &method, Some(&Checkpoint::new(checkpoint, resume)))?;
        Ok((trained.model.into(), json!(trained.verdict).to_string()))
    })
}
