//! Bayesian recovery of one sample at a time on the host, for any matrix.
//!
//! Rows of X are Gaussian with variances of their own, so X integrates out and every explanation of Y
//! has a marginal likelihood, its *evidence*. Sparse Bayesian learning raises that over the variances.
//! The search behind `auto` raises it over supports, and then averages over those that come close.

mod dictionary;
mod nonnegative;
mod prior;
mod relevance;
mod ridge;
mod sampler;
mod search;
mod support;
mod tableau;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use faer::Mat;
use num_complex::Complex64;

pub(crate) use relevance::{FIRST_NOISE, LEAST_NOISE, PRUNE, Tuning};

use crate::Result;
use crate::problem::{Dimensions, Problem};
use crate::tensor::Matrix;
use crate::tensor::dense::Scalar;
use dictionary::{Dictionary, Sample};
use relevance::Relevance;

/// What is known of a sample beside Y.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Hints<'a> {
    /// Rows in the order of another method's belief in them.
    pub ranking: &'a [usize],
    pub nonnegative: bool,
    /// σ². It only decides whether a sample that looks like noise is noise.
    pub noise: Option<f64>,
}

/// One sample's posterior.
#[derive(Debug, Clone)]
pub(crate) struct Explanation {
    /// The mean, `[M, P, N]`.
    pub signal: Vec<f32>,
    pub probability: Vec<f32>,
    /// σ².
    pub noise: f64,
    /// The expected squared error of the mean.
    pub error: f64,
    /// False if the support outgrew what the search can afford.
    pub complete: bool,
}

/// Sparse Bayesian learning at one depth.
#[derive(Debug, Clone)]
pub(crate) struct Learned {
    /// The posterior mean, `[M, P, N]`.
    pub signal: Vec<f32>,
    /// σ².
    pub noise: f64,
    pub steps: u32,
}

/// A matrix made ready for samples that are laid out `[M, P, L]`.
pub(crate) trait Explainer: Send + Sync {
    /// `None` if a factorisation fails.
    fn explain(&self, measurements: &[f32], hints: Hints) -> Option<Explanation>;

    /// σ² under the support with the best evidence.
    fn noise(&self, measurements: &[f32]) -> Option<f64>;

    /// Sparse Bayesian learning with a tuning for each step, at each of the ascending `depths`.
    fn learn(
        &self,
        measurements: &[f32],
        noise: Option<f64>,
        steps: &[Tuning],
        depths: &[usize],
        tolerance: Option<f32>,
    ) -> Vec<Learned>;
}

/// The most active rows that [`Explainer::explain`] can afford among `rows`.
pub(crate) fn most_rows(rows: usize) -> usize {
    search::most_rows(rows)
}

/// A real matrix takes the parts of complex data as further columns. For a real X, complex
/// measurements are real ones of twice the length.
pub(crate) fn explainer(matrix: &Matrix, dimensions: Dimensions, real_signal: bool) -> Arc<dyn Explainer> {
    fn of<T: Scalar>(matrix: Mat<T>, dimensions: Dimensions) -> Arc<dyn Explainer> {
        Arc::new(Prepared { dictionary: Dictionary::new(matrix), dimensions })
    }
    let (length, size) = (matrix.rows(), matrix.columns());
    let stacked = |i: usize, n| if i < length { matrix.get(i, n).re } else { matrix.get(i - length, n).im };
    match (real_signal, matrix.is_complex()) {
        (true, _) => of(Mat::from_fn(dimensions.parts * length, size, stacked), dimensions),
        (false, true) => of(matrix.to_mat(), dimensions),
        (false, false) => of(Mat::from_fn(length, size, stacked), dimensions),
    }
}

