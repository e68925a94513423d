//! Sources of samples: seeded generators, one per system model, and the user's files.

mod access;
mod arrays;
mod channels;
pub(crate) mod correlated;
mod custom;
mod data;
mod dataset;
mod dictionaries;
pub(crate) mod discrete;
pub(crate) mod noma;
mod normal;
pub(crate) mod pilots;
pub(crate) mod random;
mod span;
mod streamed;
pub(crate) mod subspace;

use std::sync::Arc;

use burn::tensor::Device;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub(crate) use arrays::{arrays, arrays_at};
pub(crate) use custom::OwnKind;
pub use custom::{Draw, Sample, Scenario, ScenarioSetup};
pub(crate) use data::{DataScenario, ModelUnits, level_of};
pub use dataset::{Dataset, Sensing};
pub(crate) use span::Span;
pub(crate) use streamed::Streamed;

use crate::problem::metric::{self, Metric};
use crate::problem::{Batch, System};
use crate::{Error, Result, settings};

/// The three disjoint sets of samples.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Split {
    /// What networks learn from.
    Train,
    /// What constants, stages and thresholds are chosen on.
    Validation,
    /// What results are reported on.
    Test,
}

/// A source of samples. Sample i depends only on the seed, the split and i.
pub(crate) trait SampleSource: Send + Sync {
    fn system(&self) -> &Arc<System>;

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch>;

    /// How many samples a split has, if it is finite.
    fn available(&self, _split: Split) -> Option<usize> {
        None
    }

    /// What is reported. The first is the headline figure.
    fn metrics(&self) -> Vec<&dyn Metric> {
        vec![metric::NMSE, metric::MISSED, metric::FALSE_ALARM]
    }

    /// What the grid search minimises: a ratio that is lower for a better estimate.
    fn objective(&self) -> &dyn Metric {
        metric::NMSE
    }

    /// Arrays that `generate` stores beside the standard ones.
    fn extra_arrays(&self, _batches: &[Batch]) -> Result<Vec<(&'static str, crate::io::Array)>> {
        Ok(Vec::new())
    }

    /// What the user should know of the data.
    fn warnings(&self) -> Vec<String> {
        Vec::new()
    }

    /// What was passed over in reading it.
    fn notes(&self) -> &[String] {
        &[]
    }

    /// Identifies the contents of any files that the samples come from.
    fn digest(&self) -> Option<String> {
        None
    }
}

/// The `[scenario]` table of one `kind`.
pub(crate) trait ScenarioSettings: Serialize + DeserializeOwned {
    /// Checks the settings, before any large allocation, and builds the scenario.
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>>;
}

/// A scenario and its settings with every default filled in.
pub(crate) type Built = (Arc<dyn SampleSource>, Value);

/// A `kind` and its constructor.
pub(crate) type Kind = (&'static str, fn(&Value, u64) -> Result<Built>);

pub(crate) const fn kind<S: ScenarioSettings>(name: &'static str) -> Kind {
    (name, |table, seed| {
        let settings: S = settings::parse(table, "scenario")?;
        Ok((settings.build(seed)?, settings::tree(&settings)))
    })
}

fn kinds() -> Vec<Kind> {
    let mut kinds = vec![kind::<access::Settings>("access"), kind::<data::Settings>("file")];
    kinds.extend(correlated::KINDS);
    kinds.extend(noma::KINDS);
    kinds.extend(subspace::KINDS);
    kinds.extend(discrete::KINDS);
    kinds
}

/// The `kind` of a config that holds arrays in memory.
pub(crate) const IN_MEMORY: &str = "arrays";

/// What a scenario is built from, beside its table.
pub(crate) struct Context<'a> {
    pub seed: u64,
    pub data: Option<&'a Dataset>,
    pub own_kinds: &'a [OwnKind],
    /// The units of the models that will run on it, for scenarios that would find their own.
    pub units: Option<ModelUnits<'a>>,
}

/// Builds the scenario that a `[scenario]` table describes.
pub(crate) fn build(table: &Value, context: &Context) -> Result<Built> {
    let mut table: serde_json::Map<String, Value> = settings::parse(table, "scenario")?;
    let name = match table.shift_remove("kind") {
        Some(name) => settings::parse(&name, "scenario.kind")?,
        None => "access".to_owned(),
    };
    let (kinds, units) = (kinds(), context.units.as_ref());
    let (scenario, own) = if let Some(kind) = context.own_kinds.iter().rfind(|kind| kind.name == name) {
        kind.build(table, context.seed, units)?
    } else if name == IN_MEMORY {
        let settings: data::InMemory = settings::parse(&table.into(), "scenario")?;
        let missing =
            || Error::input("its samples were arrays in memory; supply them again, with option `data`");
        (
            DataScenario::labelled(context.data.ok_or_else(missing)?, settings.split, units)?,
            settings::tree(&settings),
        )
    } else if let Some((_, constructor)) = kinds.iter().find(|(known, _)| *known == name) {
        constructor(&Value::Object(table), context.seed)?
    } else {
        let own = context.own_kinds.iter().map(|kind| kind.name.as_str());
        return Err(Error::unknown("scenario.kind", &name, kinds.iter().map(|kind| kind.0).chain(own)));
    };
    let mut resolved = json!({ "kind": name });
    settings::merge(&mut resolved, &own);
    Ok((scenario, resolved))
}
