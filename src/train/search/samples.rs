//! Scoring a point of the search on validation samples, so that no single sample decides.

use std::collections::BTreeMap;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;

use super::lattice::{Objective, Position};
use crate::Result;
use crate::method::Solver;
use crate::problem::metric::{self, Metric, Ratio, Tally, Unit};
use crate::problem::{Batch, Estimate, Solution};

/// The handicap of a point that diverges on a sample which other points solve.
const DIVERGENCE_DB: f64 = 3.0;

/// A sample is hopeless if its least error over all points is this many times that of the samples
/// at the quantile `ORDINARY`.
const HOPELESS: f64 = 10.0;
const ORDINARY: f64 = 0.95;

/// The solver at a point, unless that passes a limit.
pub(super) type Candidate<'a> = &'a (dyn Fn(&Position) -> Option<Solver> + Sync);

/// The share of the metric of each sample that has been solved so far, and whether it diverged.
type Outcomes = Vec<(Ratio, bool)>;

pub(super) struct Samples<'a> {
    batches: Vec<Batch>,
    harder: &'a [Vec<Batch>],
    metric: &'a dyn Metric,
    candidate: Candidate<'a>,
    /// The leading samples that were drawn at random. Any others were picked for being hard.
    typical: usize,
    /// How many samples each typical one stands for.
    multiple: f64,
    /// Below 1 for the hopeless samples.
    weights: Vec<f64>,
    /// Each sample's share of the metric under the all-zero estimate.
    zero: Vec<Ratio>,
    outcomes: Mutex<BTreeMap<Position, Outcomes>>,
}

impl<'a> Samples<'a> {
    pub fn new(
        batches: &[Batch],
        harder: &'a [Vec<Batch>],
        metric: &'a dyn Metric,
        candidate: Candidate<'a>,
    ) -> Self {
        let weights = vec![1.0; batches.iter().map(|batch| batch.problem.samples()).sum()];
        let of_zero = |batch: &Batch| {
            let zero = Solution::new(Estimate::new(batch.problem.zeros()), &batch.problem, None);
            (0..batch.problem.samples()).map(|t| metric.of(batch, &zero, t)).collect::<Vec<_>>()
        };
        let (batches, typical) = (batches.to_vec(), weights.len());
        Self {
            zero: batches.iter().flat_map(of_zero).collect(),
            batches,
            harder,
            metric,
            candidate,
            typical,
            multiple: 1.0,
            weights,
            outcomes: Mutex::default(),
        }
    }

    /// These samples standing in for a `population`, but for its `hard` members, which stand for themselves.
    pub fn with_hard(&self, hard: Vec<Batch>, population: usize) -> Self {
        let all = Self::new(&[self.batches.clone(), hard].concat(), self.harder, self.metric, self.candidate);
        let others = population - (all.len() - self.typical);
        Self { typical: self.typical, multiple: others as f64 / self.typical as f64, ..all }
    }

    /// What the all-zero estimate scores.
    pub fn score_of_zero(&self) -> f64 {
        Tally::of(&self.zero).decibels().unwrap_or(0.0)
    }

    pub fn len(&self) -> usize {
        self.weights.len()
    }

    /// How much a sample counts.
    fn count(&self, at: usize) -> f64 {
        self.weights[at] * if at < self.typical { self.multiple } else { 1.0 }
    }

