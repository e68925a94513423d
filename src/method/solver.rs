//! A method made ready for one system: its iteration, its options and its parameters.

use std::borrow::Cow;
use std::cell::Cell;
use std::sync::Arc;

use burn::tensor::Tensor;
use serde_json::{Map, Value, json};

use super::iteration::Algorithm;
use super::registry::Body;
use super::{Fit, History, Method, NamedMatrix, Open, Registry, Run, Setup, refit};
use crate::error::ensure;
use crate::observer::Watcher;
use crate::parameter::{Learned, Network, Parameter, Schedule};
use crate::problem::{Batch, Estimate, Problem, Solution, System};
use crate::tensor::Runtime;
use crate::{Error, Result, settings};

const MAX_LAYERS: usize = 1_000_000;

/// Stands for 0 in a parameter that is stored as its logarithm. Its square is still a normal number.
const VANISHING: f64 = 1e-15;

/// A method as the user asks for it.
#[derive(Debug, Clone)]
pub(crate) struct Entry {
    /// A registered method, or any name if `table` has a `base`.
    pub name: String,
    /// The keys of `[method.NAME]`.
    pub table: Value,
    /// The seed of its config.
    pub seed: u64,
}

impl Entry {
    pub fn new(name: &str, table: Value) -> Self {
        Self { name: name.to_owned(), table, seed: 1 }
    }

    /// The name of the registered method.
    pub fn base(&self) -> &str {
        self.table["base"].as_str().unwrap_or(&self.name)
    }
}

#[derive(Clone)]
pub(crate) struct Solver {
    pub name: String,
    /// Its name in figures and tables.
    pub label: String,
    /// The method's table with every default filled in. Building from it gives this solver again.
    pub options: Map<String, Value>,
    /// The keys that it takes beside those, which have no default.
    pub unset: Vec<String>,
    pub fit: Fit,
    /// The `train` and `search` tables, for whoever fits the solver.
    pub train: Value,
    pub search: Value,
    /// With the values from the config as initial values, which the search leaves alone.
    pub parameters: Vec<Parameter>,
    pub network: Network,
    /// The score above which a device counts as active.
    pub detection_threshold: Option<f32>,
    pub refit: bool,
    /// Whether it is an oracle that takes the channels for white where they are not.
    pub is_mismatched: bool,
    pub tolerance: Option<f32>,
    /// The keys whose values fitting has yet to choose.
    pub open: Vec<Open>,
    /// The keys that are newer than the fit that it was rebuilt for, with the values that they had then.
    pub implied: Map<String, Value>,
    /// What its layers learn beside their scalars.
    pub learned: Arc<Learned>,
    /// The system with its operator filled in, for a method that needs the matrix.
    filled: Option<Arc<System>>,
    watcher: Watcher,
    body: Body,
    origin: Arc<(Entry, Method)>,
}

impl Solver {
    /// Checks the entry against the system and gives the solver its initial parameters.
    pub fn new(entry: &Entry, registry: &Registry, system: &System, runtime: &Runtime) -> Result<Self> {
        Self::build(entry, registry.get(entry.base())?, system, runtime, &History::default())
    }

    /// The same entry built anew, with its initial parameters, as an earlier fit would have it.
    pub fn rebuilt(&self, system: &System, runtime: &Runtime, history: &History) -> Result<Self> {
        Self::build(&self.origin.0, &self.origin.1, system, runtime, history)
    }

