//! One setting of a config, checked and ready to run.

use std::sync::{Arc, OnceLock};

use serde_json::{Map, Value, json};

use super::config::Layout;
use super::{Config, Workbench};
use crate::error::ensure;
use crate::method::Solver;
use crate::scenario::{self, Scenario};
use crate::train::Job;
use crate::{Error, Result, settings};

pub(crate) struct Study {
    pub(super) layout: Layout,
    pub scenario: Arc<dyn Scenario>,
    /// The `[scenario]` table with its defaults filled in.
    scenario_settings: Value,
    digest: OnceLock<Option<String>>,
    /// With their initial parameters.
    pub solvers: Vec<Solver>,
}

impl Study {
    /// Builds the scenario and the config's methods, or only the given ones. Whatever is wrong
    /// with the config is found here, before any training.
    pub fn new(workbench: &Workbench, config: &Config, only: Option<&[&str]>) -> Result<Self> {
        Self::build(workbench, config, only).map_err(|error| error.context(&config.source))
    }

    fn build(workbench: &Workbench, config: &Config, only: Option<&[&str]>) -> Result<Self> {
        let layout = config.layout()?;
        layout.evaluate.check()?;
        let listed: Vec<&str> = layout.methods.iter().map(String::as_str).collect();
        ensure!(
            only.is_some() || !listed.is_empty(),
            "there is no method to run; list some, as in methods = [\"alpgm\"]"
        );
        if let Some(at) = (0..listed.len()).find(|&at| listed[..at].contains(&listed[at])) {
            return Err(Error::input(format!(
                "methods lists `{}` twice; give a variant its own name and a `base`",
                listed[at]
            )));
        }
        for name in layout.method.keys().map(String::as_str).chain(listed.iter().copied()) {
            workbench.registry.get(layout.entry(name)?.base())?;
        }
        let (scenario, scenario_settings) =
            scenario::build(&Value::Object(layout.scenario.clone()), layout.seed)?;
        let metrics = scenario.metrics();
        if let Some(key) =
            layout.report.metrics.iter().find(|key| metrics.iter().all(|metric| metric.key != *key))
        {
            return Err(Error::unknown("metric", key, metrics.iter().map(|metric| metric.key))
                .context("report.metrics"));
        }
        let solver = |name: &&str| {
            Solver::new(&layout.entry(name)?, &workbench.registry, scenario.system(), &workbench.runtime)
        };
        let solvers = only.unwrap_or(&listed).iter().map(solver).collect::<Result<_>>()?;
        let study = Self { layout, scenario, scenario_settings, digest: OnceLock::new(), solvers };
        study.jobs()?;
        Ok(study)
    }

    /// A study without methods on a file that is already open.
    pub(super) fn of_file(
        config: &Config,
        scenario: Arc<dyn Scenario>,
        files: &crate::io::DataFiles,
    ) -> Result<Self> {
        let layout = config.layout()?;
        layout.evaluate.check()?;
        ensure!(
            layout.scenario.is_empty(),
            "scenario keys have no effect on data from a file; drop them or drop the file"
        );
        let scenario_settings =
            json!({ "kind": "file", "data": files, "split": scenario::FileScenario::TEST_ONLY });
        Ok(Self { layout, scenario, scenario_settings, digest: OnceLock::new(), solvers: Vec::new() })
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
            Job::new(solver, &*self.scenario, &self.scenario_settings, self.digest(), self.layout.seed)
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
        Ok(json!({
            "seed": self.layout.seed,
            "methods": tables.keys().collect::<Vec<_>>(),
            "scenario": self.scenario_settings,
            "evaluate": settings::tree(&self.layout.evaluate),
            "method": tables,
        }))
    }
}
