//! What tracking measured. It is stored as `track.json`.

use serde::Serialize;
use serde_json::Value;

use super::Plan;
use super::follow::Trial;
use crate::experiment::SweepAxis;
use crate::method::Solver;
use crate::problem::metric::{Measured, Ratio, Tally, Unit};

/// A tracker has recovered from a change once Γ is above this.
pub(crate) const RECOVERED: f64 = 0.8;

#[derive(Debug, Serialize)]
pub(crate) struct Tracked {
    pub format_version: u64,
    pub proxfold_version: &'static str,
    pub title: String,
    pub config: Value,
    pub axes: Vec<SweepAxis>,
    pub runs: Vec<Run>,
    /// The array files that were written.
    pub files: Vec<String>,
}

/// One method at one point of the sweep.
#[derive(Debug, Serialize)]
pub(crate) struct Run {
    /// The subfolder of its arrays; empty if it is the only run.
    pub name: String,
    pub method: String,
    pub label: String,
    pub position: Vec<usize>,
    /// The position in words.
    pub place: String,
    pub window: usize,
    pub snapshots: usize,
    pub estimates: usize,
    pub trials: usize,
    /// Absent for a method that does all its work when an estimate is due.
    pub seconds_per_snapshot: Option<f64>,
    pub seconds_per_estimate: f64,
    /// The mean of Γ over full windows without a change, if the truth is known.
    pub steady_gamma: Option<Measured>,
    pub recovery: Option<Recovery>,
    /// Snapshots so far, and the mean of Γ over the trials.
    pub gamma: Vec<(usize, Measured)>,
    #[serde(skip)]
    pub history: History,
}

/// The snapshots from a change to the first estimate with Γ above [`RECOVERED`].
#[derive(Debug, Serialize)]
pub(crate) struct Recovery {
    /// Over all trials.
    pub changes: usize,
    /// How many of them the tracker did not recover from.
    pub missed: usize,
    /// Of the others.
    pub mean: Option<f64>,
    pub longest: Option<usize>,
}

/// Some of the power profiles of the first trial, for figures.
#[derive(Debug, Default)]
pub(crate) struct History {
    pub angles_deg: Vec<[f64; 2]>,
    pub grid: [usize; 2],
    /// Snapshots so far, and the profile.
    pub profiles: Vec<(usize, Vec<f64>)>,
}

impl History {
    /// Of a grid with two axes, only the latest profile can be drawn.
    pub(super) fn keep(&mut self, seen: usize, profile: Option<Vec<f64>>) {
        if self.grid[1] > 1 {
            self.profiles.clear();
        }
        self.profiles.extend(profile.map(|profile| (seen, profile)));
    }
}

/// One trial has no spread to give an interval.
fn mean(ratios: impl ExactSizeIterator<Item = Ratio>) -> Option<Measured> {
    let (mut tally, is_alone) = (Tally::default(), ratios.len() == 1);
    ratios.for_each(|ratio| tally.push(ratio));
    let measured = tally.measure(Unit::Share)?;
    let value = measured.value;
    Some(if is_alone || value == 0.0 { Measured { value, low: value, high: value } } else { measured })
}

impl Run {
    pub(super) fn of(plan: &Plan, solver: &Solver, mut trials: Vec<Trial>) -> Self {
        let seconds = |part: usize, count: usize| {
            trials.iter().map(|trial| trial.seconds[part]).sum::<f64>() / (trials.len() * count) as f64
        };
        let point = |(at, &(seen, _)): (usize, &(usize, f64))| {
            Some((seen, mean(trials.iter().map(|trial| (trial.gamma[at].1, 1.0)))?))
        };
        let recoveries = || trials.iter().flat_map(|trial| &trial.recoveries);
        let (changes, delays) = (recoveries().count(), recoveries().flatten().copied());
        let recovered = delays.clone().count();
        Self {
            name: String::new(),
            method: solver.name.clone(),
            label: solver.label.clone(),
            position: Vec::new(),
            place: String::new(),
            window: plan.window(),
            snapshots: plan.length,
            estimates: plan.estimates(),
            trials: trials.len(),
            seconds_per_snapshot: trials[0].is_online.then(|| seconds(0, plan.length)),
            seconds_per_estimate: seconds(1, plan.estimates()),
            steady_gamma: mean(trials.iter().map(|trial| trial.steady)),
            recovery: (changes > 0).then(|| Recovery {
                changes,
                missed: changes - recovered,
                mean: (recovered > 0).then(|| delays.clone().sum::<usize>() as f64 / recovered as f64),
                longest: delays.max(),
            }),
            gamma: trials[0].gamma.iter().enumerate().filter_map(point).collect(),
            history: trials.swap_remove(0).history,
        }
    }
}
