//! Running a model or a solver on a user's arrays.

use burn::tensor::Device;
use rayon::prelude::*;
use serde_json::{Value, json};

use super::{Config, FitReport, Results, Study, Workbench, fit};
use crate::error::ensure;
use crate::io::{Array, DataFiles, Dataset};
use crate::method::{DEFAULT_SOLVER, Entry, Fit, Levels, Solver};
use crate::model::Model;
use crate::problem::Solution;
use crate::scenario::{FileScenario, Scenario, Split};
use crate::tensor::Signals;
use crate::{Error, Result, settings};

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
    /// How well each estimate fits.
    pub fit: FitReport,
    /// What may be wrong with the estimates, each with what to try.
    pub warnings: Vec<String>,
    pub(crate) first: FirstSample,
}

/// The first sample, as a plot shows it.
#[derive(Debug, Clone)]
pub(crate) struct FirstSample {
    /// The mean power of each row of X̂, and of X if the data holds it.
    pub powers: Vec<f64>,
    pub true_powers: Option<Vec<f64>>,
    /// The mean power of each row of Y, and of the residual Y − S X̂.
    pub measured: Vec<f64>,
    pub residual: Vec<f64>,
}

impl FirstSample {
    /// `estimate` is `[T, N, M]`, in the user's units.
    fn new(data: &FileScenario, estimate: &Array) -> Self {
        let powers = |array: &Array| {
            let (rows, columns) = (array.shape()[1], array.shape()[2]);
            let energy =
                |row: usize| (0..columns).map(|m| array.get(row * columns + m).norm_sqr()).sum::<f64>();
            (0..rows).map(|row| energy(row) / columns as f64).collect()
        };
        let (problem, scale) = (data.problem(&[0], &Device::flex()), data.scale(0));
        let (dimensions, units) = (problem.dimensions(), &problem.system.units);
        let signal =
            Signals::from_array(estimate, &[0], dimensions.parts, |_, row| units.column_norm(row) / scale);
        let residual =
            Signals::from_tensor(problem.residual(signal.to_tensor(&problem.device()))).row_energies(0);
        Self {
            powers: powers(estimate),
            true_powers: data.dataset.truth.as_ref().map(powers),
            measured: powers(&data.dataset.measurements),
            residual: residual
                .into_iter()
                .map(|energy| f64::from(energy) * scale * scale / dimensions.columns as f64)
                .collect(),
        }
    }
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
                let method = self.registry.get(name)?;
                ensure!(
                    method.fit != Fit::Train,
                    "{name} has to be trained first: run `proxfold train --method {name}`, then pass its file with --model"
                );
                let mut data = FileScenario::new(Dataset::load(files, None)?, FileScenario::TEST_ONLY, None)?;
                let open_ended = ["iterations", "layers"].iter().all(|key| options.get(key).is_none());
                let convergence = method.convergence.filter(|_| open_ended);
                let mut table = convergence.map_or(json!({}), |run| run.table());
                settings::merge(&mut table, options);
                let entry = Entry { name: name.to_owned(), table };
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
        self.solve_all(&data, &solver, matches!(source, Source::Model { .. }))
    }

    /// Scales each sample so that the solver's λ is the share of its noise level that ADMM takes. It stays
    /// near its default, since a far smaller one would take too long to converge.
    fn match_lambda_to_noise(&self, data: &mut FileScenario, solver: &Solver) -> Result<()> {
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
        data: &FileScenario,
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

    fn solve_all(&self, data: &FileScenario, solver: &Solver, trained: bool) -> Result<Solved> {
        let (system, samples) = (data.system(), data.samples());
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
            self.solve_chunk(data, solver, indices).inspect(|_| bar.inc(indices.len() as u64))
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
            fit,
        };
        solved.warnings = fit::warnings(data, solver, &solved, &silent, trained);
        Ok(solved)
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
