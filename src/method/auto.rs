//! The default solver: VAMP where that is plainly right, and otherwise the search by evidence.

use std::any::Any;
use std::sync::{Arc, OnceLock};

use rayon::prelude::*;

use super::evidence::{self, Explainer, Explanation, Hints};
use super::iteration::Algorithm;
use super::registry::Body;
use super::vamp::{self, Adaptive};
use super::{Fit, Method, NamedMatrix, Run, Setup, constraints};
use crate::Result;
use crate::error::ensure;
use crate::kernel::unrolled::energy;
use crate::parameter::{Parameter, Schedule};
use crate::problem::{Dimensions, Estimate, Problem, coherence};
use crate::tensor::{Matrix, Signals, host, row_energy, sample_energy, tensor};

/// Up to this correlation of two columns VAMP's word can be taken, and above the second it is not worth running.
const TRUSTED: f64 = 0.5;
const HOPELESS: f64 = 0.9;

/// An operator of up to this many entries is filled in, so that the search can run on it.
const MOST_SEARCHED: usize = 1 << 22;

pub(super) fn methods() -> Vec<Method> {
    let summary = "For each sample, the answer with the best evidence; the default of `solve`";
    let construct = Arc::new(|setup: &mut Setup| Ok(Body::Iteration(Arc::new(Auto::new(setup)?))));
    vec![
        Method::new("auto", summary, Fit::None, 30, construct)
            .with_default("label", "Auto")
            .self_checking()
            .scale_free(),
    ]
}

/// Its layers, parameters and keys are those of its VAMP.
struct Auto {
    vamp: Adaptive,
    nonnegative: bool,
    /// The coherence of a shared matrix, and its explainer.
    coherence: OnceLock<Option<f64>>,
    shared: OnceLock<Option<Arc<dyn Explainer>>>,
}

/// What VAMP made of one sample.
struct Opinion<'a> {
    signal: &'a [f32],
    probability: &'a [f32],
    settled: bool,
    /// The largest energy of a row of Sᴴ R, over the mean energy of a row of the residual R.
    peak: f64,
    dimensions: Dimensions,
}

impl Opinion<'_> {
    fn active(&self) -> f64 {
        self.probability.iter().copied().map(f64::from).sum()
    }

    /// Whether the columns of X are far more correlated than white ones would be. VAMP profits from
    /// that, and the search does not.
    fn is_coloured(&self) -> bool {
        let lines: Vec<&[f32]> = self.signal.chunks(self.dimensions.devices).collect();
        let rows: Vec<usize> =
            (0..self.probability.len()).filter(|&row| self.probability[row] > 0.5).collect();
        // Rows count alike, so that a few strong ones do not pass for a correlation.
        let units: Vec<Vec<f32>> =
            rows.iter().take(64).map(|&row| lines.iter().map(|line| line[row]).collect()).collect();
        let (columns, parts) = (self.dimensions.columns, self.dimensions.parts);
        let likeness = |a: &[f32], b: &[f32]| {
            let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
            let turned: f32 = a
                .chunks(parts)
                .zip(b.chunks(parts))
                .map(|(a, b)| a[0] * b[parts - 1] - a[parts - 1] * b[0])
                .sum();
            f64::from((dot(a, b).powi(2) + turned * turned) / (dot(a, a) * dot(b, b)).max(f32::MIN_POSITIVE))
        };
        let pairs: Vec<f64> = (0..units.len())
            .flat_map(|i| (0..i).map(move |j| (i, j)))
            .map(|(i, j)| likeness(&units[i], &units[j]))
            .collect();
        pairs.len() >= 3 && pairs.iter().sum::<f64>() > 1.6 * pairs.len() as f64 / columns as f64
    }

    /// Whether it has settled on few rows, is sure of them, and leaves nothing but noise.
    fn is_plain(&self) -> bool {
        let Dimensions { pilot_length, devices, columns, parts } = self.dimensions;
        let doubt: f64 = self.probability.iter().map(|&p| f64::from(p * (1.0 - p))).sum();
        let reach = 1.0 + (2.0 * ((devices as f64).ln() + 5.0) / (columns * parts) as f64).sqrt();
        let active = self.active();
        self.settled
            && (0.9..0.5 * pilot_length as f64).contains(&active)
            && self.peak < reach * reach
            && (doubt < 0.025 * active || (doubt < 0.15 * active && self.is_coloured()))
    }

    /// Takes a share of this estimate into an explanation that it is close to. Their errors are
    /// partly independent, so the mean of two good ones is better than either. An explanation that leaves
    /// much of the `power` of Y to the noise is less sure than it believes.
    fn blend_into(&self, found: &mut Explanation, power: f64) {
        let distance: f64 =
            self.signal.iter().zip(&found.signal).map(|(a, b)| f64::from(a - b).powi(2)).sum();
        if distance < found.error * if found.noise > 0.1 * power { 4.0 } else { 1.0 } {
            let share = if self.is_coloured() { 0.8 } else { 0.5 };
            for (own, other) in [(&mut found.signal, self.signal), (&mut found.probability, self.probability)]
            {
                own.iter_mut().zip(other).for_each(|(own, other)| *own += share * (other - *own));
            }
        }
    }

    /// The rows that it believes in most.
    fn ranking(&self) -> Vec<usize> {
        let rows = self.probability.len();
        let energy = |row: usize| self.signal[row..].iter().step_by(rows).map(|value| value * value).sum();
        let mut ranked: Vec<(f32, usize)> =
            (0..rows).map(|row| (energy(row), row)).filter(|(energy, _)| *energy > 0.0).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        let count = self.dimensions.pilot_length.max(self.active() as usize);
        ranked.into_iter().take(count).map(|(_, row)| row).collect()
    }
}

