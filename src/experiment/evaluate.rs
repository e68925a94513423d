//! Scoring several solvers on the same test samples.

use std::time::Instant;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Outcome, Point, Score, Study, Workbench};
use crate::error::ensure;
use crate::method::{Fit, Solver};
use crate::model::Record;
use crate::problem::metric::{self, Metric, Tally, Unit};
use crate::problem::{Batch, DetectionCurve, Solution};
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
                runs.iter().all(|run| run.contender.failure.is_some() || met(run, &run.counts.last()[at]))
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

/// A solver with its parameters, or with the reason why it has none.
pub(super) struct Contender {
    pub solver: Solver,
    pub record: Record,
    pub fit_seconds: Option<f64>,
    pub failure: Option<String>,
}

impl Contender {
    pub fn new(solver: Solver) -> Self {
        Self { solver, record: Record::default(), fit_seconds: None, failure: None }
    }
}

/// Curves by layer have at most this many points.
const MOST_DEPTHS: usize = 64;
/// An interval from fewer samples is too uncertain to stop on.
const FEWEST_SAMPLES: usize = 32;

/// Sums over samples.
#[derive(Default)]
struct Counts {
    /// For each depth, a tally for each metric.
    tallies: Vec<Vec<Tally>>,
    iterations: f64,
    diverged: usize,
    curve: DetectionCurve,
}

impl Counts {
    fn last(&self) -> &[Tally] {
        self.tallies.last().map_or(&[], Vec::as_slice)
    }

    fn add(&mut self, other: Self) {
        self.tallies.resize(other.tallies.len(), vec![Tally::default(); other.last().len()]);
        for (sum, tally) in self.tallies.iter_mut().flatten().zip(other.tallies.iter().flatten()) {
            sum.add(tally);
        }
        self.iterations += other.iterations;
        self.diverged += other.diverged;
        self.curve.add(other.curve);
    }
}

struct Running {
    contender: Contender,
    /// The depths below the last at which the solver is scored too.
    earlier: Vec<usize>,
    counts: Counts,
    /// Seconds, and the samples solved in them.
    timed: (f64, usize),
    predicted: Vec<f64>,
}

impl Running {
    fn new(contender: Contender, by_layer: bool) -> Self {
        let layers = contender.solver.layers();
        let marks = if by_layer && !contender.solver.is_oracle() { layers.min(MOST_DEPTHS) } else { 1 };
        let earlier = (1..marks).map(|mark| mark * layers / marks).collect();
        Self { contender, earlier, counts: Counts::default(), timed: (0.0, 0), predicted: Vec::new() }
    }

    /// Solves and scores a wave of batches. Tracing slows a solver, so a traced one is timed on a
    /// separate pass over the first wave.
    fn advance(&mut self, batches: &[Batch], metrics: &[&dyn Metric], with_curve: bool) -> Result<()> {
        let solver = &self.contender.solver;
        let first = self.timed.1 == 0;
        let mut solutions = Vec::new();
        if first || self.earlier.is_empty() {
            let start = Instant::now();
            solutions = batches.par_iter().map(|batch| solver.solve_batch(batch)).collect::<Result<_>>()?;
            self.timed.0 += start.elapsed().as_secs_f64();
            self.timed.1 += batches.iter().map(|batch| batch.problem.samples()).sum::<usize>();
        }
        if first && !self.earlier.is_empty() {
            self.predicted = solver.prediction(&batches[0].problem).unwrap_or_default();
        }
        let count = |(at, batch): (usize, &Batch)| {
            let tally =
                |solution: &Solution| metrics.iter().map(|metric| metric.tally(batch, solution)).collect();
            let mut tallies = Vec::new();
            let traced;
            let solution = if self.earlier.is_empty() {
                &solutions[at]
            } else {
                traced = solver
                    .trace(&batch.problem, &self.earlier, &mut |solution| tallies.push(tally(solution)))?;
                &traced
            };
            tallies.push(tally(solution));
            Ok(Counts {
                tallies,
                iterations: solution.iterations.iter().copied().map(f64::from).sum(),
                diverged: solution.diverged.iter().filter(|&&diverged| diverged).count(),
                curve: if with_curve && !solver.is_oracle() {
                    DetectionCurve::new(batch, solution)
                } else {
                    DetectionCurve::default()
                },
            })
        };
        let counts: Vec<Counts> = batches.par_iter().enumerate().map(count).collect::<Result<_>>()?;
        counts.into_iter().for_each(|counts| self.counts.add(counts));
        Ok(())
    }

