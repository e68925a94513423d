//! Grid search over the constants of any solver.
//!
//! A coarse lattice is widened while its best point lies on an edge, and then refined around that
//! point. Points that score alike are told apart on harder copies of the validation samples.

use std::collections::BTreeMap;

use indicatif::ProgressBar;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Job, stress};
use crate::error::ensure;
use crate::model::{Grid, GridPoint};
use crate::parameter::Parameter;
use crate::problem::Batch;
use crate::problem::metric::{self, Tally};
use crate::progress::Progress;
use crate::{Error, Result, settings};

/// The `[search]` table.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    /// Validation samples, rounded up to whole chunks.
    pub samples: usize,
    /// Points on each axis of the coarse lattice: by default 9, 5, 4 or 3 as the axes number 1, 2, 3 or more.
    points: Option<usize>,
    /// How often the lattice may grow.
    widenings: usize,
    /// How often the spacing is halved.
    refinements: u32,
    /// Scores this close to the best count as ties.
    tie_db: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self { samples: 128, points: None, widenings: 6, refinements: 3, tie_db: 0.05 }
    }
}

impl Settings {
    pub fn resolve(table: &Value) -> Result<Self> {
        let settings: Self = settings::parse(table, "search")?;
        ensure!(settings.samples > 0, "search.samples must be at least 1");
        ensure!(
            settings.points.is_none_or(|points| (2..=100).contains(&points)),
            "search.points must lie between 2 and 100"
        );
        ensure!(
            settings.refinements <= 16 && settings.widenings <= 100,
            "search.refinements is at most 16, and search.widenings 100"
        );
        ensure!(settings.tie_db >= 0.0, "search.tie_db must be at least 0");
        Ok(settings)
    }
}

/// A point, in units of the finest spacing.
type Position = Vec<i64>;

/// Scores a position on the plain samples (`false`) or on the harder ones, in dB; `None` is divergence.
type Objective<'a> = &'a (dyn Fn(&Position, bool) -> Result<Option<f64>> + Sync);

struct Lattice<'a> {
    settings: &'a Settings,
    objective: Objective<'a>,
    /// Each point's plain score and, once measured, its stressed one. Divergence scores infinity.
    scores: BTreeMap<Position, (f64, Option<f64>)>,
    bar: ProgressBar,
}

/// Every combination of one value from each list.
fn combinations(axes: impl Iterator<Item = Vec<i64>>) -> Vec<Position> {
    axes.fold(vec![Vec::new()], |points, axis| {
        points
            .iter()
            .flat_map(|point| axis.iter().map(move |value| [&point[..], &[*value]].concat()))
            .collect()
    })
}

impl Lattice<'_> {
    fn measure(&self, points: &[Position], stressed: bool) -> Result<Vec<f64>> {
        self.bar.inc_length(points.len() as u64);
        let (objective, bar) = (self.objective, &self.bar);
        points
            .par_iter()
            .map(|point| {
                objective(point, stressed).inspect(|_| bar.inc(1)).map(|score| score.unwrap_or(f64::INFINITY))
            })
            .collect()
    }

    /// Scores the new points, and returns the best of all so far.
    fn visit(&mut self, mut points: Vec<Position>) -> Result<Position> {
        points.retain(|point| !self.scores.contains_key(point));
        let scores = self.measure(&points, false)?;
        self.scores.extend(points.into_iter().zip(scores.into_iter().map(|score| (score, None))));

        let limit =
            self.scores.values().map(|scores| scores.0).fold(f64::INFINITY, f64::min) + self.settings.tie_db;
        let tied: Vec<Position> =
            self.scores.iter().filter(|(_, s)| s.0 <= limit).map(|(point, _)| point.clone()).collect();
        if tied.len() > 1 && limit.is_finite() {
            let open: Vec<Position> =
                tied.iter().filter(|point| self.scores[*point].1.is_none()).cloned().collect();
            for (point, stressed) in open.iter().zip(self.measure(&open, true)?) {
                self.scores.entry(point.clone()).and_modify(|scores| scores.1 = Some(stressed));
            }
        }
        // Among exact ties, the point nearest their centre has the most room on every side.
        let distance = |point: &Position| -> i64 {
            tied.iter().flat_map(|other| other.iter().zip(point).map(|(a, b)| (a - b).pow(2))).sum()
        };
        let order = |a: &&Position, b: &&Position| {
            let ((plain_a, hard_a), (plain_b, hard_b)) = (self.scores[*a], self.scores[*b]);
            let hard = hard_a.unwrap_or(0.0).total_cmp(&hard_b.unwrap_or(0.0));
            hard.then(plain_a.total_cmp(&plain_b)).then_with(|| distance(a).cmp(&distance(b)))
        };
        Ok(tied.iter().min_by(order).cloned().unwrap_or_default())
    }

    fn search(&mut self, axes: usize, points: usize) -> Result<Position> {
        let coarse = 1i64 << self.settings.refinements;
        let mut ranges = vec![(0, (points as i64 - 1) * coarse); axes];
        let lattice = |ranges: &[(i64, i64)]| {
            combinations(ranges.iter().map(|&(low, high)| (low..=high).step_by(coarse as usize).collect()))
        };
        let mut best = self.visit(lattice(&ranges))?;
        for _ in 0..self.settings.widenings {
            for ((low, high), &at) in ranges.iter_mut().zip(&best) {
                *low -= coarse * i64::from(at == *low);
                *high += coarse * i64::from(at == *high);
            }
            let next = self.visit(lattice(&ranges))?;
            let gain = |(a, b): (f64, f64)| a - b > self.settings.tie_db / 5.0;
            let (old, new) = (self.scores[&best], self.scores[&next]);
            let gained = gain((old.0, new.0)) || old.1.zip(new.1).is_some_and(gain);
            best = next;
            // A score that only creeps towards a limit is not followed any further.
            if !gained {
                break;
            }
        }
        for halvings in 1..=self.settings.refinements {
            let spacing = coarse >> halvings;
            let mut around = combinations(best.iter().map(|&at| vec![at - spacing, at, at + spacing]));
            if axes > 3 {
                around.retain(|point| point.iter().zip(&best).filter(|(a, b)| a != b).count() == 1);
            }
            best = self.visit(around)?;
        }
        Ok(best)
    }
}

