//! Expectation-maximisation for mixtures of Gaussians of zero mean.

use rayon::prelude::*;

use crate::observer::Watcher;
use crate::scenario::random::{self, Random};
use crate::tensor::dense;
use crate::tensor::linalg::Mat;
use crate::{Error, Result};

type Real = faer::Mat<f64>;

const DIAGONAL_STEPS: usize = 30;
const FULL_STEPS: usize = 6;

/// Added to every variance, where the mean is 1. So no covariance is singular.
const RIDGE: f64 = 1e-3;

/// Rows are taken this many at a time, so that their products stay in the cache.
const PIECE: usize = 512;

pub(in crate::method::vamp::informed) struct DiagonalMixture {
    pub weights: Vec<f64>,
    /// `[M, K]`.
    pub variances: Real,
}

pub(in crate::method::vamp::informed) struct FullMixture {
    pub weights: Vec<f64>,
    pub covariances: Vec<Mat>,
}

/// Turns the logits of one row into probabilities, and returns the logarithm of their sum.
fn normalise(logits: &mut [f64]) -> f64 {
    let top = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
    logits.iter_mut().for_each(|logit| *logit = if *logit > top - 12.0 { (*logit - top).exp() } else { 0.0 });
    let total: f64 = logits.iter().sum();
    logits.iter_mut().for_each(|share| *share *= total.recip());
    top + total.ln()
}

/// The probability of each component for each row, `[K, PIECE]` for each piece of the rows.
pub(super) struct Memberships(Vec<Real>);

impl Memberships {
    fn counts(&self) -> Vec<f64> {
        let mut counts = vec![0.0; self.0[0].nrows()];
        for shares in self.0.iter().flat_map(|piece| (0..piece.ncols()).map(|row| piece.col_as_slice(row))) {
            counts.iter_mut().zip(shares).for_each(|(count, share)| *count += share);
        }
        counts
    }
}

/// Each component counts one more row, so that none dies out.
fn weights(counts: &[f64]) -> Vec<f64> {
    let total = counts.iter().sum::<f64>() + counts.len() as f64;
    counts.iter().map(|count| (count + 1.0) / total).collect()
}

fn pieces(rows: &Mat) -> impl IndexedParallelIterator<Item = faer::MatRef<'_, num_complex::Complex64>> {
    (0..rows.ncols()).into_par_iter().step_by(PIECE).map(|at| rows.subcols(at, PIECE.min(rows.ncols() - at)))
}

impl FullMixture {
    /// The memberships, and the log-likelihood of all rows but for a constant.
    fn classify(&self, rows: &Mat, parts: usize) -> Result<(Memberships, f64)> {
        let half = parts as f64 / 2.0;
        let whitener = |(covariance, weight): (&Mat, &f64)| {
            let lower = dense::cholesky(covariance.clone(), |_| 0.0)?;
            let log_determinant: f64 = (0..lower.nrows()).map(|i| 2.0 * lower[(i, i)].re.ln()).sum();
            Some((dense::invert_lower(&lower), weight.ln() - half * log_determinant))
        };
        let whiteners: Vec<(Mat, f64)> = (self.covariances.iter().zip(&self.weights).map(whitener))
            .collect::<Option<_>>()
            .ok_or_else(|| Error::failure("a covariance of the mixture is not positive definite"))?;
        let classified = pieces(rows).map(|piece| {
            let mut logits = Real::zeros(whiteners.len(), piece.ncols());
            for (k, (whitener, offset)) in whiteners.iter().enumerate() {
                let white = dense::product(whitener.as_ref(), piece);
                (0..piece.ncols())
                    .for_each(|n| logits[(k, n)] = offset - half * dense::energy(white.col_as_slice(n)));
            }
            let total: f64 = (0..piece.ncols()).map(|n| normalise(logits.col_as_slice_mut(n))).sum();
            (logits, total)
        });
        let (memberships, totals): (Vec<Real>, Vec<f64>) = classified.unzip();
        Ok((Memberships(memberships), totals.iter().sum()))
    }

    pub(super) fn log_likelihood(&self, rows: &Mat, parts: usize) -> Result<f64> {
        Ok(self.classify(rows, parts)?.1)
    }
}

pub(super) struct Em<'a> {
    pub parts: usize,
    /// The rows that the mean covariance counts for in each full component. A diagonal one needs a tenth.
    pub shrinkage: f64,
    pub watcher: &'a Watcher,
}

