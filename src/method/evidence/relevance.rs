//! MacKay's updates of sparse Bayesian learning, on one sample.

use faer::Mat;

use super::dictionary::Sample;
use crate::tensor::dense::{self, Scalar};

/// The noise starts at this share of the power of Y, and stays above the second.
pub(crate) const FIRST_NOISE: f64 = 0.1;
pub(crate) const LEAST_NOISE: f64 = 1e-10;
/// A row leaves for good once its variance is below this share of the noise's, or of the mean
/// variance that would explain Y if that is less.
pub(crate) const PRUNE: f64 = 1e-3;

/// How far a step departs from MacKay's, which has 1 throughout.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tuning {
    pub exponent: f64,
    pub sparsity: f64,
    pub ridge: f64,
    pub learns_noise: bool,
}

impl Tuning {
    pub const PLAIN: Self = Self { exponent: 1.0, sparsity: 1.0, ridge: 1.0, learns_noise: true };
}

pub(super) struct Relevance<'a, T> {
    sample: &'a Sample<'a, T>,
    /// The rows that remain, and their variances γ.
    pub rows: Vec<usize>,
    pub variances: Vec<f64>,
    /// σ².
    pub noise: f64,
    /// The rows before the last step, and their posterior means.
    pub mean: (Vec<usize>, Mat<T>),
}

impl<'a, T: Scalar> Relevance<'a, T> {
    /// `noise` is a first σ², if one is known.
    pub fn new(sample: &'a Sample<'a, T>, noise: Option<f64>) -> Self {
        let dictionary = sample.dictionary;
        let rows: Vec<usize> = (0..dictionary.size()).filter(|&n| dictionary.energies[n] > 0.0).collect();
        let power = sample.noise(sample.energy);
        Self {
            variances: vec![Self::even_variance(sample); rows.len()],
            noise: noise.unwrap_or(FIRST_NOISE * power).max(LEAST_NOISE * power),
            mean: (Vec::new(), Mat::zeros(0, sample.columns())),
            rows,
            sample,
        }
    }

    fn even_variance(sample: &Sample<T>) -> f64 {
        sample.energy / (sample.columns() * sample.dictionary.size()) as f64
    }

    /// The posterior mean, and the share of each row's prior variance that the data removes. It
    /// goes through the smaller of two equivalent systems.
    fn posterior(&self, noise: f64) -> Option<(Mat<T>, Vec<f64>)> {
        let (sample, count) = (self.sample, self.rows.len());
        let deviations: Vec<f64> = self.variances.iter().map(|variance| (variance / noise).sqrt()).collect();
        let scale_rows = |mut a: Mat<T>| {
            for column in 0..a.ncols() {
                a.col_as_slice_mut(column).iter_mut().zip(&deviations).for_each(|(v, &d)| *v = v.times(d));
            }
            a
        };
        let (mean, shares) = if count > sample.dictionary.length() {
            let mut scaled = sample.dictionary.columns(&self.rows);
            for (column, &deviation) in deviations.iter().enumerate() {
                scaled.col_as_slice_mut(column).iter_mut().for_each(|v| *v = v.times(deviation));
            }
            let whitening =
                dense::invert_lower(&dense::cholesky(dense::outer_lower(scaled.as_ref()), |_| 1.0)?);
            let [pilots, measured] =
                [&scaled, &sample.measured].map(|a| dense::product(whitening.as_ref(), a.as_ref()));
            let shares = (0..count).map(|n| dense::energy(pilots.col_as_slice(n))).collect();
            (dense::adjoint_product(pilots.as_ref(), measured.as_ref()), shares)
        } else {
            let gram = sample.dictionary.gram(&self.rows);
            let scaled = Mat::from_fn(count, count, |i, j| gram[(i, j)].times(deviations[i] * deviations[j]));
            let inverse = dense::invert_lower(&dense::cholesky(scaled, |_| 1.0)?);
            let half = dense::product(inverse.as_ref(), scale_rows(sample.matched_rows(&self.rows)).as_ref());
            let shares = (0..count).map(|n| 1.0 - dense::energy(inverse.col_as_slice(n))).collect();
            (dense::adjoint_product(inverse.as_ref(), half.as_ref()), shares)
        };
        Some((scale_rows(mean), shares))
    }

    /// Finds the posterior, and then new variances. Returns the squared change of the mean over its
    /// energy, or `None` if the factorisation fails.
    pub fn step(&mut self, tuning: Tuning) -> Option<f64> {
        let (sample, columns) = (self.sample, self.sample.columns() as f64);
        let (mean, shares) = self.posterior(self.noise * tuning.ridge)?;
        let energies = dense::row_energies(&mean);
        if tuning.learns_noise {
            let freedom = (sample.dictionary.length() as f64 - shares.iter().sum::<f64>()).max(1e-2);
            let noise = sample.residual_energy(&self.rows, mean.as_ref()) / (columns * freedom);
            self.noise = noise.max(LEAST_NOISE * sample.noise(sample.energy));
        }
        let floor = PRUNE * self.noise.min(Self::even_variance(sample));
        let update = |at: usize| {
            let variance = self.variances[at];
            let ratio = energies[at] / (columns * variance * shares[at].max(1e-30) * tuning.sparsity);
            (
                self.rows[at],
                variance * if tuning.exponent == 1.0 { ratio } else { ratio.powf(tuning.exponent) },
            )
        };
        let (rows, variances) =
            (0..self.rows.len()).map(update).filter(|&(_, variance)| variance > floor).unzip();
        self.variances = variances;

        let (earlier_rows, earlier) =
            std::mem::replace(&mut self.mean, (std::mem::replace(&mut self.rows, rows), mean));
        let mut change = earlier;
        let mut places = earlier_rows.iter().enumerate();
        for (at, row) in self.mean.0.iter().enumerate() {
            let Some((place, _)) = places.find(|(_, known)| *known == row) else {
                return Some(1.0);
            };
            (0..change.ncols()).for_each(|m| change[(place, m)] -= self.mean.1[(at, m)]);
        }
        Some(change.squared_norm_l2() / energies.iter().sum::<f64>().max(f64::MIN_POSITIVE))
    }

    /// The rows that remain, strongest first.
    pub fn ranking(&self) -> Vec<usize> {
        let mut order: Vec<usize> = (0..self.rows.len()).collect();
        order.sort_by(|&a, &b| self.variances[b].total_cmp(&self.variances[a]));
        order.into_iter().map(|at| self.rows[at]).collect()
    }
}