impl Auto {
    fn new(setup: &mut Setup) -> Result<Self> {
        let nonnegative = constraints::nonnegative(setup)?;
        let Dimensions { pilot_length, devices, .. } = setup.dimensions();
        if nonnegative || pilot_length.saturating_mul(devices) <= MOST_SEARCHED {
            setup.require_explicit()?;
        }
        ensure!(
            !nonnegative || setup.system.matrices_per_sample <= 1,
            "nonnegative needs one matrix S for all columns of a sample here; `fista-gs` and `admm` do not"
        );
        Ok(Self {
            vamp: Adaptive::new(setup)?.with_peaks(),
            nonnegative,
            coherence: OnceLock::new(),
            shared: OnceLock::new(),
        })
    }

    /// The explanation that replaces VAMP's estimate of sample `t`, if one does.
    fn reconsider(
        &self,
        problem: &Problem,
        t: usize,
        y: &[f32],
        noise: Option<f64>,
        opinion: &Opinion,
    ) -> Result<Option<Explanation>> {
        let (dimensions, known) = (problem.dimensions(), self.coherence.get().copied().flatten());
        let own = || problem.operator().explicit(t, 0).map(coherence);
        let coherence = if self.nonnegative { 1.0 } else { known.map_or_else(own, Ok)? };
        let trusted = coherence <= TRUSTED;
        let too_many = opinion.active() > evidence::most_rows(dimensions.devices) as f64;
        if trusted
            && (opinion.is_plain()
                || (too_many && opinion.settled && opinion.active() < 0.8 * dimensions.pilot_length as f64))
        {
            return Ok(None);
        }
        let prepare = |matrix: &Arc<Matrix>| evidence::explainer(matrix, dimensions, self.nonnegative);
        let shared = self.shared.get_or_init(|| problem.system.matrix.as_ref().map(prepare));
        let explainer = evidence::explainer_for(problem, t, shared.as_ref(), self.nonnegative)?;
        let mut found =
            explainer.explain(y, Hints { ranking: &opinion.ranking(), nonnegative: self.nonnegative, noise });
        if self.nonnegative && found.is_none() {
            return Err(crate::Error::failure("the non-negative search failed on a sample; try `fista-gs`"));
        }
        if trusted && opinion.settled {
            found = found.filter(|found| found.complete);
        }
        if coherence <= vamp::COHERENCE && opinion.settled {
            let power = f64::from(energy(y)) / (dimensions.pilot_length * dimensions.columns) as f64;
            found.iter_mut().for_each(|found| opinion.blend_into(found, power));
        }
        Ok(found)
    }

