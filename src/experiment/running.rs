//! One solver's scores and times, as they add up over the test samples.

use rayon::prelude::*;

use super::{Outcome, Score, timing};
use crate::Result;
use crate::method::{Fit, Solver};
use crate::model::Record;
use crate::problem::metric::{self, Metric, Ratio, Tally, Unit};
use crate::problem::{Batch, DetectionCurve, Solution};
use crate::tensor::Runtime;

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

/// Sums over samples.
#[derive(Default)]
struct Counts {
    /// For each depth, a tally for each metric.
    tallies: Vec<Vec<Tally>>,
    /// For each metric in dB, the terms of its last tally, to pair with another solver's.
    terms: Vec<Vec<Ratio>>,
    iterations: f64,
    diverged: usize,
    curve: DetectionCurve,
}

impl Counts {
    fn add(&mut self, other: Self) {
        self.tallies.resize(other.tallies.len(), vec![Tally::default(); other.terms.len()]);
        for (sum, tally) in self.tallies.iter_mut().flatten().zip(other.tallies.iter().flatten()) {
            sum.add(tally);
        }
        self.terms.resize(other.terms.len(), Vec::new());
        self.terms.iter_mut().zip(other.terms).for_each(|(all, more)| all.extend(more));
        self.iterations += other.iterations;
        self.diverged += other.diverged;
        self.curve.add(other.curve);
    }
}

pub(super) struct Running {
    pub contender: Contender,
    /// The depths below the last at which the solver is scored too.
    earlier: Vec<usize>,
    counts: Counts,
    /// Seconds, and the samples solved in them.
    timed: (f64, usize),
    setup_seconds: Option<f64>,
    /// The seconds per sample at each of the earlier depths.
    earlier_seconds: Vec<f64>,
    predicted: Vec<f64>,
}

impl Running {
    pub fn new(contender: Contender, by_layer: bool) -> Self {
        let layers = contender.solver.layers();
        let marks = if by_layer && !contender.solver.is_oracle() { layers.min(MOST_DEPTHS) } else { 1 };
        let earlier = (1..marks).map(|mark| mark * layers / marks).collect();
        let (counts, timed, setup_seconds, earlier_seconds, predicted) = Default::default();
        Self { contender, earlier, counts, timed, setup_seconds, earlier_seconds, predicted }
    }

    /// The tally of each metric at the full depth.
    pub fn last(&self) -> &[Tally] {
        self.counts.tallies.last().map_or(&[], Vec::as_slice)
    }

    pub fn terms(&self, metric: usize) -> &[Ratio] {
        self.counts.terms.get(metric).map_or(&[], Vec::as_slice)
    }

    pub fn set_up(&mut self, single: &Batch, runtime: &Runtime, measures: bool) -> Result<()> {
        timing::set_up(&self.contender.solver, single, runtime, measures)
            .map(|found| self.setup_seconds = found)
    }

    /// Solves and scores a wave of batches. Tracing slows a solver, so a traced one is timed on a
    /// separate pass over the first wave.
    pub fn advance(&mut self, batches: &[Batch], metrics: &[&dyn Metric], with_curve: bool) -> Result<()> {
        let (solver, first) = (&self.contender.solver, self.timed.1 == 0);
        let mut solutions = Vec::new();
        if first || self.earlier.is_empty() {
            let seconds;
            (solutions, seconds) = match self.earlier.is_empty() {
                true => timing::timed(solver, batches)?,
                false => (Vec::new(), timing::steady(solver, batches)?),
            };
            self.timed.0 += seconds;
            self.timed.1 += batches.iter().map(|batch| batch.problem.samples()).sum::<usize>();
        }
        if first && !self.earlier.is_empty() {
            self.predicted = solver.prediction(&batches[0].problem).unwrap_or_default();
            self.earlier_seconds =
                timing::by_depth(solver, batches, &self.earlier, self.timed.0 / self.timed.1 as f64)?;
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
            let mut terms: Vec<_> = metrics.iter().map(|metric| metric.terms(batch, solution)).collect();
            tallies.push(terms.iter().map(|terms| Tally::of(terms)).collect());
            let unpaired = terms.iter_mut().zip(metrics).filter(|(_, metric)| metric.unit() != Unit::Decibel);
            unpaired.for_each(|(terms, _)| terms.clear());
            Ok(Counts {
                tallies,
                terms,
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

    /// Makes one term of all its samples.
    pub fn pool(&mut self) {
        self.counts.tallies.iter_mut().flatten().for_each(|tally| *tally = tally.pooled());
        self.counts.terms.iter_mut().for_each(|terms| *terms = vec![Tally::of(terms).total()]);
    }

    /// Adds the same method under another seed, after `done` repeats. The parameters stay those of the first.
    pub fn add_repeat(&mut self, mut other: Self, done: usize) {
        other.pool();
        let own = &mut self.contender;
        let mean = |(mean, next): (f64, f64)| mean + (next - mean) / (done + 1) as f64;
        own.fit_seconds = own.fit_seconds.zip(other.contender.fit_seconds).map(mean);
        let failed = other.contender.failure.map(|why| format!("in repeat {}: {why}", done + 1));
        own.failure = own.failure.take().or(failed);
        if own.failure.is_none() {
            self.counts.add(other.counts);
            self.timed = (self.timed.0 + other.timed.0, self.timed.1 + other.timed.1);
        }
    }

    pub fn outcome(&self, metrics: &[&dyn Metric], samples: usize, scale: f64) -> Outcome {
        let Contender { solver, record, fit_seconds, failure } = &self.contender;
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
                gap_margin_db: None,
                by_layer: by_layer.collect(),
            }
        };
        let mut parameters = solver.values(scale);
        if solver.fit != Fit::Train {
            parameters.iter_mut().for_each(|(_, values)| values.truncate(1));
        }
        let seconds = (self.timed.1 > 0).then(|| self.timed.0 / self.timed.1 as f64);
        let earlier = self.earlier.iter().copied().zip(self.earlier_seconds.iter().copied());
        let last = seconds.filter(|_| !self.earlier.is_empty()).map(|seconds| (solver.layers(), seconds));
        Outcome {
            scores: metrics.iter().enumerate().map(score).collect(),
            is_oracle: solver.is_oracle(),
            is_mismatched: solver.is_mismatched,
            fit: solver.fit,
            layers: solver.layers(),
            iterations: self.counts.iterations / samples as f64,
            diverged: self.counts.diverged,
            seconds_per_sample: seconds,
            seconds_by_layer: earlier.chain(last).collect(),
            setup_seconds: self.setup_seconds,
            predicted: self
                .predicted
                .iter()
                .copied()
                .map(metric::decibels)
                .take_while(|value| value.is_finite())
                .collect(),
            detection_curve: self.counts.curve.points(),
            name: solver.name.clone(),
            label: solver.label.clone(),
            fit_seconds: *fit_seconds,
            parameters,
            record: record.clone(),
            failure: failure.clone(),
        }
    }
}
