//! Γ and the error of the channel estimates.

use std::sync::Arc;

use crate::problem::antenna::{Belief, Sketched, TrueCovariance, eigenbasis};
use crate::problem::metric::{Builtin, Metric, Ratio, Unit};
use crate::problem::{Batch, Solution};
use crate::tensor::Signals;

/// The truth of a batch beyond its W.
pub(super) struct Detail {
    /// h(t), `[samples, T, 2, M]`.
    pub channels: Signals,
    /// The covariance in force at each sample's last snapshot.
    pub references: Vec<Arc<TrueCovariance>>,
}

impl Detail {
    pub fn of(batch: &Batch) -> Option<(&Self, &Sketched)> {
        let detail = batch.truth.detail.as_ref()?.downcast_ref()?;
        Some((detail, Sketched::of(&batch.problem).ok()?))
    }
}

pub(super) const GAMMA: &dyn Metric = &Builtin {
    key: "gamma",
    label: "Γ",
    unit: Unit::Share,
    score: |batch, solution, t| (gamma(batch, solution, t).unwrap_or(0.0), 1.0),
};

/// ν = 1 − Γ, which the grid search minimises.
pub(super) const POWER_LOSS: &dyn Metric = &Builtin {
    key: "power_loss",
    label: "1 − Γ",
    unit: Unit::Decibel,
    score: |batch, solution, t| (1.0 - GAMMA.of(batch, solution, t).0, 1.0),
};

/// Σ‖ĥ − h‖² / Σ‖h‖², at all M antennas.
pub(super) const CHANNEL_NMSE: &dyn Metric = &Builtin {
    key: "nmse",
    label: "Channel NMSE",
    unit: Unit::Decibel,
    score: |batch, solution, t| channel_error(batch, solution, t).unwrap_or_default(),
};

/// An estimate that diverged has none.
fn gamma(batch: &Batch, solution: &Solution, t: usize) -> Option<f64> {
    let (detail, operator) = Detail::of(batch).filter(|_| !solution.diverged[t])?;
    let rows = solution.signal.rows();
    // A method that scores no direction is judged by its channel estimates.
    let belief = if solution.score[t * rows..][..rows].iter().all(|&score| score == 0.0) {
        Belief::of_channels(solution, t, operator)
    } else {
        Belief::of_rows(solution, t)
    };
    let (_, basis) = eigenbasis(&belief.covariance(&operator.geometry)).ok()?;
    Some(detail.references[t].gamma(&basis))
}

fn channel_error(batch: &Batch, solution: &Solution, t: usize) -> Option<Ratio> {
    let (detail, operator) = Detail::of(batch)?;
    let estimate = operator.channels(&solution.signal, t);
    let column = |j: usize| -> f64 {
        let entries = estimate.col_as_slice(j).iter().enumerate();
        entries.map(|(i, h)| (h - detail.channels.get(t, i, j)).norm_sqr()).sum()
    };
    Some(((0..estimate.ncols()).map(column).sum(), detail.channels.energy(t)))
}