/// The explainer of sample `t`, which is `shared` if all have one matrix.
pub(crate) fn explainer_for(
    problem: &Problem,
    t: usize,
    shared: Option<&Arc<dyn Explainer>>,
    real_signal: bool,
) -> Result<Arc<dyn Explainer>> {
    match shared {
        Some(shared) => Ok(shared.clone()),
        None => Ok(explainer(problem.operator().explicit(t, 0)?, problem.dimensions(), real_signal)),
    }
}

struct Prepared<T> {
    dictionary: Dictionary<T>,
    dimensions: Dimensions,
}

/// A row less likely than this is given as exactly zero.
const UNLIKELY: f64 = 1e-3;

impl<T: Scalar> Prepared<T> {
    fn sample(&self, values: &[f32]) -> Sample<'_, T> {
        let length = self.dictionary.length();
        let entry = |i: usize, m: usize| {
            let part = |part: usize| f64::from(values[(m * T::PARTS + part) * length + i]);
            T::narrowed(Complex64::new(part(0), part(T::PARTS - 1)))
        };
        Sample::new(&self.dictionary, Mat::from_fn(length, values.len() / (length * T::PARTS), entry))
    }

    /// The variance of an entry of the problem over that of an entry here.
    fn split(&self) -> f64 {
        (self.dimensions.parts / T::PARTS) as f64
    }

    /// X as `[M, P, N]`, from some rows and their values in each of a sample's columns.
    fn signal(&self, sample: &Sample<T>, rows: &[usize], value: impl Fn(usize, usize) -> T) -> Vec<f32> {
        let Dimensions { devices, columns, parts, .. } = self.dimensions;
        let mut signal = vec![0.0; columns * parts * devices];
        for (m, lines) in signal.chunks_exact_mut(columns * parts * devices / sample.columns()).enumerate() {
            for (at, &row) in rows.iter().enumerate() {
                let value = value(at, m).widened();
                lines[(T::PARTS - 1) * devices + row] = value.im as f32;
                lines[row] = value.re as f32;
            }
        }
        signal
    }
}

impl<T: Scalar> Explainer for Prepared<T> {
    fn explain(&self, measurements: &[f32], hints: Hints) -> Option<Explanation> {
        let (sample, noise) = (self.sample(measurements), hints.noise.map(|noise| noise / self.split()));
        let (average, complete) = search::explain(&sample, &Hints { noise, ..hints })?;
        let rows: Vec<usize> =
            (0..self.dictionary.size()).filter(|&row| average.probability[row] > UNLIKELY).collect();
        let signal = self.signal(&sample, &rows, |at, m| average.mean[(m, rows[at])]);
        signal.iter().all(|value| value.is_finite()).then(|| Explanation {
            probability: average.probability.iter().map(|&chance| chance as f32).collect(),
            noise: average.noise * self.split(),
            error: average.error,
            signal,
            complete,
        })
    }

    fn noise(&self, measurements: &[f32]) -> Option<f64> {
        search::noise(&self.sample(measurements)).map(|noise| noise * self.split())
    }

    fn learn(
        &self,
        measurements: &[f32],
        noise: Option<f64>,
        steps: &[Tuning],
        depths: &[usize],
        tolerance: Option<f32>,
    ) -> Vec<Learned> {
        let sample = self.sample(measurements);
        let mut relevance = Relevance::new(&sample, noise.map(|noise| noise / self.split()));
        let (mut done, mut running, mut sound) = (0, sample.energy > 0.0, true);
        let at_depth = |&depth: &usize| {
            while running && done < depth {
                let change = relevance.step(steps[done]);
                sound = change.is_some();
                running = change
                    .is_some_and(|change| tolerance.is_none_or(|least| change >= f64::from(least).powi(2)));
                done += 1;
            }
            let (rows, mean) = &relevance.mean;
            let signal =
                self.signal(&sample, rows, |at, m| if sound { mean[(at, m)] } else { f64::NAN.into() });
            Learned { signal, noise: relevance.noise * self.split(), steps: done as u32 }
        };
        depths.iter().map(at_depth).collect()
    }
}
