//! Reading and changing configs. `docs/configs.md` lists the keys.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{evaluate, sweep};
use crate::error::ensure;
use crate::method::Entry;
use crate::scenario::{Dataset, IN_MEMORY};
use crate::{Error, Result, io, settings};

/// The name and text of each file of `configs/`.
pub(crate) const BUILT_IN: &[(&str, &str)] = include!(concat!(env!("OUT_DIR"), "/configs.rs"));

/// An experiment: a scenario, methods, and how to fit and evaluate them.
///
/// ```
/// let config = proxfold::Config::load("reference")?
///     .set("scenario.snr_db", 20)
///     .set("methods", ["alpgm", "oracle-mmse"]);
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Config {
    /// The path or built-in name, for messages.
    pub(crate) source: String,
    /// What the default output folder is called.
    pub(crate) name: String,
    pub(crate) tree: Value,
    pub(crate) data: Option<Dataset>,
}

/// The top level of a config.
#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Layout {
    pub title: Option<String>,
    pub seed: u64,
    /// How many consecutive seeds a comparison runs under.
    pub repeats: u64,
    pub methods: Vec<String>,
    pub scenario: Map<String, Value>,
    train: Map<String, Value>,
    search: Map<String, Value>,
    pub method: Map<String, Value>,
    pub evaluate: evaluate::Settings,
    pub sweep: Option<sweep::Settings>,
    pub report: Presentation,
    /// Read by `proxfold track` alone.
    pub track: Map<String, Value>,
}

impl Default for Layout {
    fn default() -> Self {
        let (title, methods, scenario, train, search, method, evaluate, sweep, report) = Default::default();
        Self {
            title,
            seed: 1,
            repeats: 1,
            methods,
            scenario,
            train,
            search,
            method,
            evaluate,
            sweep,
            report,
            track: Map::new(),
        }
    }
}

/// The `[report]` table.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Presentation {
    /// The metrics to plot; all of them by default.
    pub metrics: Vec<String>,
    /// Draws the values of the second axis as lines of one figure, not as a figure each.
    pub overlay: bool,
    /// Draws a sweep over two numeric axes as a heat map for each method.
    pub heat_map: bool,
    /// Figures leave out values in dB outside this range, which would flatten the rest.
    pub range_db: Option<[f64; 2]>,
}

impl Layout {
    /// A method's own table, laid over the `[train]` and `[search]` tables that all methods share.
    pub fn entry(&self, name: &str) -> Result<Entry> {
        ensure!(
            !name.is_empty()
                && name.len() <= 100
                && name.chars().all(|c| c.is_alphanumeric() || "-_+".contains(c)),
            "the method name {name:?} also names files, so it may hold only letters, digits, `-`, `_` and `+`; \
             `label` sets the name shown in figures"
        );
        let mut table = json!({ "train": self.train, "search": self.search });
        if let Some(own) = self.method.get(name) {
            let own: Map<String, Value> = settings::parse(own, &format!("method.{name}"))?;
            settings::merge(&mut table, &Value::Object(own));
        }
        Ok(Entry { seed: self.seed, ..Entry::new(name, table) })
    }
}

fn from_toml(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => text.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(number) => number.to_string().into(),
        toml::Value::Boolean(flag) => flag.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(from_toml).collect(),
        toml::Value::Table(table) => {
            Value::Object(table.into_iter().map(|(key, value)| (key, from_toml(value))).collect())
        }
    }
}

/// Turns `1e3` and `40.0` into integers, which every numeric key accepts.
fn with_whole_numbers(value: Value) -> Value {
    match value {
        Value::Number(number) => {
            match number.as_f64().filter(|n| number.is_f64() && n.fract() == 0.0 && n.abs() < 1e15) {
                Some(whole) => (whole as i64).into(),
                None => number.into(),
            }
        }
        Value::Array(items) => items.into_iter().map(with_whole_numbers).collect(),
        Value::Object(table) => {
            Value::Object(table.into_iter().map(|(key, value)| (key, with_whole_numbers(value))).collect())
        }
        other => other,
    }
}

/// A TOML value, or else a bare word or a bracketed list of them, which spares quotes in a shell.
fn loose_value(text: &str) -> Value {
    let text = text.trim();
    let strict =
        format!("value = {text}").parse::<toml::Table>().ok().and_then(|mut table| table.remove("value"));
    match (strict, text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'))) {
        (Some(value), _) => from_toml(value),
        (None, Some(items)) => items.split(',').map(loose_value).collect(),
        (None, None) => {
            text.parse::<f64>().ok().filter(|n| n.is_finite()).map_or_else(|| text.into(), Value::from)
        }
    }
}

