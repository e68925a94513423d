//! Following the channel's statistics snapshot by snapshot, in constant memory: Section VI.

use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use num_complex::Complex64;

use super::fbs::{Fbs, MAX_SNR_DB};
use super::petrels::{Filter, Petrels};
use super::svt::Svt;
use crate::method::Solver;
use crate::parameter::Schedule;
use crate::problem::antenna::{Belief, Geometry, Sketch, Sketched, Snapshot};
use crate::problem::{Estimate, Problem, Solution, System};
use crate::tensor::Signals;
use crate::{Error, Result};

/// The latest T snapshots. A new one takes the column of the oldest, and columns not yet filled
/// are zero, where they change no solution.
struct Window {
    geometry: Arc<Geometry>,
    system: Arc<System>,
    measurements: Signals,
    sketches: Vec<Sketch>,
    noise_vars: Vec<f64>,
    seen: usize,
}

impl Window {
    fn length(&self) -> usize {
        self.system.dimensions.columns
    }

    /// Returns the column that the snapshot went to.
    fn push(&mut self, snapshot: Snapshot) -> usize {
        let column = self.seen % self.length();
        self.seen += 1;
        for (row, &value) in snapshot.measurements.iter().enumerate() {
            self.measurements.set(0, row, column, value);
        }
        self.sketches.resize(self.length(), snapshot.sketch.clone());
        self.sketches[column] = snapshot.sketch;
        self.noise_vars[column] = snapshot.noise_var;
        column
    }

    /// The mean noise variance counts the empty columns as noise-free, so σ√T follows the filling.
    fn problem(&self, device: &Device) -> Result<Problem> {
        let operator = Sketched::new(&self.geometry, self.sketches.clone())?.into_operator();
        let noise_var = self.noise_vars.iter().sum::<f64>() / self.length() as f64;
        let noise_var = Some(vec![noise_var as f32]);
        Ok(Problem::new(&self.system, operator, self.measurements.clone(), noise_var, device))
    }

    /// The standard deviation of the noise in the filled columns, with the floor of [`Fbs`].
    fn noise(&self, max_snr_db: f64) -> f64 {
        let power = self.measurements.energy(0) / self.measurements.rows() as f64;
        let total = self.noise_vars.iter().sum::<f64>().max(power * 10f64.powf(-max_snr_db / 10.0));
        (total / self.filled() as f64).sqrt()
    }

    fn filled(&self) -> usize {
        self.seen.min(self.length())
    }
}

enum Update<'a> {
    /// A few iterations at each snapshot, from the last W.
    Warm { fbs: &'a Fbs, schedule: Box<Schedule>, iterations: usize, signal: Tensor<4> },
    /// PETRELS, and its discount.
    Recursive(Filter, f64),
    /// The whole solver from zero, whenever an estimate is asked for.
    Afresh,
}

/// A solver that is fed one snapshot at a time.
pub(crate) struct Tracker<'a> {
    solver: &'a Solver,
    device: &'a Device,
    window: Window,
    update: Update<'a>,
    /// What the snapshots are divided by, so that single precision holds them in any units. It is
    /// set by the first that is not zero.
    scale: Option<f64>,
}

impl<'a> Tracker<'a> {
    /// `system` gives the window. With `warm` iterations for each snapshot, FBS starts from its
    /// last estimate and PETRELS runs on. Other methods, and all without it, start each window anew.
    pub fn new(
        solver: &'a Solver,
        geometry: &Arc<Geometry>,
        system: &Arc<System>,
        warm: Option<usize>,
        device: &'a Device,
    ) -> Result<Self> {
        let (dimensions, schedule) = (system.dimensions, solver.schedule());
        let update = match (warm, solver.iteration::<Fbs>(), solver.iteration::<Petrels>()) {
            (Some(iterations), Some(fbs), _) => Update::Warm {
                signal: Tensor::zeros(dimensions.signal(1), device),
                fbs,
                schedule: Box::new(schedule),
                iterations,
            },
            (Some(_), _, Some(petrels)) => Update::Recursive(
                petrels.filter(geometry.antennas())?,
                Petrels::discount(&schedule.layer(0), dimensions.columns),
            ),
            _ => Update::Afresh,
        };
        let window = Window {
            geometry: geometry.clone(),
            system: system.clone(),
            measurements: Signals::zeros(dimensions.measurements(1)),
            sketches: Vec::new(),
            noise_vars: vec![0.0; dimensions.columns],
            seen: 0,
        };
        Ok(Self { solver, device, window, update, scale: None })
    }

    /// Whether the work is done as the snapshots arrive.
    pub fn is_online(&self) -> bool {
        !matches!(self.update, Update::Afresh)
    }

    pub fn push(&mut self, mut snapshot: Snapshot) -> Result<()> {
        let largest = snapshot.measurements.iter().map(Complex64::l1_norm).fold(0.0, f64::max);
        self.scale = self.scale.or(Some(largest).filter(|largest| largest.is_normal()));
        // Leading snapshots of zeros carry no information, and their noise has no unit yet.
        let gain = self.scale.map_or(0.0, f64::recip);
        snapshot.measurements.iter_mut().for_each(|value| *value *= gain);
        snapshot.noise_var = snapshot.noise_var * gain * gain;

        if let Update::Recursive(filter, discount) = &mut self.update {
            Petrels::require_selection(snapshot.sketch.matrix().is_none())?;
            self.window.seen += 1;
            let updated = filter.update(snapshot.sketch.antennas(), &snapshot.measurements, *discount);
            return updated.map_err(|_| self.divergence());
        }
        let column = self.window.push(snapshot);
        if let Update::Warm { fbs, schedule, iterations, signal } = &mut self.update {
            let start = signal.clone().slice_fill([0..1, column..column + 1], 0.0);
            *signal = fbs.refine(&self.window.problem(self.device)?, start, schedule, *iterations)?;
        }
        Ok(())
    }

    fn divergence(&self) -> Error {
        Error::diverged(format!(
            "{} diverged within the first {} snapshots; choose a smaller step or another method",
            self.solver.name, self.window.seen
        ))
    }

    /// The estimate after the latest snapshot, in the units of the snapshots. A profile is that of
    /// Proposition 1, sᵢ = σ‖Wᵢ‖ / (m√T).
    pub fn belief(&self) -> Result<Belief> {
        let power = self.scale.unwrap_or(0.0).powi(2);
        if let Update::Recursive(filter, _) = &self.update {
            return Ok(Belief::Covariance(filter.covariance()).scaled(power));
        }
        let problem = self.window.problem(self.device)?;
        let solution = match &self.update {
            Update::Warm { signal, .. } => Solution::new(Estimate::new(signal.clone()), &problem, None),
            _ => self.solver.solve(&problem)?,
        };
        if solution.diverged[0] {
            return Err(self.divergence());
        }
        let cap = self.solver.iteration::<Fbs>().map_or(MAX_SNR_DB, |fbs| fbs.max_snr_db);
        let (noise, filled) = (self.window.noise(cap), self.window.filled());
        let operator = Sketched::of(&problem)?;
        let is_blind =
            self.solver.iteration::<Svt>().is_some() || self.solver.iteration::<Petrels>().is_some();
        let belief = if is_blind {
            Belief::of_channels(&solution, 0, operator).scaled(1.0 / filled as f64)
        } else {
            let weight = noise / (operator.outputs() as f64 * (filled as f64).sqrt());
            Belief::of_rows(&solution, 0).scaled(weight)
        };
        Ok(belief.scaled(power))
    }
}