/// Returns the raw values of all the solver's parameters at the chosen point, and the whole grid.
pub(super) fn run(
    job: &Job,
    settings: &Settings,
    validation: &[Batch],
    progress: Progress,
) -> Result<(Vec<f64>, Grid)> {
    let solver = job.solver;
    let searched: Vec<&Parameter> = solver.parameters.iter().filter(|p| p.search.is_some()).collect();
    let points = settings.points.unwrap_or([9, 5, 4, 3][searched.len().min(4) - 1]);
    let coarse = 1i64 << settings.refinements;
    let raw_at = |position: &Position| -> Vec<f64> {
        let mut steps = position.iter();
        let raw = |p: &Parameter| match p.search {
            Some((low, high)) => {
                let share = *steps.next().unwrap_or(&0) as f64 / (coarse * (points as i64 - 1)) as f64;
                p.domain.raw(low) + share * (p.domain.raw(high) - p.domain.raw(low))
            }
            None => p.initial_raw(),
        };
        solver.parameters.iter().map(raw).collect()
    };

    let plain: Vec<&Batch> =
        validation.iter().take(settings.samples.div_ceil(job.scenario.system().chunk())).collect();
    let harder = stress::harder_copies(&plain, job.seed);
    let metric = job.scenario.objective();
    let objective = |position: &Position, stressed: bool| {
        let raw = raw_at(position);
        if solver
            .parameters
            .iter()
            .zip(&raw)
            .any(|(p, &raw)| p.search.is_some() && p.domain.value(raw) > p.limit)
        {
            return Ok(None);
        }
        let mut candidate = solver.clone();
        candidate.network = solver.uniform_network(&raw, solver.layers());
        let sets: Vec<Vec<&Batch>> = if stressed {
            harder.iter().map(|set| set.iter().collect()).collect()
        } else {
            vec![plain.clone()]
        };
        let mut total = 0.0;
        for set in &sets {
            let mut tally = Tally::default();
            for batch in set {
                let solution = candidate.solve(&batch.problem)?;
                if solution.diverged.contains(&true) {
                    return Ok(None);
                }
                tally.add(&metric.tally(batch, &solution));
            }
            total += metric::decibels(tally.ratio().unwrap_or(1.0)) / sets.len() as f64;
        }
        Ok(Some(total).filter(|total| total.is_finite()))
    };

    let bar = progress.bar(&format!("tuning {}", solver.name), 0);
    let mut lattice = Lattice { settings, objective: &objective, scores: BTreeMap::new(), bar };
    let best = lattice.search(searched.len(), points)?;
    if !lattice.scores[&best].0.is_finite() {
        return Err(Error::diverged(format!("{} diverged at every point of the search", solver.name)));
    }
    let scale = job.scenario.system().units.scale;
    let point = |(position, &(plain, stressed)): (&Position, &(f64, Option<f64>))| {
        let values = solver.parameters.iter().zip(raw_at(position)).filter(|(p, _)| p.search.is_some());
        GridPoint {
            values: values
                .map(|(p, raw)| p.domain.value(raw) * if p.signal_units { scale } else { 1.0 })
                .collect(),
            coarse: position.iter().all(|at| at % coarse == 0),
            score_db: Some(plain).filter(|score| score.is_finite()),
            stressed_db: stressed.filter(|score| score.is_finite() && !harder.is_empty()),
        }
    };
    let grid = Grid {
        names: searched.iter().map(|p| p.name.to_owned()).collect(),
        objective: metric.label.to_owned(),
        points: lattice.scores.iter().map(point).collect(),
        chosen: lattice.scores.keys().position(|position| *position == best).unwrap_or(0),
    };
    Ok((raw_at(&best), grid))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn search(objective: Objective, axes: usize) -> Position {
        let settings = Settings::default();
        let bar = ProgressBar::hidden();
        Lattice { settings: &settings, objective, scores: BTreeMap::new(), bar }.search(axes, 4).unwrap()
    }

    #[test]
    fn finds_a_minimum_outside_the_first_lattice_and_between_its_points() {
        let bowl = |p: &Position, _| Ok(Some(((p[0] - 45).pow(2) + (p[1] + 19).pow(2)) as f64));
        assert_eq!(search(&bowl, 2), [45, -19]);
    }

    #[test]
    fn ties_go_to_the_robust_point_and_never_to_a_worse_or_divergent_one() {
        let plateau = |p: &Position, stressed| {
            Ok(match (p[0], stressed) {
                (..0, _) => None,
                (at, true) => Some(-at as f64),
                (at, false) => Some(if at <= 13 { 0.0 } else { 1.0 }),
            })
        };
        assert_eq!(search(&plateau, 1), [13]);
    }
}
