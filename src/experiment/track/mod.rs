//! Following a subspace through a stream of snapshots.

mod follow;
mod memory;
mod outcome;
mod output;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use memory::Tracking;
pub(crate) use outcome::{History, RECOVERED, Run, Tracked};
pub(crate) use output::Destination;

use super::{Config, Workbench, results};
use crate::error::ensure;
use crate::method::{Fit, Solver};
use crate::model::Model;
use crate::problem::System;
use crate::scenario::subspace::{self, Generator, Recording, SnapshotFiles, Snapshots, Stream};
use crate::{Result, settings};

const FORMAT_VERSION: u64 = 1;
const MOST_TRIALS: usize = 10_000;

/// The `[track]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    /// Snapshots in the stream: by default a whole file, or four windows.
    length: Option<usize>,
    /// T: by default that of the file's windows, or `scenario.snapshots`.
    window: Option<usize>,
    /// Snapshots between estimates: by default a window. The last snapshot always gets one.
    every: Option<usize>,
    /// Iterations for each snapshot.
    iterations: usize,
    /// Solves each reported window from zero.
    restart: bool,
    /// Takes the whole stream as one window.
    whole: bool,
    /// Takes the strongest directions as the subspace, without an eigendecomposition.
    simplified: bool,
    /// The dimension of the subspace that is written: by default a quarter of the antennas.
    rank: Option<usize>,
    /// Independent generated streams to average Γ over.
    trials: usize,
    /// Whether the estimates of the first trial are written.
    arrays: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            length: None,
            window: None,
            every: None,
            iterations: 1,
            restart: false,
            whole: false,
            simplified: false,
            rank: None,
            trials: 1,
            arrays: true,
        }
    }
}

impl Settings {
    fn check(&self) -> Result<()> {
        let counts = [
            ("length", self.length),
            ("window", self.window),
            ("every", self.every),
            ("rank", self.rank),
            ("iterations", Some(self.iterations)),
        ];
        for (key, count) in counts {
            ensure!(count != Some(0), "track.{key} must be at least 1");
        }
        ensure!(
            (1..=MOST_TRIALS).contains(&self.trials),
            "track.trials must lie between 1 and {MOST_TRIALS}"
        );
        Ok(())
    }
}

/// What to track with, beside the config.
pub(crate) struct Request<'a> {
    /// A file of snapshots, which replaces the generated stream.
    pub data: Option<(&'a str, &'a SnapshotFiles)>,
    /// The same in memory.
    pub snapshots: Option<&'a Snapshots>,
    /// Replaces the config's methods.
    pub model: Option<&'a Model>,
    pub destination: &'a Destination,
}

impl Request<'_> {
    fn is_recorded(&self) -> bool {
        self.data.is_some() || self.snapshots.is_some()
    }
}

enum Source {
    Generated(Box<Generator>, usize),
    Recorded(Box<Recording>, Option<usize>),
}

impl Source {
    fn stream(&self, trial: usize) -> Result<Stream<'_>> {
        match self {
            Self::Generated(generator, length) => generator.stream(trial, *length),
            Self::Recorded(recording, length) => recording.stream(*length),
        }
    }
}

/// One setting of a config, checked and ready to run.
struct Plan {
    settings: Settings,
    source: Source,
    /// Its columns are the window.
    system: Arc<System>,
    length: usize,
    every: usize,
    rank: usize,
    solvers: Vec<Solver>,
}

impl Plan {
    fn source(config: &Config, settings: &Settings, request: &Request) -> Result<(Source, usize)> {
        let mut layout = config.layout()?;
        let kind = layout.scenario.shift_remove("kind");
        ensure!(
            kind.map_or(request.is_recorded(), |kind| kind == "subspace"),
            "tracking needs scenario.kind = \"subspace\", or a file of snapshots"
        );
        let table = Value::Object(layout.scenario);
        let scenario: subspace::Settings = settings::parse(&table, "scenario")?;
        let array = &table["array"];
        let read = request.data.map(|(spec, options)| Recording::open(spec, options, array));
        let given = || request.snapshots.map(|snapshots| Recording::given(snapshots, array));
        let Some(recording) = read.or_else(given).transpose()? else {
            let window = settings.window.unwrap_or(scenario.snapshots);
            let length = settings.length.unwrap_or(window.saturating_mul(4));
            let generator = Generator::new(&scenario, layout.seed)?;
            return Ok((Source::Generated(Box::new(generator), length), window));
        };
        let window = settings.window.or(recording.window()).unwrap_or(scenario.snapshots);
        Ok((Source::Recorded(Box::new(recording), settings.length), window))
    }

