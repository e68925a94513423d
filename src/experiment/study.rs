//! One setting of a config, checked and ready to run.

use std::sync::{Arc, OnceLock};

use serde_json::{Map, Value, json};

use super::config::Layout;
use super::{Config, Workbench};
use crate::error::ensure;
use crate::method::Solver;
use crate::problem::metric::Metric;
use crate::scenario::{self, ModelUnits, SampleSource};
use crate::train::{Job, Losses};
use crate::{Error, Result, settings};

pub(crate) struct Study {
    pub(super) layout: Layout,
    pub scenario: Arc<dyn SampleSource>,
    /// The `[scenario]` table with its defaults filled in.
    scenario_settings: Value,
    digest: OnceLock<Option<String>>,
    /// The metrics and losses that the user has added.
    own_metrics: Vec<Arc<dyn Metric>>,
    losses: Losses,
    /// With their initial parameters.
    pub solvers: Vec<Solver>,
}

impl Study {
    /// Builds the scenario and the config's methods, or only the given ones. Whatever is wrong
    /// with the config is found here, before any training.
    pub fn new(workbench: &Workbench, config: &Config, only: Option<&[&str]>) -> Result<Self> {
        Self::in_units(workbench, config, only, None)
    }

    /// [`new`](Self::new) for models that were fitted in the given units.
    pub fn in_units(
        workbench: &Workbench,
        config: &Config,
        only: Option<&[&str]>,
        units: Option<ModelUnits>,
    ) -> Result<Self> {
        Self::build(workbench, config, only, units).map_err(|error| error.context(&config.source))
    }

    fn build(
        workbench: &Workbench,
        config: &Config,
        only: Option<&[&str]>,
        units: Option<ModelUnits>,
    ) -> Result<Self> {
        let layout = config.layout()?;
        layout.evaluate.check()?;
        let listed: Vec<&str> = layout.methods.iter().map(String::as_str).collect();
        ensure!(
            only.is_some() || !listed.is_empty(),
            "there is no method to run; list some, as in methods = [\"alpgm\"]"
        );
        if let Some(at) = (0..listed.len())
            .find(|&at| listed[..at].iter().any(|name| name.to_lowercase() == listed[at].to_lowercase()))
        {
            return Err(Error::input(format!(
                "methods lists `{}` twice, counting names that differ only in case; give a variant its own name and a `base`",
                listed[at]
            )));
        }
        for name in layout.method.keys().map(String::as_str).chain(listed.iter().copied()) {
            workbench.registry.get(layout.entry(name)?.base())?;
        }
        let context = scenario::Context {
            seed: layout.seed,
            data: config.data.as_ref(),
            own_kinds: &workbench.kinds,
            units,
        };
        let (scenario, scenario_settings) =
            scenario::build(&Value::Object(layout.scenario.clone()), &context)?;
        let only: Vec<String> = only.unwrap_or(&listed).iter().map(|&name| name.to_owned()).collect();
        let mut study = Self::bare(workbench, layout, scenario, scenario_settings);
        let (layout, metrics) = (&study.layout, study.metrics());
        for (at, key) in metrics.iter().map(|metric| metric.key()).enumerate() {
            ensure!(
                !key.is_empty()
                    && key.chars().all(|c| c.is_alphanumeric() || "-_".contains(c))
                    && metrics[..at].iter().all(|other| other.key() != key),
                "the metric key {key:?} also names files, so it must be unique and hold only letters, digits, `-` and `_`"
            );
        }
        if let Some(key) =
            layout.report.metrics.iter().find(|key| metrics.iter().all(|metric| metric.key() != *key))
        {
            return Err(Error::unknown("metric", key, metrics.iter().map(|metric| metric.key()))
                .context("report.metrics"));
        }
        let solver = |name: &String| {
            Solver::new(
                &layout.entry(name)?,
                &workbench.registry,
                study.scenario.system(),
                &workbench.runtime,
            )
        };
        study.solvers = only.iter().map(solver).collect::<Result<_>>()?;
        study.jobs()?;
        Ok(study)
    }

    fn bare(
        workbench: &Workbench,
        layout: Layout,
        scenario: Arc<dyn SampleSource>,
        scenario_settings: Value,
    ) -> Self {
        let (own_metrics, losses) = (workbench.metrics.0.clone(), workbench.losses.clone());
        Self {
            layout,
            scenario,
            scenario_settings,
            digest: OnceLock::new(),
            own_metrics,
            losses,
            solvers: Vec::new(),
        }
    }

    /// A study without methods on data that is already open, and that `settings` describe.
    pub(super) fn of_data(
        workbench: &Workbench,
        config: &Config,
        scenario: Arc<dyn SampleSource>,
        mut settings: Value,
    ) -> Result<Self> {
        let layout = config.layout()?;
        layout.evaluate.check()?;
        ensure!(
            layout.scenario.is_empty(),
            "scenario keys have no effect on data from a file; drop them or drop the file"
        );
        settings["split"] = json!(scenario::DataScenario::TEST_ONLY);
        Ok(Self::bare(workbench, layout, scenario, settings))
    }

    /// What is reported. The first is the headline figure.
    pub fn metrics(&self) -> Vec<&dyn Metric> {
        self.scenario.metrics().into_iter().chain(self.own_metrics.iter().map(|own| &**own)).collect()
    }

    /// The keys of the metrics that the user has added.
    pub(super) fn own_metric_keys(&self) -> Vec<&str> {
        self.own_metrics.iter().map(|metric| metric.key()).collect()
    }

    /// The numbers of the repeats after the first.
    pub(super) fn later_repeats(&self) -> std::ops::Range<usize> {
        1..self.layout.repeats as usize
    }

    #[cfg(test)]
    pub fn entry(&self, name: &str) -> crate::method::Entry {
        self.layout.entry(name).unwrap()
    }

    pub fn seed(&self) -> u64 {
        self.layout.seed
    }

    pub fn test_samples(&self) -> usize {
        self.layout.evaluate.samples
    }

    /// Identifies the contents of the scenario's files. Finding it reads them all, so it is kept.
    pub(super) fn digest(&self) -> Option<&str> {
        self.digest.get_or_init(|| self.scenario.digest()).as_deref()
    }

    /// How each solver is to be fitted.
    pub fn jobs(&self) -> Result<Vec<Job<'_>>> {
        let job = |solver| {
            let (digest, seed) = (self.digest(), self.layout.seed);
            let mut job =
                Job::new(solver, &*self.scenario, &self.scenario_settings, digest, seed, &self.losses)?;
            job.decides |= self.own_metrics.iter().any(|metric| metric.needs_decisions());
            Ok(job)
        };
        self.solvers.iter().map(job).collect()
    }

    /// The config with every default filled in. It is itself a valid config.
    pub fn resolved(&self) -> Result<Value> {
        let mut tables = Map::new();
        for job in self.jobs()? {
            let mut table = job.solver.options.clone();
            table.insert("label".into(), json!(job.solver.label));
            let used = ["train", "search"].into_iter().filter(|key| !job.settings[key].is_null());
            table.extend(used.map(|key| (key.to_owned(), job.settings[key].clone())));
            tables.insert(job.solver.name.clone(), Value::Object(table));
        }
        let mut resolved = json!({
            "seed": self.layout.seed,
            "methods": tables.keys().collect::<Vec<_>>(),
            "scenario": self.scenario_settings,
            "evaluate": settings::tree(&self.layout.evaluate),
            "method": tables,
        });
        if self.layout.repeats > 1 {
            resolved["repeats"] = json!(self.layout.repeats);
        }
        Ok(resolved)
    }
}