    pub fn build(
        entry: &Entry,
        method: &Method,
        system: &System,
        runtime: &Runtime,
        history: &History,
    ) -> Result<Self> {
        let build = || {
            let fit = match entry.table.get("fit") {
                Some(fit) => settings::parse(fit, "fit")?,
                None => method.fit,
            };
            let mut table = method.defaults.clone();
            if fit == Fit::Train {
                let refusal = || Error::input("it has no trainable form; use fit = \"search\"");
                settings::merge(&mut table, method.unrolled.as_ref().ok_or_else(refusal)?);
            }
            settings::merge(&mut table, &entry.table);
            let mut given: Map<String, Value> = settings::parse(&table, "")?;
            if let Some(iterations) = given.shift_remove("iterations") {
                given.insert("layers".into(), iterations);
            }
            // An entry under its own name does not borrow the label of its base.
            if !method.is_called(&entry.name) && entry.table.get("label").is_none() {
                given.insert("label".into(), json!(entry.name));
            }
            let lacks_matrix = Cell::new(false);
            let configure = |system: &System| {
                let setup = Setup {
                    system,
                    runtime,
                    fit,
                    layers: 0,
                    depth_is_given: ["layers", "iterations"].iter().any(|key| entry.table.get(key).is_some()),
                    given: given.clone(),
                    resolved: Map::new(),
                    history,
                    open: Vec::new(),
                    implied: Map::new(),
                    learned: Learned::default(),
                    seed: entry.seed,
                    lacks_matrix: &lacks_matrix,
                };
                Self::configure(entry, method, setup)
            };
            configure(system).or_else(|error| match lacks_matrix.get().then(|| system.filled()).flatten() {
                Some(filled) => Ok(Self { filled: Some(Arc::new(filled.clone())), ..configure(&filled)? }),
                None => Err(error),
            })
        };
        build().map_err(|error| error.context(format!("method {}", entry.name)))
    }

    fn configure(entry: &Entry, method: &Method, mut setup: Setup) -> Result<Self> {
        setup.resolved.insert("base".into(), json!(method.name));
        let fit = setup.option("fit", setup.fit)?;
        let layers: usize = setup.option("layers", 1)?;
        ensure!(
            (1..=MAX_LAYERS).contains(&layers),
            "layers (or iterations) must lie between 1 and {MAX_LAYERS}"
        );
        setup.layers = layers;
        let label = setup.option("label", method.name.to_uppercase())?;
        let (train, search) = (setup.option("train", json!({}))?, setup.option("search", json!({}))?);
        let refit = setup.option("refit", false)?;
        if refit {
            setup.require_spectrum()?;
        }
        let tolerance: Option<f64> = setup.option("tolerance", None)?;
        ensure!(
            tolerance.is_none_or(|t| (0.0..1.0).contains(&t)),
            "tolerance must be at least 0 and below 1"
        );
        let detection_threshold: Option<f64> = setup.option("detection_threshold", None)?;

        let body = (method.construct)(&mut setup)?;
        let mut parameters = match &body {
            Body::Iteration(algorithm) => algorithm.declared(),
            Body::Oracle(_) => Vec::new(),
        };
        for parameter in &mut parameters {
            if let Some(value) = setup.option::<Option<f64>>(parameter.name, None)? {
                let (name, domain) = (parameter.name, parameter.domain);
                let vanishes = parameter.may_vanish && value == 0.0;
                ensure!(
                    vanishes || domain.raw(value).is_finite(),
                    "{name} is {value}; it must be {}{}",
                    if parameter.may_vanish { "0 or " } else { "" },
                    domain.description()
                );
                let unit = if parameter.signal_units { setup.system.units.scale } else { 1.0 };
                parameter.initial = if vanishes { VANISHING } else { value / unit };
                parameter.search = None;
            }
        }
        if let Some(key) = setup.given.keys().find(|key| !setup.resolved.contains_key(*key)) {
            return Err(Error::unknown("key", key, setup.resolved.keys().map(String::as_str)));
        }
        let learned = Arc::new(setup.learned);
        crate::io::check_memory(
            64.0 * learned.floats(layers),
            "learning a matrix or a module in every layer",
        )?;
        let names: Vec<&str> = parameters.iter().map(|p| p.name).chain(learned.names()).collect();
        if let Some(at) = (0..names.len()).find(|&at| names[..at].contains(&names[at])) {
            return Err(Error::input(format!("it declares two things called `{}`; rename one", names[at])));
        }

        let mut options = setup.resolved;
        let unset = options.iter().filter(|(_, value)| value.is_null()).map(|(key, _)| key.clone()).collect();
        options
            .retain(|key, value| !value.is_null() && !["label", "train", "search"].contains(&key.as_str()));
        // A threshold that is only the method's default gives way to a calibrated one.
        if entry.table.get("detection_threshold").is_none() {
            options.shift_remove("detection_threshold");
        }
        let raw: Vec<f64> = parameters.iter().map(Parameter::initial_raw).collect();
        Ok(Self {
            name: entry.name.clone(),
            network: Network::uniform(&raw, &learned, layers, setup.runtime.device()),
            detection_threshold: detection_threshold.map(|value| value as f32),
            tolerance: tolerance.map(|value| value as f32),
            label,
            options,
            unset,
            fit: if method.is_oracle { Fit::None } else { fit },
            train,
            search,
            parameters,
            refit,
            is_mismatched: setup.system.clustered
                && matches!(&body, Body::Oracle(oracle) if oracle.is_white()),
            open: setup.open,
            implied: setup.implied,
            learned,
            filled: None,
            watcher: setup.runtime.watcher.clone(),
            body,
            origin: Arc::new((entry.clone(), method.clone())),
        })
    }