    /// Solves batch after batch, until the errors alone would put the score on all samples above `limit`. The
    /// first batch is always solved.
    fn outcomes(&self, position: &Position, limit: f64) -> Result<Option<Outcomes>> {
        let Some(solver) = (self.candidate)(position) else {
            return Ok(None);
        };
        let known = || self.outcomes.lock().unwrap_or_else(PoisonError::into_inner);
        let mut outcomes = known().get(position).cloned().unwrap_or_default();
        let total: f64 = self.zero.iter().enumerate().map(|(at, (_, total))| self.count(at) * total).sum();
        let (mut done, mut errors) = (0, 0.0);
        for batch in &self.batches {
            let samples = batch.problem.samples();
            if outcomes.len() == done {
                let solution = solver.solve(&batch.problem)?;
                outcomes.extend(
                    (0..samples).map(|t| (self.metric.of(batch, &solution, t), solution.diverged[t])),
                );
            }
            errors += (done..done + samples).map(|at| self.count(at) * outcomes[at].0.0).sum::<f64>();
            done += samples;
            if metric::decibels(errors / total) > limit {
                break;
            }
        }
        let seen = outcomes[..done].to_vec();
        known().insert(position.clone(), outcomes);
        Ok(Some(seen))
    }

    /// Lowers the weight of the rare samples that no point so far can solve, such as a corrupt one.
    /// Their errors would outweigh all others, and say nothing of which point is better. Returns
    /// whether there were any.
    pub fn discount_hopeless(&mut self) -> Result<bool> {
        if !self.weigh() {
            return Ok(false);
        }
        // A point that was given up early may yet solve them.
        let points: Vec<Position> =
            self.outcomes.get_mut().unwrap_or_else(PoisonError::into_inner).keys().cloned().collect();
        points.par_iter().try_for_each(|point| self.outcomes(point, f64::INFINITY).map(drop))?;
        Ok(self.weigh())
    }

    fn weigh(&mut self) -> bool {
        let outcomes = self.outcomes.get_mut().unwrap_or_else(PoisonError::into_inner);
        let least = |at: usize| {
            let sound = outcomes
                .values()
                .filter_map(|samples| samples.get(at).copied())
                .filter(|(_, diverged)| !diverged);
            sound.map(|((error, _), _)| error).fold(f64::INFINITY, f64::min)
        };
        let least: Vec<f64> = (0..self.weights.len()).map(least).collect();
        let mut sorted = least[..self.typical].to_vec();
        sorted.sort_by(f64::total_cmp);
        let ordinary = sorted[(ORDINARY * (sorted.len() - 1) as f64) as usize];
        if !ordinary.is_finite() {
            return false;
        }
        let limit = if self.metric.unit() == Unit::Decibel && ordinary > 0.0 {
            HOPELESS * ordinary
        } else {
            f64::MAX
        };
        self.weights =
            least.iter().map(|&error| if error > limit { ordinary / error } else { 1.0 }).collect();
        self.weights.iter().any(|&weight| weight < 1.0)
    }
}

impl Objective for Samples<'_> {
    fn plain(&self, position: &Position, limit: f64) -> Result<(Option<f64>, usize)> {
        let Some(outcomes) = self.outcomes(position, limit)? else {
            return Ok((None, self.len()));
        };
        let (mut tally, mut diverged) = (Tally::default(), 0);
        for (at, &((error, total), lost)) in outcomes.iter().enumerate() {
            tally.push((self.count(at) * error, self.count(at) * total));
            diverged += usize::from(lost && self.weights[at] == 1.0);
        }
        let score =
            metric::decibels(tally.ratio().unwrap_or(1.0)) + if diverged > 0 { DIVERGENCE_DB } else { 0.0 };
        Ok((Some(score).filter(|score| score.is_finite() && 2 * diverged <= outcomes.len()), outcomes.len()))
    }

    fn stressed(&self, position: &Position) -> Result<Option<f64>> {
        let Some(solver) = (self.candidate)(position) else {
            return Ok(None);
        };
        let mut total = 0.0;
        for set in self.harder {
            let mut tally = Tally::default();
            for batch in set {
                let solution = solver.solve(&batch.problem)?;
                tally.add(&self.metric.tally(batch, &solution));
            }
            total += metric::decibels(tally.ratio().unwrap_or(1.0)) / self.harder.len() as f64;
        }
        Ok(Some(total).filter(|total| total.is_finite()))
    }
}