    fn outcome(self, metrics: &[&dyn Metric], samples: usize, scale: f64) -> Outcome {
        let Contender { solver, record, fit_seconds, failure } = self.contender;
        let tallies = if failure.is_some() { &[][..] } else { &self.counts.tallies };
        let score = |(at, metric): (usize, &&dyn Metric)| {
            let depths =
                self.earlier.iter().copied().chain([solver.layers()]).filter(|_| !self.earlier.is_empty());
            let by_layer =
                depths.zip(tallies).filter_map(|(depth, row)| Some((depth, row[at].measure(metric.unit())?)));
            Score {
                key: metric.key().to_owned(),
                label: metric.label().to_owned(),
                unit: metric.unit(),
                measured: tallies.last().and_then(|row| row[at].measure(metric.unit())),
                gap_db: None,
                by_layer: by_layer.collect(),
            }
        };
        let mut parameters = solver.values(scale);
        if solver.fit != Fit::Train {
            parameters.iter_mut().for_each(|(_, values)| values.truncate(1));
        }
        Outcome {
            scores: metrics.iter().enumerate().map(score).collect(),
            is_oracle: solver.is_oracle(),
            is_mismatched: solver.is_mismatched,
            fit: solver.fit,
            layers: solver.layers(),
            iterations: self.counts.iterations / samples as f64,
            diverged: self.counts.diverged,
            seconds_per_sample: (self.timed.1 > 0).then(|| self.timed.0 / self.timed.1 as f64),
            predicted: self
                .predicted
                .into_iter()
                .map(metric::decibels)
                .take_while(|value| value.is_finite())
                .collect(),
            detection_curve: self.counts.curve.points(),
            name: solver.name,
            label: solver.label,
            fit_seconds,
            parameters,
            record,
            failure,
        }
    }
}

/// Runs all contenders wave by wave until a stopping rule is met. One that fails drops out alone.
pub(super) fn evaluate(workbench: &Workbench, study: &Study, contenders: Vec<Contender>) -> Result<Point> {
    let (scenario, settings) = (&study.scenario, &study.layout.evaluate);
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
    let mut samples = 0;
    while samples < most && !(samples >= FEWEST_SAMPLES && settings.is_met(&metrics, &runs)) {
        let end = most.min(samples + system.wave() * system.chunk());
        let draw = |indices: &Vec<usize>| scenario.batch(Split::Test, indices, workbench.runtime.device());
        let batches: Vec<Batch> = system.chunks(samples..end).par_iter().map(draw).collect::<Result<_>>()?;
        for run in runs.iter_mut().filter(|run| run.contender.failure.is_none()) {
            task.describe(run.contender.solver.name.clone());
            if let Err(error) =
                crate::error::contain(|| run.advance(&batches, &metrics, settings.detection_curve))
            {
                run.contender.failure = Some(error.to_string());
            }
        }
        task.check()?;
        samples = end;
        task.move_to(samples);
    }
    let mut outcomes: Vec<Outcome> =
        runs.into_iter().map(|run| run.outcome(&metrics, samples, system.units.scale)).collect();
    for at in (0..metrics.len()).filter(|&at| metrics[at].unit() == Unit::Decibel) {
        let oracles = outcomes.iter().filter(|outcome| outcome.is_bound());
        let bound =
            oracles.filter_map(|outcome| outcome.scores[at].measured).map(|m| m.value).reduce(f64::min);
        for score in outcomes.iter_mut().map(|outcome| &mut outcome.scores[at]) {
            score.gap_db = score.measured.zip(bound).map(|(measured, bound)| measured.value - bound);
        }
    }
    Ok(Point { position: Vec::new(), samples, outcomes, failure: None })
}