    /// The name of the registered method.
    pub fn base(&self) -> &str {
        &self.method().name
    }

    pub fn method(&self) -> &Method {
        &self.origin.1
    }

    /// The `train` table under the method's former defaults, if it had others.
    pub fn former_training(&self) -> Option<Value> {
        let mut table = self.method().former_training.clone()?;
        self.origin.0.table.get("train").into_iter().for_each(|given| settings::merge(&mut table, given));
        Some(table)
    }

    /// Whether the user has given a constant, or a whole function, in their own units.
    pub fn has_absolute_constants(&self) -> bool {
        self.parameters.iter().any(|p| p.signal_units && self.options.contains_key(p.name))
            || self.iteration::<super::function::Function>().is_some()
    }

    pub fn layers(&self) -> usize {
        self.network.layers()
    }

    /// Whether it is a user's plain function, which keeps nothing between calls that proxfold could time.
    pub fn is_function(&self) -> bool {
        self.iteration::<super::function::Function>().is_some()
    }

    pub fn is_oracle(&self) -> bool {
        matches!(self.body, Body::Oracle(_))
    }

    fn algorithm(&self) -> Result<&Arc<dyn Algorithm>> {
        match &self.body {
            Body::Iteration(algorithm) => Ok(algorithm),
            Body::Oracle(_) => Err(Error::input(format!("{} needs the ground truth X", self.name))),
        }
    }

