//! Scoring several solvers on the same test samples.

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::running::{Contender, Running};
use super::{Outcome, Point, Study, Workbench};
use crate::error::{contain, ensure};
use crate::problem::Batch;
use crate::problem::metric::{Metric, Tally, Unit, paired_margin};
use crate::scenario::Split;
use crate::{Error, Result};

/// The `[evaluate]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    /// The most test samples to use.
    pub samples: usize,
    /// Stops once every method's 95% interval on the first metric in dB is at most ± this.
    interval_db: Option<f64>,
    /// Stops once every method but the oracles has made this many errors in the first error rate.
    errors: Option<usize>,
    /// Scores every layer too. `compare` does by default and `sweep` does not.
    pub by_layer: Option<bool>,
    /// Records missed detection against false alarm.
    detection_curve: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { samples: 2048, interval_db: None, errors: None, by_layer: None, detection_curve: false }
    }
}

impl Settings {
    pub fn check(&self) -> Result<()> {
        ensure!(self.samples > 0, "evaluate.samples must be at least 1");
        ensure!(self.interval_db.is_none_or(|width| width > 0.0), "evaluate.interval_db must be above 0");
        ensure!(self.errors != Some(0), "evaluate.errors must be at least 1");
        Ok(())
    }

    fn is_met(&self, metrics: &[&dyn Metric], runs: &[Running]) -> bool {
        let all = |unit, met: &dyn Fn(&Running, &Tally) -> bool| {
            let first = metrics.iter().position(|metric| metric.unit() == unit);
            first.is_some_and(|at| {
                runs.iter().all(|run| run.contender.failure.is_some() || met(run, &run.last()[at]))
            })
        };
        let narrow = |width| {
            all(Unit::Decibel, &|_, tally| {
                tally.measure(Unit::Decibel).is_some_and(|m| m.high - m.value <= width)
            })
        };
        let counted = |errors| {
            all(Unit::ErrorRate, &|run, tally| {
                run.contender.solver.is_oracle() || tally.numerator() >= errors as f64
            })
        };
        self.interval_db.is_some_and(narrow) || self.errors.is_some_and(counted)
    }
}

/// An interval from fewer samples is too uncertain to stop on.
const FEWEST_SAMPLES: usize = 32;

/// What all contenders scored on the test samples of one seed, or of several.
pub(super) struct Evaluation {
    runs: Vec<Running>,
    samples: usize,
    repeats: usize,
}

impl Evaluation {
    /// Runs all contenders wave by wave until a stopping rule is met. One that fails drops out alone.
    pub fn new(
        workbench: &Workbench,
        study: &Study,
        contenders: Vec<Contender>,
        times_setup: bool,
    ) -> Result<Self> {
        let (scenario, settings, runtime) = (&study.scenario, &study.layout.evaluate, &workbench.runtime);
        let (system, metrics) = (scenario.system(), study.metrics());
        let most = scenario.available(Split::Test).map_or(settings.samples, |all| all.min(settings.samples));
        if most == 0 {
            return Err(Error::input(
                "the data leaves no test sample; supply more samples or change scenario.split",
            ));
        }
        let mut runs: Vec<Running> =
            contenders.into_iter().map(|c| Running::new(c, settings.by_layer.unwrap_or(false))).collect();
        let task = workbench.watcher().task("evaluating", most);
        let draw = |indices: &Vec<usize>| scenario.batch(Split::Test, indices, runtime.device());
        let (single, mut samples) = (draw(&vec![0])?, 0);
        while samples < most && !(samples >= FEWEST_SAMPLES && settings.is_met(&metrics, &runs)) {
            let end = most.min(samples + system.wave() * system.chunk());
            let batches: Vec<Batch> =
                system.chunks(samples..end).par_iter().map(draw).collect::<Result<_>>()?;
            for run in runs.iter_mut().filter(|run| run.contender.failure.is_none()) {
                task.describe(run.contender.solver.name.clone());
                let advance = || {
                    if samples == 0 {
                        run.set_up(&single, runtime, times_setup)?;
                    }
                    run.advance(&batches, &metrics, settings.detection_curve)
                };
                if let Err(error) = contain(advance) {
                    run.contender.failure = Some(error.to_string());
                }
            }
            task.check()?;
            samples = end;
            task.move_to(samples);
        }
        Ok(Self { runs, samples, repeats: 1 })
    }

    /// Adds the evaluations of further seeds. Each seed is then one term of every interval.
    pub fn repeated(mut self, others: impl ExactSizeIterator<Item = Result<Self>>) -> Result<Self> {
        if others.len() > 0 {
            self.runs.iter_mut().for_each(Running::pool);
        }
        for other in others {
            let other = other?;
            self.runs.iter_mut().zip(other.runs).for_each(|(run, other)| run.add_repeat(other, self.repeats));
            (self.samples, self.repeats) = (self.samples + other.samples, self.repeats + 1);
        }
        Ok(self)
    }

    pub fn point(self, study: &Study) -> Point {
        let (Self { runs, samples, repeats }, metrics) = (self, study.metrics());
        let scale = study.scenario.system().units.scale;
        let mut outcomes: Vec<Outcome> =
            runs.iter().map(|run| run.outcome(&metrics, samples, scale)).collect();
        for at in (0..metrics.len()).filter(|&at| metrics[at].unit() == Unit::Decibel) {
            let oracles = outcomes.iter().zip(&runs).filter(|(outcome, _)| outcome.is_bound());
            let bounds = oracles.filter_map(|(outcome, run)| Some((outcome.scores[at].measured?.value, run)));
            let Some((bound, oracle)) = bounds.min_by(|a, b| a.0.total_cmp(&b.0)) else { continue };
            for (score, run) in outcomes.iter_mut().map(|outcome| &mut outcome.scores[at]).zip(&runs) {
                score.gap_db = score.measured.map(|measured| measured.value - bound);
                score.gap_margin_db =
                    score.measured.and_then(|_| paired_margin(run.terms(at), oracle.terms(at)));
            }
        }
        Point { position: Vec::new(), samples, repeats, outcomes, failure: None }
    }
}
