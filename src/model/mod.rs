//! A fitted method with all that it needs to run again, and its file format.

mod file;
mod record;

use std::sync::Arc;

use serde_json::Value;

pub(crate) use file::Kind;
pub(crate) use record::{Choice, Grid, GridPoint, Record, Validation};

use crate::error::ensure;
use crate::io::{Array, Bundle};
use crate::method::{Entry, History, Registry, Solver};
use crate::parameter::{Domain, Network};
use crate::problem::System;
use crate::scenario::{Dataset, ModelUnits};
use crate::tensor::{Matrix, Runtime};
use crate::{Error, Result};

/// A trained network or a tuned solver: its parameters, its matrices and the settings that made it.
///
/// ```
/// let model = proxfold::Model::load("models/alpgm-mm.safetensors")?;
/// assert_eq!((model.method(), model.layers()), ("alpgm-mm", 16));
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Model {
    /// The name of the registered method.
    pub(crate) method: String,
    /// The seed, scenario, method options and recipe. Equal settings give an equal model.
    pub(crate) settings: Value,
    pub(crate) system: System,
    /// The level of the normalised training data; see `scenario::level_of`.
    pub(crate) level: f64,
    pub(crate) parameters: Vec<(String, Domain)>,
    pub(crate) network: Network,
    pub(crate) derived: Vec<(String, Arc<Matrix>)>,
    pub(crate) detection_threshold: Option<f32>,
    pub(crate) record: Record,
}

impl Model {
    pub(crate) fn new(solver: &Solver, system: &System, settings: Value, level: f64, record: Record) -> Self {
        let derived = solver.derived_matrices().into_iter();
        Self {
            method: solver.base().to_owned(),
            settings,
            system: system.clone(),
            level,
            parameters: solver.parameters.iter().map(|p| (p.name.to_owned(), p.domain)).collect(),
            network: solver.network.clone(),
            derived: derived.map(|(name, matrix)| (name.into_owned(), matrix)).collect(),
            detection_threshold: solver.detection_threshold,
            record,
        }
    }

    /// The name of the method.
    pub fn method(&self) -> &str {
        &self.method
    }

    /// The number of layers or iterations.
    pub fn layers(&self) -> usize {
        self.network.layers()
    }

    /// The sizes of the problem that the model was fitted to.
    pub fn dimensions(&self) -> crate::Dimensions {
        self.system.dimensions
    }

    pub(crate) fn reference(&self, rescale: bool) -> ModelUnits<'_> {
        ModelUnits { system: &self.system, level: self.level, rescale }
    }

    /// Measurements for this model, whose S it holds: `[T, L, M]`, or `[L, M]` for one sample.
    pub fn dataset(&self, measurements: Array) -> Result<Dataset> {
        Ok(Dataset::of(
            Bundle::given(None, measurements, Some(self.reference(false).known()))?,
            None,
            self.dimensions().devices,
        ))
    }

    /// The model's method on `system`, with the keys of `changes` laid over its options.
    pub(crate) fn solver(
        &self,
        changes: &Value,
        registry: &Registry,
        system: &System,
        runtime: &Runtime,
    ) -> Result<Solver> {
        if let Some(matrix) = system.matrix.as_ref().filter(|_| self.system.shares_sensing_with(system)) {
            self.derived.iter().for_each(|(name, stored)| matrix.remember(name, stored.clone()));
        }
        let settled = self.parameters.iter().find(|(name, _)| changes.get(name).is_some());
        if let Some((name, _)) = settled {
            return Err(Error::input(format!(
                "`{name}` is a parameter that the model has settled; train again to change it"
            )));
        }
        let mut entry = Entry::new(self.method(), self.settings["method"].clone());
        crate::settings::merge(&mut entry.table, changes);
        let mut solver =
            Solver::build(&entry, registry.get(entry.base())?, system, runtime, &self.history())?;
        self.load_into(&mut solver, system, runtime)?;
        Ok(solver)
    }

    pub(crate) fn history(&self) -> History {
        History { options: self.settings["method"].as_object().cloned(), chosen: self.record.chosen() }
    }

    /// Gives the model's parameters to a solver of the same method on `system`.
    pub(crate) fn load_into(&self, solver: &mut Solver, system: &System, runtime: &Runtime) -> Result<()> {
        if solver.open.iter().any(|open| self.record.choices.iter().any(|choice| choice.key == open.key)) {
            *solver = solver.rebuilt(system, runtime, &self.history())?;
        }
        ensure!(
            solver.layers() == self.layers(),
            "the model has {} layers and cannot run {}; train one of that depth",
            self.layers(),
            solver.layers()
        );
        ensure!(
            self.network.matrices.is_empty() || self.system.shares_sensing_with(system),
            "the learned matrices of {} belong to the matrix S that they were trained on; train on this one",
            self.method()
        );
        solver.network = self.network_for(solver)?.constant(runtime.device());
        if !solver.options.contains_key("detection_threshold") {
            solver.detection_threshold = self.detection_threshold;
        }
        Ok(())
    }

    /// The network, once it is known to hold exactly what the solver reads.
    pub(crate) fn network_for(&self, solver: &Solver) -> Result<&Network> {
        let declared = solver.parameters.iter().map(|p| (p.name, p.domain));
        let fits = self.parameters.iter().map(|(name, domain)| (name.as_str(), *domain)).eq(declared)
            && self.network.holds(&solver.learned);
        fits.then_some(&self.network).ok_or_else(|| {
            Error::input(format!("the model's parameters are not those of {}; train it again", solver.base()))
        })
    }
}