impl Em<'_> {
    /// Starts each of `count` components between a random row and the mean.
    pub fn diagonal(
        &self,
        rows: &Mat,
        count: usize,
        random: &mut Random,
    ) -> Result<(DiagonalMixture, Memberships)> {
        let (size, total, half) = (rows.nrows(), rows.ncols(), self.parts as f64 / 2.0);
        let energies: Vec<Real> = pieces(rows)
            .map(|piece| Real::from_fn(size, piece.ncols(), |m, n| piece[(m, n)].norm_sqr()))
            .collect();
        let mean: Vec<f64> = dense::row_energies(rows).iter().map(|sum| sum / total as f64).collect();
        let seeds = random::subset(random, total, count.min(total));
        let first = |m: usize, k: usize| (rows[(m, seeds[k])].norm_sqr() + mean[m]) / 2.0 + RIDGE;
        let (count, prior) = (seeds.len(), 0.1 * self.shrinkage);
        let mut mixture =
            DiagonalMixture { weights: vec![1.0; count], variances: Real::from_fn(size, count, first) };
        let mut memberships = Memberships(Vec::new());
        for _ in 0..DIAGONAL_STEPS {
            self.watcher.check()?;
            let DiagonalMixture { weights: old, variances } = &mixture;
            let slopes = Real::from_fn(count, size, |k, m| -half / variances[(m, k)]);
            let offset = |k: usize| old[k].ln() - half * variances.col(k).iter().map(|v| v.ln()).sum::<f64>();
            let offsets: Vec<f64> = (0..count).map(offset).collect();
            let classified = energies.par_iter().map(|piece| {
                let mut shares = dense::product(slopes.as_ref(), piece.as_ref());
                for n in 0..piece.ncols() {
                    let logits = shares.col_as_slice_mut(n);
                    logits.iter_mut().zip(&offsets).for_each(|(logit, offset)| *logit += offset);
                    normalise(logits);
                }
                (dense::product(piece.as_ref(), shares.transpose()), shares)
            });
            let (sums, shares): (Vec<Real>, Vec<Real>) = classified.unzip();
            memberships = Memberships(shares);
            let counts = memberships.counts();
            let variances = Real::from_fn(size, count, |m, k| {
                (sums.iter().map(|sum| sum[(m, k)]).sum::<f64>() + prior * mean[m]) / (counts[k] + prior)
                    + RIDGE
            });
            mixture = DiagonalMixture { weights: weights(&counts), variances };
        }
        Ok((mixture, memberships))
    }

    /// Starts from the given memberships.
    pub fn full(&self, rows: &Mat, memberships: Memberships) -> Result<FullMixture> {
        let all = dense::outer_lower(rows.as_ref());
        let mut mixture = self.maximised(rows, &all, &memberships);
        for _ in 1..FULL_STEPS {
            self.watcher.check()?;
            mixture = self.maximised(rows, &all, &mixture.classify(rows, self.parts)?.0);
        }
        Ok(mixture)
    }

    /// `all` is the lower triangle of Σ x xᴴ over all rows.
    fn maximised(&self, rows: &Mat, all: &Mat, memberships: &Memberships) -> FullMixture {
        let (size, counts, share) =
            (rows.nrows(), memberships.counts(), self.shrinkage / rows.ncols() as f64);
        let covariance = |k: usize| {
            let shares = memberships.0.iter().flat_map(|piece| piece.row(k).iter()).enumerate();
            let members: Vec<(usize, f64)> =
                shares.filter(|&(_, &r)| r > 1e-3).map(|(n, r)| (n, r.sqrt())).collect();
            let weighted =
                Mat::from_fn(size, members.len(), |m, at| rows[(m, members[at].0)] * members[at].1);
            let own = dense::outer_lower(weighted.as_ref());
            let entry = |i, j| (own[(i, j)] + all[(i, j)] * share) / (counts[k] + self.shrinkage);
            Mat::from_fn(size, size, |i, j| match i.cmp(&j) {
                std::cmp::Ordering::Equal => (entry(i, i).re + RIDGE).into(),
                std::cmp::Ordering::Greater => entry(i, j),
                std::cmp::Ordering::Less => entry(j, i).conj(),
            })
        };
        FullMixture {
            weights: weights(&counts),
            covariances: (0..counts.len()).into_par_iter().map(covariance).collect(),
        }
    }
}