    fn new(workbench: &Workbench, config: &Config, request: &Request) -> Result<Self> {
        let layout = config.layout()?;
        let mut settings: Settings = settings::parse(&json!(layout.track), "track")?;
        settings.check()?;
        settings.restart |= settings.whole;
        if request.is_recorded() {
            settings.trials = 1;
        }
        let (source, window) = Self::source(config, &settings, request)?;
        let Stream { geometry, outputs, length, .. } = source.stream(0)?;
        let window = if settings.whole { length } else { window.min(length) };
        let system = geometry.system(outputs, window)?;
        let antennas = geometry.antennas();
        let rank = settings.rank.unwrap_or(antennas.div_ceil(4));
        ensure!(rank <= antennas, "track.rank is {rank}; it is at most the {antennas} antennas");

        let (registry, runtime) = (&workbench.registry, &workbench.runtime);
        let named = |name: &str| {
            let solver = Solver::new(&layout.entry(name)?, registry, &system, runtime)?;
            ensure!(
                solver.fit != Fit::Train,
                "{name} has to be trained first: train it, and pass the result with option `model`"
            );
            Ok(solver)
        };
        let solvers = match (request.model, &layout.methods[..]) {
            (Some(model), _) => vec![model.solver(&json!({}), registry, &system, runtime)?],
            (None, []) => vec![named("fbs-nesterov")?],
            (None, names) => names.iter().map(|name| named(name)).collect::<Result<_>>()?,
        };
        Ok(Self {
            every: settings.every.filter(|_| !settings.whole).unwrap_or(window),
            settings,
            source,
            system,
            length,
            rank,
            solvers,
        })
    }

    fn window(&self) -> usize {
        self.system.dimensions.columns
    }

    fn estimates(&self) -> usize {
        self.length.div_ceil(self.every)
    }
}

impl Workbench {
    /// Runs each method of the config over the stream, at every point of its sweep if it has one.
    pub(crate) fn track(&self, config: &Config, request: &Request) -> Result<Tracked> {
        let in_config = |error: crate::Error, config: &Config| match &*config.source {
            "" => error,
            source => error.context(source),
        };
        let layout = config.layout().map_err(|error| in_config(error, config))?;
        let mut points = vec![(Vec::new(), config.clone())];
        if let Some(sweep) = &layout.sweep {
            sweep.check().map_err(|error| in_config(error, config))?;
            let at = |position: Vec<usize>| (position.clone(), sweep.config_at(config, &position, false));
            points = sweep.positions().into_iter().map(at).collect();
        }
        let plan = |config| Plan::new(self, config, request).map_err(|error| in_config(error, config));
        // Every point is checked before any work starts.
        let mut count = plan(&points[0].1).map(|first| first.solvers.len())?;
        for (_, config) in &points[1..] {
            count += plan(config)?.solvers.len();
        }
        ensure!(
            count == 1 || !request.destination.is_file(),
            "there are {count} runs, and a file holds one; give option `out` a folder"
        );

        let mut tracked = Tracked {
            format_version: FORMAT_VERSION,
            proxfold_version: env!("CARGO_PKG_VERSION"),
            title: layout.title.unwrap_or_else(|| config.name.clone()),
            config: config.tree.clone(),
            axes: layout.sweep.map(|sweep| sweep.axis).unwrap_or_default(),
            runs: Vec::new(),
            files: Vec::new(),
        };
        for (position, config) in &points {
            let (plan, place) = (plan(config)?, results::place(&tracked.axes, position));
            for solver in &plan.solvers {
                let name = match count {
                    1 => String::new(),
                    _ => format!("{}-{}", tracked.runs.len() + 1, solver.name),
                };
                let (run, files) = self.run(&plan, solver, request.destination, Path::new(&name))?;
                tracked.files.extend(files.iter().map(|path| path.display().to_string()));
                tracked.runs.push(Run { name, position: position.clone(), place: place.clone(), ..run });
            }
        }
        Ok(tracked)
    }

    fn run(
        &self,
        plan: &Plan,
        solver: &Solver,
        destination: &Destination,
        subfolder: &Path,
    ) -> Result<(Run, Vec<PathBuf>)> {
        let trials = plan.settings.trials;
        let task = self.watcher().task(&format!("tracking {}", solver.name), trials * plan.length);
        let follow = |trial: usize| {
            let wanted = trial == 0 && (plan.settings.arrays || destination.is_file());
            let mut output = wanted.then(|| destination.open(subfolder, plan.estimates()));
            let trial = follow::follow(plan, solver, trial, self.runtime.device(), output.as_mut(), &task)?;
            Ok((trial, output.map_or(Ok(Vec::new()), output::Output::finish)?))
        };
        let done: Vec<_> = (0..trials).into_par_iter().map(follow).collect::<Result<_>>()?;
        let (trials, files): (Vec<_>, Vec<Vec<PathBuf>>) = done.into_iter().unzip();
        Ok((Run::of(plan, solver, trials), files.concat()))
    }
}
