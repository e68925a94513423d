//! What a method returns: on the device while it runs, and on the host once it is done.

use burn::tensor::Tensor;

use super::Problem;
use super::divergence::Energies;
use crate::tensor::{Signals, host, sample_energy, total};

/// A method's estimate of X, with what it believes about each device's activity.
#[derive(Debug, Clone)]
pub struct Estimate {
    pub(crate) signal: Tensor<4>,
    /// `[T, 1, 1, N]`; the row norms stand in when a method gives none.
    pub(crate) score: Option<Tensor<4>>,
    pub(crate) is_probability: bool,
    /// ‖Y − S X̂‖², `[T, 1, 1, 1]`, from a method that has it at hand.
    pub(crate) misfit: Option<Tensor<4>>,
    /// The same for the method's guess before it saw Y, unless that is zero.
    pub(crate) blind: Option<Tensor<4>>,
    /// The noise variance that the method found or assumed, `[T, 1, 1, 1]`.
    pub(crate) noise_var: Option<Tensor<4>>,
    /// Above 0 for each sample that has converged, from a method that can tell better than its last step.
    pub(crate) settled: Option<Tensor<4>>,
    /// The largest energy of a row of Sᴴ (Y − S X̂), from a method that has it at hand.
    pub(crate) peak: Option<Tensor<4>>,
    /// The energy of the change that the last step made to X̂, from a method that has it at hand.
    pub(crate) change: Option<Tensor<4>>,
}

impl Estimate {
    /// X̂, `[T, M, P, N]`. Activity is judged by the norm of each row.
    pub fn new(signal: Tensor<4>) -> Self {
        Self {
            signal,
            score: None,
            is_probability: false,
            misfit: None,
            blind: None,
            noise_var: None,
            settled: None,
            peak: None,
            change: None,
        }
    }

    /// Judges activity by a probability per device, `[T, 1, 1, N]`.
    #[must_use]
    pub fn with_probability(self, probability: Tensor<4>) -> Self {
        Self { score: Some(probability), is_probability: true, ..self }
    }

    /// Judges activity by a non-negative score per device, `[T, 1, 1, N]`.
    #[must_use]
    pub fn with_score(self, score: Tensor<4>) -> Self {
        Self { score: Some(score), is_probability: false, ..self }
    }

    /// Reports the noise variance E|z|² that the method found or assumed, `[T, 1, 1, 1]`.
    #[must_use]
    pub fn with_noise_var(self, noise_var: Tensor<4>) -> Self {
        Self { noise_var: Some(noise_var), ..self }
    }

    /// X̂, `[T, M, P, N]`.
    pub fn signal(&self) -> Tensor<4> {
        self.signal.clone()
    }

    /// The probability that each device is active, `[T, 1, 1, N]`, from a method that knows.
    pub fn probability(&self) -> Option<Tensor<4>> {
        self.score.clone().filter(|_| self.is_probability)
    }

    /// The noise variance that the method found or assumed, `[T, 1, 1, 1]`.
    pub fn noise_var(&self) -> Option<Tensor<4>> {
        self.noise_var.clone()
    }

    /// Spares the product that finding ‖Y − S X̂‖² would take.
    pub(crate) fn with_misfit(self, misfit: Tensor<4>) -> Self {
        Self { misfit: Some(misfit), ..self }
    }
}

/// An estimate on the host, with its activity decisions.
#[derive(Debug, Clone)]
pub(crate) struct Solution {
    pub signal: Signals,
    /// `[T, N]`.
    pub score: Vec<f32>,
    pub is_probability: bool,
    /// `[T, N]`.
    pub active: Vec<bool>,
    /// Samples whose estimate blew up. It is replaced by zero, so it counts as wholly wrong.
    pub diverged: Vec<bool>,
    /// ‖Y − S X̂‖² and ‖Y‖² of each sample.
    pub misfits: Vec<f32>,
    pub measured: Vec<f32>,
    /// As the estimate has them.
    pub noise_vars: Option<Vec<f32>>,
    pub settled: Option<Vec<bool>>,
    pub changes: Option<Vec<f32>>,
    /// The iterations that each sample took.
    pub iterations: Vec<u32>,
}

impl Solution {
    /// Devices are active above `threshold`; its default is 0, or 0.5 for a probability.
    pub fn new(estimate: Estimate, problem: &Problem, threshold: Option<f32>) -> Self {
        let misfit = || sample_energy(problem.residual(estimate.signal.clone()));
        let mut misfits = host(estimate.misfit.unwrap_or_else(misfit));
        let mut signal = Signals::from_tensor(estimate.signal);
        let (given, blind) = (estimate.score.map(host), estimate.blind.map(host));
        // With unit-norm columns, a single wrong symbol of order one leaves a residual of order one.
        let least = f32::from(problem.system.alphabet.is_some());
        let rows = signal.rows();
        let mut score = Vec::with_capacity(signal.samples() * rows);
        let mut diverged = Vec::new();
        let measured = host(sample_energy(problem.measurements()));
        for (t, &measured) in measured.iter().enumerate() {
            let energies = signal.row_energies(t);
            let sizes = Energies {
                estimate: total(&energies),
                residual: misfits[t].into(),
                measured: measured.into(),
                blind: blind.as_ref().map_or(measured.max(least), |blind| blind[t]).into(),
            };
            let own = given.as_ref().map(|scores| &scores[t * rows..][..rows]);
            let sound = !sizes.diverged() && own.is_none_or(|scores| scores.iter().all(|s| s.is_finite()));
            match own {
                _ if !sound => {
                    signal.sample_mut(t).fill(0.0);
                    score.resize((t + 1) * rows, 0.0);
                    misfits[t] = measured;
                }
                Some(scores) => score.extend(scores),
                None => score.extend(energies.iter().map(|energy| energy.sqrt())),
            }
            diverged.push(!sound);
        }
        let threshold = threshold.unwrap_or(if estimate.is_probability { 0.5 } else { 0.0 });
        Self {
            active: score.iter().map(|&score| score > threshold).collect(),
            iterations: vec![0; signal.samples()],
            is_probability: estimate.is_probability,
            noise_vars: estimate.noise_var.map(host),
            settled: estimate.settled.map(|flags| host(flags).into_iter().map(|flag| flag > 0.0).collect()),
            changes: estimate.change.map(host),
            signal,
            score,
            diverged,
            misfits,
            measured,
        }
    }

    /// Takes each entry to its nearest symbol. A device is then active if it has one that is not zero.
    pub fn round_to(&mut self, alphabet: &super::Alphabet) {
        let [samples, columns, _, rows] = self.signal.dims;
        for (t, row) in (0..samples * rows).map(|at| (at / rows, at % rows)) {
            self.active[t * rows + row] = false;
            for column in 0..columns {
                let symbol = alphabet.symbols[alphabet.nearest(self.signal.get(t, row, column))];
                self.signal.set(t, row, column, symbol);
                self.active[t * rows + row] |= symbol.norm_sqr() > 0.0;
            }
        }
    }

    /// Sets these rows to zero, and inactive, in every sample.
    pub fn clear_rows(&mut self, rows: &[usize]) {
        let size = self.signal.rows();
        for &row in rows {
            self.signal.values[row..].iter_mut().step_by(size).for_each(|value| *value = 0.0);
            self.score[row..].iter_mut().step_by(size).for_each(|score| *score = 0.0);
            self.active[row..].iter_mut().step_by(size).for_each(|active| *active = false);
        }
    }

    /// The decisions of one sample.
    pub fn active(&self, t: usize) -> &[bool] {
        &self.active[t * self.signal.rows()..][..self.signal.rows()]
    }
}