    fn refine(&self, problem: &Problem, first: Estimate, run: &Run) -> Result<Estimate> {
        let (dimensions, samples, device) = (problem.dimensions(), problem.samples(), problem.device());
        let (misfit, peak) = first.misfit.clone().zip(first.peak.clone()).unwrap_or_else(|| {
            let residual = problem.residual(first.signal.clone());
            (sample_energy(residual.clone()), row_energy(problem.operator().adjoint(residual)).max_dim(3))
        });
        let peaks = peak / (misfit.clone() + sample_energy(problem.measurements()) * 1e-9 + 1e-30);
        let (peaks, y, noise) = (host(peaks), problem.host_measurements(), problem.host_noise_var());
        let or_zero =
            |values: Option<_>, each: usize| values.map_or_else(|| vec![0.0; samples * each], host::<4>);
        let (mut signal, rows) = (Signals::from_tensor(first.signal.clone()), dimensions.devices);
        let mut probability = or_zero(first.score.clone(), rows);
        let (mut noise_var, mut settled) =
            (or_zero(first.noise_var.clone(), 1), or_zero(first.settled.clone(), 1));
        let reconsider = |t: usize| {
            run.watcher.check()?;
            let opinion = Opinion {
                signal: signal.sample(t),
                probability: &probability[t * rows..][..rows],
                settled: settled[t] > 0.0,
                peak: f64::from(peaks[t]) * dimensions.pilot_length as f64,
                dimensions,
            };
            self.reconsider(problem, t, y.sample(t), noise.as_ref().map(|all| all[t].into()), &opinion)
        };
        let found: Vec<Option<Explanation>> =
            (0..samples).into_par_iter().map(reconsider).collect::<Result<_>>()?;
        if found.iter().all(Option::is_none) {
            return Ok(first.with_misfit(misfit));
        }
        for (t, found) in found.into_iter().enumerate().filter_map(|(t, found)| Some((t, found?))) {
            signal.sample_mut(t).copy_from_slice(&found.signal);
            probability[t * rows..][..rows].copy_from_slice(&found.probability);
            (noise_var[t], settled[t]) = (found.noise as f32, found.complete.into());
        }
        let per_sample = |values| tensor(values, [samples, 1, 1, 1], &device);
        let estimate = Estimate::new(signal.to_tensor(&device))
            .with_probability(tensor(probability, [samples, 1, 1, rows], &device))
            .with_noise_var(per_sample(noise_var));
        Ok(Estimate { settled: Some(per_sample(settled)), ..estimate })
    }
}

impl Algorithm for Auto {
    /// The earlier depths show VAMP's progress, and the last the answer.
    fn run(
        &self,
        problem: &Problem,
        schedule: &Schedule,
        run: &Run,
        visit: &mut dyn FnMut(Estimate),
    ) -> Result<Vec<u32>> {
        if problem.system.matrices_per_sample > 1 || !problem.system.is_explicit() {
            return self.vamp.run(problem, schedule, run, visit);
        }
        let coherence = self.coherence.get_or_init(|| problem.system.matrix.as_deref().map(coherence));
        let mut latest = None;
        let mut pass_on = |estimate| latest.replace(estimate).into_iter().for_each(&mut *visit);
        let iterations = if coherence.is_some_and(|coherence| coherence > HOPELESS) {
            run.depths.iter().for_each(|_| pass_on(Estimate::new(problem.zeros())));
            vec![schedule.layers() as u32; problem.samples()]
        } else {
            self.vamp.run(problem, schedule, run, &mut pass_on)?
        };
        latest.map(|first| self.refine(problem, first, run)).transpose()?.into_iter().for_each(visit);
        Ok(iterations)
    }

    fn declared(&self) -> Vec<Parameter> {
        self.vamp.declared()
    }

    fn derived(&self) -> Vec<NamedMatrix> {
        Vec::new()
    }

    fn prediction(&self, _: &Problem, _: &Schedule) -> Option<Vec<f64>> {
        None
    }

    fn as_any(&self) -> &dyn Any {
        self
    }
}