    /// The iteration, if it is of the given type.
    pub fn iteration<I: 'static>(&self) -> Option<&I> {
        self.algorithm().ok()?.as_any().downcast_ref()
    }

    pub fn derived_matrices(&self) -> Vec<NamedMatrix> {
        self.algorithm().map(|algorithm| algorithm.derived()).unwrap_or_default()
    }

    /// A network of `layers` layers that all have the given raw scalars and the initial matrices.
    pub fn uniform_network(&self, raw: &[f64], layers: usize) -> Network {
        Network::uniform(raw, &self.learned, layers, &self.network.table.val().device())
    }

    /// Each parameter's value in each layer, in the units of a system with the given scale.
    pub fn values(&self, scale: f64) -> Vec<(String, Vec<f64>)> {
        let column = |(index, parameter): (usize, &Parameter)| {
            let unit = if parameter.signal_units { scale } else { 1.0 };
            let values = self
                .network
                .raw_column(index)
                .into_iter()
                .map(|raw| unit * parameter.domain.value(raw.into()));
            (parameter.name.to_owned(), values.collect())
        };
        self.parameters.iter().enumerate().map(column).collect()
    }

    pub fn schedule(&self) -> Schedule {
        Schedule::new(&self.network, &self.parameters, 0)
    }

    /// The output of `network`, differentiable in all but its first `frozen` layers.
    pub fn forward(&self, problem: &Problem, network: &Network, frozen: usize) -> Result<Tensor<4>> {
        Ok(self.estimate(problem, network, frozen)?.signal)
    }

    /// [`forward`](Self::forward), with all that the method tells beside X.
    pub fn estimate(&self, problem: &Problem, network: &Network, frozen: usize) -> Result<Estimate> {
        let schedule = Schedule::new(network, &self.parameters, frozen);
        let run = Run {
            depths: vec![network.layers()],
            tolerance: None,
            is_solving: false,
            watcher: self.watcher.clone(),
        };
        let mut output = None;
        self.algorithm()?
            .run(&self.seen(problem), &schedule, &run, &mut |estimate| output = Some(estimate))?;
        output.ok_or_else(|| Error::failure("a network has no layers"))
    }

    /// The problem as the method was built for it.
    fn seen<'a>(&self, problem: &'a Problem) -> Cow<'a, Problem> {
        let filled = self.filled.as_ref().filter(|_| !problem.system.is_explicit());
        match filled.and_then(|system| Some((system.clone(), system.shared_operator()?))) {
            Some((system, operator)) => Cow::Owned(Problem { system, operator, ..problem.clone() }),
            None => Cow::Borrowed(problem),
        }
    }

    pub fn solve(&self, problem: &Problem) -> Result<Solution> {
        self.trace(problem, &[], &mut |_| ())
    }

    /// Solves, and shows `visit` the solution at each of the `earlier` depths on the way.
    pub fn trace(
        &self,
        problem: &Problem,
        earlier: &[usize],
        visit: &mut dyn FnMut(&Solution),
    ) -> Result<Solution> {
        let problem = &*self.seen(problem);
        self.solve_after(problem, earlier, &mut |estimate| visit(&self.decide(estimate, problem)))
    }

    /// [`trace`](Self::trace), which spares the decisions at the earlier depths.
    pub fn solve_after(
        &self,
        problem: &Problem,
        earlier: &[usize],
        visit: &mut dyn FnMut(Estimate),
    ) -> Result<Solution> {
        let (problem, depths) = (&*self.seen(problem), [earlier, &[self.layers()]].concat());
        let run = Run { depths, tolerance: self.tolerance, is_solving: true, watcher: self.watcher.clone() };
        let mut latest = None;
        let iterations = self.algorithm()?.run(problem, &self.schedule(), &run, &mut |estimate| {
            latest.replace(estimate).into_iter().for_each(&mut *visit);
        })?;
        let mut solution =
            self.decide(latest.ok_or_else(|| Error::failure("a solver has no iterations"))?, problem);
        solution.iterations = iterations;
        if self.refit {
            refit::on_detected_support(problem, &mut solution)?;
        }
        Ok(solution)
    }

    /// The solver as it is after its first layers, as a trace shows it.
    pub fn truncated(&self, layers: usize) -> Self {
        Self { network: self.network.first(layers), refit: false, ..self.clone() }
    }

    fn decide(&self, estimate: Estimate, problem: &Problem) -> Solution {
        Solution::new(estimate, problem, self.detection_threshold)
    }

    /// Like `solve`, but an oracle gets to see the truth.
    pub fn solve_batch(&self, batch: &Batch) -> Result<Solution> {
        match &self.body {
            Body::Iteration(_) => self.solve(&batch.problem),
            Body::Oracle(oracle) => {
                let batch = match self.seen(&batch.problem) {
                    Cow::Owned(problem) => Cow::Owned(Batch { problem, truth: batch.truth.clone() }),
                    Cow::Borrowed(_) => Cow::Borrowed(batch),
                };
                Ok(self.decide(oracle.estimate(&batch)?, &batch.problem))
            }
        }
    }

    /// The NMSE, as a ratio, that theory predicts after each layer.
    pub fn prediction(&self, problem: &Problem) -> Option<Vec<f64>> {
        self.algorithm().ok()?.prediction(problem, &self.schedule())
    }
}