/// The access scenario at its defaults, with no method.
impl Default for Config {
    fn default() -> Self {
        Self::from_tree("config", json!({}))
    }
}

impl Config {
    /// Reads a TOML or JSON file, or takes a built-in config by name.
    pub fn load(source: impl AsRef<Path>) -> Result<Self> {
        let path = source.as_ref();
        let source = path.to_string_lossy().into_owned();
        let bare = source.strip_suffix(".toml").unwrap_or(&source);
        let bare = bare.strip_prefix("configs/").unwrap_or(bare);
        let built_in = BUILT_IN.iter().find(|(name, _)| *name == bare);
        let text = match built_in {
            _ if path.exists() && !path.is_dir() => io::read_text(path)?,
            Some((_, text)) => (*text).to_owned(),
            None => {
                let unknown = Error::unknown("built-in config", bare, BUILT_IN.iter().map(|(name, _)| *name));
                return Err(unknown.context(format!("{source}: no such file")));
            }
        };
        let name = match built_in {
            Some((name, _)) => name.replace('/', "-"),
            None => path.file_stem().unwrap_or_default().to_string_lossy().into_owned(),
        };
        let config = Self::parse(&text).map_err(|error| error.context(&source))?;
        Ok(Self { source, name, ..config })
    }

    /// Reads TOML or JSON text.
    pub fn parse(text: &str) -> Result<Self> {
        let tree = if text.trim_start().starts_with('{') {
            serde_json::from_str(text).map_err(|error| Error::input(format!("not valid JSON: {error}")))?
        } else {
            let table =
                text.parse::<toml::Table>().map_err(|error| Error::input(error.to_string().trim_end()))?;
            from_toml(toml::Value::Table(table))
        };
        Ok(Self::from_tree("config", with_whole_numbers(tree)))
    }

    pub(crate) fn from_tree(source: &str, tree: Value) -> Self {
        Self { source: source.to_owned(), name: "experiment".to_owned(), tree, data: None }
    }

    /// Sets a dotted key, such as `scenario.snr_db`. Keys are checked when the config is used.
    #[must_use]
    pub fn set(mut self, key: &str, value: impl Serialize) -> Self {
        settings::merge(&mut self.tree, &settings::nested(key, settings::tree(&value)));
        self
    }

    /// Takes its samples from arrays in memory, in place of its scenario. In order, 80% of them are for
    /// training, 10% for validation and 10% for testing; `scenario.split` changes those shares.
    #[must_use]
    pub fn with_data(self, data: Dataset) -> Self {
        Self { data: Some(data), ..self.set("scenario", ()).set("scenario.kind", IN_MEMORY) }
    }

    /// What its results are called: the name of its file, or its built-in name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The keys that are set. [`Workbench::check`](crate::Workbench::check) adds the defaults.
    pub fn to_json(&self) -> &Value {
        &self.tree
    }

    /// The name and the text of each built-in config.
    pub fn built_in() -> &'static [(&'static str, &'static str)] {
        BUILT_IN
    }

    /// Applies `key=value` assignments, whose values are TOML or bare words.
    pub fn assign(self, assignments: &[String]) -> Result<Self> {
        assignments.iter().try_fold(self, |config, assignment| match assignment.split_once('=') {
            Some((key, value)) if key.split('.').count() <= 16 => {
                Ok(config.set(key.trim(), with_whole_numbers(loose_value(value))))
            }
            _ => Err(Error::input(format!(
                "option `set = {assignment}`: write key=value, as in scenario.snr_db=20"
            ))),
        })
    }

    pub(super) fn layout(&self) -> Result<Layout> {
        let layout: Layout = settings::parse(&self.tree, "")?;
        ensure!((1..=10_000).contains(&layout.repeats), "repeats must lie between 1 and 10000");
        Ok(layout)
    }

    /// The config of a later repeat, which has a later seed.
    pub(super) fn repeat(&self, repeat: usize) -> Self {
        let seed = self.tree["seed"].as_u64().unwrap_or(Layout::default().seed);
        if repeat == 0 { self.clone() } else { self.clone().set("seed", seed.wrapping_add(repeat as u64)) }
    }
}
