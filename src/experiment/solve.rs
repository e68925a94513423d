//! Running a model or a solver on a user's arrays.

use rayon::prelude::*;
use serde_json::{Value, json};

use super::solved::FirstSample;
use super::{Config, FitReport, Results, Solved, Study, Workbench, fit};
use crate::error::ensure;
use crate::io::{Array, DataFiles};
use crate::method::{DEFAULT_SOLVER, Entry, Fit, Levels, Solver};
use crate::model::Model;
use crate::problem::Solution;
use crate::scenario::{DataScenario, Dataset, IN_MEMORY, SampleSource, Split};
use crate::tensor::Signals;
use crate::{Error, Result, settings};

/// What solves some data: a model, or a method at its default constants. By default it is `auto`.
///
/// ```
/// let lasso = proxfold::Using::method("fista-gs").set("lambda", 0.05).set("nonnegative", true);
/// ```
#[derive(Debug, Clone)]
pub struct Using<'a> {
    model: Option<&'a Model>,
    method: String,
    rescale: bool,
    options: Value,
}

impl Default for Using<'_> {
    fn default() -> Self {
        Self::method(DEFAULT_SOLVER)
    }
}

impl<'a> Using<'a> {
    /// A method that needs no training.
    pub fn method(name: &str) -> Self {
        Self { model: None, method: name.to_owned(), rescale: false, options: json!({}) }
    }

    /// A trained network or a tuned solver.
    pub fn model(model: &'a Model) -> Self {
        Self { model: Some(model), ..Self::method(model.method()) }
    }

    /// Sets a key of the method's table, such as `iterations`, `lambda` or `refit`.
    #[must_use]
    pub fn set(mut self, key: &str, value: impl serde::Serialize) -> Self {
        settings::merge(&mut self.options, &settings::nested(key, settings::tree(&value)));
        self
    }

    /// Whether the data is in other units than the model's training data, so that their power should be matched.
    #[must_use]
    pub fn rescaled(self, rescale: bool) -> Self {
        Self { rescale, ..self }
    }

    fn read(&self, files: &DataFiles) -> Result<Dataset> {
        Dataset::read_for(files, self.model.map(|model| model.reference(false).known()))
    }
}

