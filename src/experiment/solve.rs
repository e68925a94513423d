//! Running a model or a solver on a user's arrays.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::{Config, Results, Study, Workbench};
use crate::error::ensure;
use crate::io::{Array, DataFiles, Dataset};
use crate::method::{Entry, Fit, Solver};
use crate::model::Model;
use crate::problem::Solution;
use crate::scenario::{FileScenario, Scenario, Split};
use crate::tensor::Signals;
use crate::{Error, Result};

/// The estimates for every sample of a file, in the file's units and axis order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Solved {
    /// X̂.
    pub estimate: Array,
    /// Which devices were detected, `[T, N]`.
    pub active: Array,
    /// How likely each device is to be active, `[T, N]`, from methods that know.
    pub probability: Option<Array>,
    /// X̂ rounded to the alphabet, if the problem has one.
    pub symbols: Option<Array>,
    /// The mean number of iterations.
    pub iterations: f64,
    /// The axis order in which the measurements were read, such as `TLM`.
    pub layout: String,
}

/// What solves a file.
pub(crate) enum Source<'a> {
    Model { model: &'a Model, rescale: bool },
    Method(&'a str),
}

/// Measurements this many times stronger or weaker than a model's training data draw a warning.
const LEVEL_TOLERANCE: f64 = 3.0;

impl Workbench {
    /// Runs a model on the measurements of a file.
    ///
    /// ```
    /// use proxfold::{DataFiles, Model, Workbench};
    ///
    /// let model = Model::load("models/alpgm-mm.safetensors")?;
    /// let files = DataFiles::new("datasets/tiny.npz");
    /// let solved = Workbench::new().solve(&model, &files)?;
    /// assert_eq!(solved.estimate.shape()[1..], [250, 6]);
    /// # Ok::<(), proxfold::Error>(())
    /// ```
    pub fn solve(&self, model: &Model, files: &DataFiles) -> Result<Solved> {
        self.solve_with(&Source::Model { model, rescale: false }, files, &json!({}))
    }

    /// `options` are keys of the method's table.
    pub(crate) fn solve_with(&self, source: &Source, files: &DataFiles, options: &Value) -> Result<Solved> {
        let (data, solver) = match *source {
            Source::Model { model, rescale } => {
                let data = self.read_for(model, files, rescale)?;
                let solver = model.solver(options, &self.registry, data.system(), &self.runtime)?;
                (data, solver)
            }
            Source::Method(name) => {
                ensure!(
                    self.registry.get(name)?.fit != Fit::Train,
                    "{name} has to be trained first: run `proxfold train --method {name}`, then pass its file with --model"
                );
                let data = FileScenario::new(Dataset::load(files, None)?, FileScenario::TEST_ONLY, None)?;
                let entry = Entry { name: name.to_owned(), table: options.clone() };
                let solver = Solver::new(&entry, &self.registry, data.system(), &self.runtime);
                let solver = solver.map_err(|error| error.context(&data.dataset.name))?;
                (data, solver)
            }
        };
        self.solve_all(&data, &solver)
    }

    fn solve_all(&self, data: &FileScenario, solver: &Solver) -> Result<Solved> {
        let (system, samples, device) = (data.system(), data.samples(), self.runtime.device());
        crate::io::check_memory(
            samples as f64 * system.sample_bytes() / 2.0,
            &format!("the estimates of {samples} samples"),
        )?;
        self.progress.note(format_args!(
            "{}: read in order {} as T={samples}, {}",
            data.dataset.name,
            data.dataset.layout(),
            system.dimensions
        ));
        let bar = self.progress.bar("solving", samples);
        let solve = |indices: &Vec<usize>| {
            let solution = if solver.is_oracle() {
                solver.solve_batch(&data.batch(Split::Test, indices, device)?)
            } else {
                solver.solve(&data.problem(indices, device))
            };
            bar.inc(indices.len() as u64);
            solution
        };
        let mut solutions: Vec<Solution> =
            system.chunks(0..samples).par_iter().map(solve).collect::<Result<_>>()?;
        let diverged = || solutions.iter().flat_map(|solution| &solution.diverged);
        if let Some(first) = diverged().position(|&diverged| diverged) {
            return Err(Error::diverged(format!(
                "{}: {} diverged on {} of {samples} samples, first on sample {first}; choose a smaller step, more damping or another method",
                data.dataset.name,
                solver.name,
                diverged().filter(|&&diverged| diverged).count()
            )));
        }
        let gather = |signals: Vec<&Signals>| Signals::to_array(&signals, |row| system.units.row_gain(row));
        let estimate = gather(solutions.iter().map(|solution| &solution.signal).collect())?;
        let symbols = system.alphabet.as_ref().map(|alphabet| {
            solutions.iter_mut().for_each(|solution| solution.round_to(alphabet));
            gather(solutions.iter().map(|solution| &solution.signal).collect())
        });
        estimate.check_finite("the estimate, which is stored in single precision,")?;
        let shape = [samples, system.dimensions.devices];
        let scores =
            || Array::new(shape, solutions.iter().flat_map(|s| s.score.iter().copied()).collect::<Vec<_>>());
        Ok(Solved {
            estimate: data.dataset.restore_layout(estimate),
            layout: data.dataset.layout().to_owned(),
            symbols: symbols.transpose()?.map(|symbols| data.dataset.restore_layout(symbols)),
            active: Array::new(
                shape,
                solutions.iter().flat_map(|s| s.active.iter().copied()).collect::<Vec<_>>(),
            )?,
            probability: solutions.iter().all(|solution| solution.is_probability).then(scores).transpose()?,
            iterations: solutions
                .iter()
                .flat_map(|s| &s.iterations)
                .map(|&count| f64::from(count))
                .sum::<f64>()
                / samples as f64,
        })
    }

    /// Scores a model on every sample of a file.
    pub(crate) fn evaluate_file(
        &self,
        model: &Model,
        files: &DataFiles,
        rescale: bool,
        config: Config,
    ) -> Result<Results> {
        let data = self.read_for(model, files, rescale)?;
        let mut config = config;
        if config.tree["evaluate"].get("samples").is_none() {
            config = config.set("evaluate.samples", data.samples());
        }
        let study = Study::of_file(&config, std::sync::Arc::new(data), files)?;
        self.evaluate_on(model, &config, &study)
    }

    /// Reads a file in the model's units, and checks that the model suits it.
    fn read_for(&self, model: &Model, files: &DataFiles, rescale: bool) -> Result<FileScenario> {
        let rescale = rescale || self.registry.get(model.method())?.scale_free;
        let reference = model.reference(rescale);
        let data = FileScenario::new(
            Dataset::load(files, Some(reference.known()))?,
            FileScenario::TEST_ONLY,
            Some(&reference),
        )?;
        let (name, dimensions) = (&data.dataset.name, data.system().dimensions);
        ensure!(
            dimensions == model.dimensions(),
            "{name}: the data has {dimensions}, but the model was made for {}; train one with `proxfold train --data`",
            model.dimensions()
        );
        ensure!(
            model.system.matrix.is_none() || model.shares_matrix_with(data.system()),
            "{name}: its matrix S is not the one that the model was made for; train one with `proxfold train --data`"
        );
        let ratio = data.level / model.level;
        if ratio > 0.0 && model.system.alphabet.is_none() && ratio.max(ratio.recip()) > LEVEL_TOLERANCE {
            self.progress.warn(format!(
                "{name}: the measurements are {ratio:.3e} times as large as the model's training data; \
                 if they are in other units, pass --rescale"
            ));
        }
        Ok(data)
    }
}
