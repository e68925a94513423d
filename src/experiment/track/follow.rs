//! One pass of one method over one stream.

use std::sync::Arc;
use std::time::Instant;

use burn::tensor::Device;

use super::output::Output;
use super::{History, Plan, RECOVERED};
use crate::Result;
use crate::error::ensure;
use crate::io::Array;
use crate::method::subspace::Tracker;
use crate::method::{Fit, Solver};
use crate::observer::Task;
use crate::problem::antenna::{Belief, Geometry, TrueCovariance, eigenbasis};
use crate::problem::metric::Ratio;
use crate::tensor::linalg::Mat;

/// Curves and heat maps keep at most about this many estimates, however long the stream.
const MOST_KEPT: usize = 400;

#[derive(Default)]
pub(super) struct Trial {
    /// Snapshots so far, and Γ, at the estimates that are kept.
    pub gamma: Vec<(usize, f64)>,
    /// The sum and count of Γ over full windows without a change.
    pub steady: Ratio,
    /// For each change within the stream, the snapshots until Γ was back, if it ever was.
    pub recoveries: Vec<Option<usize>>,
    /// Seconds spent taking in snapshots, and making estimates of them.
    pub seconds: [f64; 2],
    pub is_online: bool,
    pub history: History,
}

/// The subspace of a belief.
enum Subspace {
    Eigen { covariance: Mat, values: Vec<f64>, basis: Mat },
    Strongest { points: Vec<usize>, basis: Mat },
}

/// The first columns of a matrix.
fn columns(matrix: &Mat, count: usize) -> Result<Array> {
    let entries = (0..matrix.nrows() * count).map(|at| matrix[(at / count, at % count)]);
    Array::new([matrix.nrows(), count], entries.collect::<Vec<_>>())
}

impl Subspace {
    fn of(belief: &Belief, geometry: &Geometry, plan: &Plan) -> Result<Self> {
        if let (Belief::Profile(power), true) = (belief, plan.settings.simplified) {
            let (points, basis) = Belief::strongest(power, geometry, plan.rank);
            return Ok(Self::Strongest { points, basis });
        }
        let covariance = belief.covariance(geometry);
        ensure!(
            (0..covariance.nrows()).all(|i| covariance[(i, i)].is_finite()),
            "the covariance is too large for double precision; scale the snapshots down"
        );
        let (values, basis) = eigenbasis(&covariance)?;
        Ok(Self::Eigen { covariance, values, basis })
    }

    fn basis(&self) -> &Mat {
        let (Self::Eigen { basis, .. } | Self::Strongest { basis, .. }) = self;
        basis
    }

    fn arrays(&self, rank: usize) -> Result<Vec<(&'static str, Array)>> {
        let mut arrays = vec![("subspace", columns(self.basis(), rank)?)];
        match self {
            Self::Eigen { covariance, values, .. } => arrays.extend([
                ("covariance", columns(covariance, values.len())?),
                ("eigenvalues", Array::new([values.len()], values.clone())?),
            ]),
            Self::Strongest { points, .. } => {
                let index = |at: usize| points.get(at).map_or(-1.0, |&point| point as f64);
                arrays.push(("dominant", Array::new([rank], (0..rank).map(index).collect::<Vec<_>>())?));
            }
        }
        Ok(arrays)
    }
}

impl Trial {
    /// Scores the basis after `seen` snapshots against the covariance that then holds.
    fn score(
        &mut self,
        truth: &[(usize, Arc<TrueCovariance>)],
        seen: usize,
        window: usize,
        basis: &Mat,
    ) -> Option<f64> {
        let epoch = truth.partition_point(|(first, _)| *first < seen).checked_sub(1)?;
        let (age, gamma) = (seen - truth[epoch].0, truth[epoch].1.gamma(basis));
        if age >= window {
            self.steady = (self.steady.0 + gamma, self.steady.1 + 1.0);
        }
        self.recoveries.resize(epoch, None);
        if let Some(recovery) = self.recoveries.last_mut().filter(|_| gamma > RECOVERED) {
            recovery.get_or_insert(age);
        }
        Some(gamma)
    }
}

pub(super) fn follow(
    plan: &Plan,
    solver: &Solver,
    index: usize,
    device: &Device,
    mut output: Option<&mut Output>,
    task: &Task,
) -> Result<Trial> {
    let stream = plan.source.stream(index)?;
    let geometry = &stream.geometry;
    // Trained layers expect to start from zero.
    let is_warm = !plan.settings.restart && solver.fit != Fit::Train;
    let warm = is_warm.then_some(plan.settings.iterations);
    let mut tracker = Tracker::new(solver, geometry, &plan.system, warm, device)?;
    let mut trial = Trial {
        is_online: tracker.is_online(),
        history: History { angles_deg: geometry.angles_deg(), grid: geometry.grid, profiles: Vec::new() },
        ..Trial::default()
    };
    let stride = plan.estimates().div_ceil(MOST_KEPT);
    for (seen, snapshot) in (1usize..).zip(stream.snapshots) {
        let (snapshot, start) = (snapshot?, Instant::now());
        tracker.push(snapshot)?;
        trial.seconds[0] += start.elapsed().as_secs_f64();
        task.advance(1);
        task.check()?;
        if !seen.is_multiple_of(plan.every) && seen < plan.length {
            continue;
        }
        let start = Instant::now();
        let belief = tracker.belief()?;
        let subspace = Subspace::of(&belief, geometry, plan)?;
        trial.seconds[1] += start.elapsed().as_secs_f64();

        let gamma = trial.score(&stream.truth, seen, plan.window(), subspace.basis());
        let power = match belief {
            Belief::Profile(power) => Some(power),
            Belief::Covariance(_) => None,
        };
        if let Some(output) = &mut output {
            let mut row = vec![("window_end", Array::scalar(seen as f64))];
            row.extend(gamma.map(|gamma| ("gamma", Array::scalar(gamma))));
            if let Some(power) = &power {
                row.push(("power", Array::new([power.len()], power.clone())?));
            }
            row.extend(subspace.arrays(plan.rank)?);
            output.push(row)?;
        }
        if (seen / plan.every).is_multiple_of(stride) || seen == plan.length {
            trial.gamma.extend(gamma.map(|gamma| (seen, gamma)));
            trial.history.keep(seen, power.filter(|_| index == 0));
        }
    }
    if let Some(output) = output {
        let angles = &trial.history.angles_deg;
        output.set("angles_deg", Array::new([angles.len(), 2], angles.concat())?);
    }
    Ok(trial)
}