/// Measurements this many times stronger or weaker than a model's training data draw a warning.
pub(super) const LEVEL_TOLERANCE: f64 = 3.0;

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
        self.solve_files(files, &Using::model(model))
    }

    /// Solves the measurements of a file with a model or a method.
    pub fn solve_files(&self, files: &DataFiles, using: &Using) -> Result<Solved> {
        self.registry.get(&using.method)?;
        self.solve_data(&using.read(files)?, using)
    }

    /// Solves arrays in memory with a model or a method.
    pub fn solve_data(&self, dataset: &Dataset, using: &Using) -> Result<Solved> {
        let (name, options, mut warnings) = (using.method.as_str(), &using.options, Vec::new());
        let (data, solver) = match using.model {
            Some(model) => {
                let data = self.in_units_of(model, dataset, using.rescale, &mut warnings)?;
                let solver = model.solver(options, &self.registry, data.system(), &self.runtime)?;
                (data, solver)
            }
            None => {
                let method = self.registry.get(name)?;
                ensure!(
                    method.fit != Fit::Train,
                    "{name} has to be trained first: train it, and pass the result with option `model`"
                );
                let mut data = DataScenario::new(dataset, DataScenario::TEST_ONLY, None)?;
                let open_ended = ["iterations", "layers"].iter().all(|key| options.get(key).is_none());
                let convergence = method.convergence.filter(|_| open_ended);
                let mut table = convergence.map_or(json!({}), |run| run.table());
                settings::merge(&mut table, options);
                let entry = Entry::new(name, table);
                let solver = Solver::new(&entry, &self.registry, data.system(), &self.runtime);
                let solver = solver.map_err(|error| error.context(&data.dataset.name))?;
                // Anything given in the user's units must mean the same in every sample.
                let system = data.system();
                let has_prior =
                    system.alphabet.is_some() || (system.covariances.is_some() && !method.scale_free);
                if !(has_prior || solver.has_absolute_constants()) {
                    data.normalise_each_sample();
                    if convergence.is_some_and(|run| run.lambda_from_noise) {
                        self.match_lambda_to_noise(&mut data, &solver)?;
                    }
                }
                (data, solver)
            }
        };
        let mut solved = self.solve_all(&data, &solver, using.model.is_some())?;
        solved.warnings.splice(0..0, warnings);
        solved.warnings.iter().for_each(|warning| self.watcher().warn(warning));
        Ok(solved)
    }

    /// Scales each sample so that the solver's λ is the share of its noise level that ADMM takes. It stays
    /// near its default, since a far smaller one would take too long to converge.
    fn match_lambda_to_noise(&self, data: &mut DataScenario, solver: &Solver) -> Result<()> {
        let lambda = solver.parameters.iter().find(|p| p.name == "lambda").map_or(1.0, |p| p.initial);
        let levels =
            |indices: &Vec<usize>| Ok(Levels::new(&data.problem(indices, self.runtime.device()))?.samples);
        let levels: Vec<Vec<_>> =
            data.system().chunks(0..data.samples()).par_iter().map(levels).collect::<Result<_>>()?;
        data.scale_samples(
            levels.iter().flatten().map(|level| (0.6 * level.noise / lambda).clamp(0.05, 20.0)),
        );
        Ok(())
    }

    /// The solution of some consecutive samples, and its fit.
    fn solve_chunk(
        &self,
        data: &DataScenario,
        solver: &Solver,
        indices: &[usize],
    ) -> Result<(Solution, FitReport)> {
        let (device, mut before) = (self.runtime.device(), None);
        let (problem, mut solution) = if solver.is_oracle() {
            let batch = data.batch(Split::Test, indices, device)?;
            let solution = solver.solve_batch(&batch)?;
            (batch.problem, solution)
        } else {
            let (problem, earlier) = (data.problem(indices, device), [solver.layers() - 1]);
            // The last step shows whether a solver has converged, unless it can tell by itself.
            let knows = solver.tolerance.is_some() || solver.method().self_checking;
            let earlier = &earlier[..usize::from(earlier[0] > 0 && !solver.refit && !knows)];
            let solution =
                solver.trace(&problem, earlier, &mut |solution| before = Some(solution.clone()))?;
            (problem, solution)
        };
        solution.clear_rows(&data.zero_columns());
        let fit = FitReport::new(data, indices[0], &problem, solver, &solution, before.as_ref());
        Ok((solution, fit))
    }

    fn solve_all(&self, data: &DataScenario, solver: &Solver, trained: bool) -> Result<Solved> {
        let (system, samples) = (data.system(), data.samples());
        crate::io::check_memory(
            samples as f64 * system.sample_bytes() / 2.0,
            &format!("the estimates of {samples} samples"),
        )?;
        self.watcher().note(format_args!(
            "{}: read in order {} as T={samples}, {}",
            data.dataset.name,
            data.dataset.layout(),
            system.dimensions
        ));
        let task = self.watcher().task("solving", samples);
        let solve = |indices: &Vec<usize>| {
            self.solve_chunk(data, solver, indices).inspect(|_| task.advance(indices.len()))
        };
        let (mut solutions, fits): (Vec<Solution>, Vec<FitReport>) =
            system.chunks(0..samples).par_iter().map(solve).collect::<Result<_>>()?;
        let diverged = || solutions.iter().flat_map(|solution| &solution.diverged);
        if let Some(first) = diverged().position(|&diverged| diverged) {
            return Err(Error::diverged(format!(
                "{}: {} diverged on {} of {samples} samples, first on sample {first}; choose a smaller step, more damping or the method `{DEFAULT_SOLVER}`",
                data.dataset.name,
                solver.name,
                diverged().filter(|&&diverged| diverged).count()
            )));
        }
        let mut fit = FitReport::default();
        fits.into_iter().for_each(|chunk| fit.append(chunk));
        let each_sample =
            solutions.iter().flat_map(|s| (0..s.signal.samples()).map(move |t| s.signal.sample(t)));
        let silent: Vec<bool> = each_sample.map(|values| values.iter().all(|&value| value == 0.0)).collect();

        let gather = |solutions: &[Solution]| {
            let signals: Vec<&Signals> = solutions.iter().map(|solution| &solution.signal).collect();
            Signals::to_array(&signals, |t, row| data.scale(t) / system.units.column_norm(row))
        };
        let estimate = gather(&solutions)?;
        let symbols = system.alphabet.as_ref().map(|alphabet| {
            solutions.iter_mut().for_each(|solution| solution.round_to(alphabet));
            gather(&solutions)
        });
        estimate.check_finite("the estimate, which is stored in single precision,")?;
        let shape = [samples, system.dimensions.devices];
        let scores =
            || Array::new(shape, solutions.iter().flat_map(|s| s.score.iter().copied()).collect::<Vec<_>>());
        let mut solved = Solved {
            first: FirstSample::new(data, &estimate),
            estimate: data.dataset.restore_layout(estimate),
            layout: data.dataset.layout().to_owned(),
            symbols: symbols.transpose()?.map(|symbols| data.dataset.restore_layout(symbols)),
            active: Array::new(
                shape,
                solutions.iter().flat_map(|s| s.active.iter().copied()).collect::<Vec<_>>(),
            )?,
            probability: solutions.iter().all(|solution| solution.is_probability).then(scores).transpose()?,
            iterations: fit.iterations.iter().copied().map(f64::from).sum::<f64>() / samples as f64,
            warnings: Vec::new(),
            method: solver.name.clone(),
            fit,
        };
        solved.warnings = fit::warnings(data, solver, &solved, &silent, trained);
        Ok(solved)
    }

    /// Scores a model on every sample of a file, beside the oracle. The config gives the keys of `[evaluate]`.
    pub fn evaluate_files(&self, using: &Using, files: &DataFiles, config: &Config) -> Result<Results> {
        self.score(using, &using.read(files)?, config, json!({ "kind": "file", "data": files }))
    }

    /// Scores a model on every sample of some arrays in memory, beside the oracle.
    pub fn evaluate_data(&self, using: &Using, dataset: &Dataset, config: &Config) -> Result<Results> {
        self.score(using, dataset, config, json!({ "kind": IN_MEMORY }))
    }

    fn score(&self, using: &Using, dataset: &Dataset, config: &Config, source: Value) -> Result<Results> {
        let refusal =
            || Error::input("only a model is evaluated; `compare` scores methods, on a config with data");
        let (model, mut warnings) = (using.model.ok_or_else(refusal)?, Vec::new());
        let data = self.in_units_of(model, dataset, using.rescale, &mut warnings)?;
        warnings.iter().for_each(|warning| self.watcher().warn(warning));
        let mut config = config.clone().set(&format!("method.{}", model.method()), &using.options);
        if config.tree["evaluate"].get("samples").is_none() {
            config = config.set("evaluate.samples", data.samples());
        }
        let study = Study::of_data(self, &config, std::sync::Arc::new(data), source)?;
        self.evaluate_on(model, &config, &study)
    }

    /// The data in the model's units, if the model suits it.
    fn in_units_of(
        &self,
        model: &Model,
        dataset: &Dataset,
        rescale: bool,
        warnings: &mut Vec<String>,
    ) -> Result<DataScenario> {
        let rescale = rescale || self.registry.get(model.method())?.scale_free;
        let data = DataScenario::new(dataset, DataScenario::TEST_ONLY, Some(&model.reference(rescale)))?;
        let (name, dimensions) = (&data.dataset.name, data.system().dimensions);
        ensure!(
            dimensions == model.dimensions(),
            "{name}: the data has {dimensions}, but the model was made for {}; train one with option `data`",
            model.dimensions()
        );
        ensure!(
            model.system.shared_operator().is_none() || model.system.shares_sensing_with(data.system()),
            "{name}: its matrix S is not the one that the model was made for; train one with option `data`"
        );
        let ratio = data.level / model.level;
        if ratio > 0.0 && model.system.alphabet.is_none() && ratio.max(ratio.recip()) > LEVEL_TOLERANCE {
            warnings.push(format!(
                "{name}: the measurements are {ratio:.3e} times as large as the model's training data; \
                 if they are in other units, pass option `rescale`"
            ));
        }
        Ok(data)
    }
}
