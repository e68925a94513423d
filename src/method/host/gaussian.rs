//! The posterior of rows with known covariances.

use std::sync::Arc;

use faer::Side;
use faer::linalg::solvers::DenseSolveCore;
use num_complex::Complex64;

use super::blocks::{self, Block};
use crate::method::Setup;
use crate::problem::Covariances;
use crate::tensor::linalg::{self, Mat};
use crate::{Error, Result};

/// One sample's measurements as a Gaussian vector, given that only some k rows are active and that
/// row n has the covariance γₙ Rₙ. Its covariance is Σ = σ² I + Σ γₙ (sₙ sₙᴴ ⊗ Rₙ).
///
/// With fewer rows than pilot symbols, Y is first projected on the span of their pilots, so Σ has
/// the order min(k, L)·M.
pub(crate) struct Gaussian {
    /// `[r, k]`.
    pilots: Mat,
    /// `[r, M]`.
    measured: Mat,
    /// The pairs (i, j) of rows of Y with i ≥ j.
    pairs: Vec<(usize, usize)>,
    /// Each Rₙ as a row, `[k, M²]`.
    priors: Mat,
    powers: Vec<f64>,
    variance: f64,
}

/// What the measurements say about the rows.
pub(crate) struct RowMeans {
    /// `[k, M]`.
    pub mean: Mat,
    /// The derivative of −yᴴ Σ⁻¹ y by each γₙ.
    pub fit: Vec<f64>,
}

impl Gaussian {
    /// `rows` must not be empty. `real` takes the real part of each covariance.
    pub fn new(
        block: &Block,
        covariances: &Covariances,
        rows: &[usize],
        powers: Vec<f64>,
        variance: f64,
        real: bool,
    ) -> Self {
        let (mut pilots, mut measured) = (block.pilots(rows), block.measured.clone());
        if rows.len() < pilots.nrows() {
            let q = pilots.qr().compute_thin_Q();
            let projection = linalg::adjoint(&q);
            pilots = linalg::product(&projection, &pilots);
            measured = linalg::product(&projection, &measured);
        }
        let size = measured.ncols();
        let priors = Mat::from_fn(rows.len(), size * size, |n, at| {
            let entry = covariances.matrices[rows[n]][(at % size, at / size)];
            if real { entry.re.into() } else { entry }
        });
        let pairs = (0..pilots.nrows()).flat_map(|i| (0..=i).map(move |j| (i, j)));
        Self { pairs: pairs.collect(), pilots, measured, priors, powers, variance }
    }

    fn outer(&self, pair: usize, n: usize) -> Complex64 {
        let (i, j) = self.pairs[pair];
        self.pilots[(i, n)] * self.pilots[(j, n)].conj()
    }

    /// The lower triangle of Σ.
    fn covariance(&self) -> Mat {
        let (size, order) = (self.measured.ncols(), self.order());
        let outers =
            Mat::from_fn(self.pairs.len(), self.powers.len(), |pair, n| self.outer(pair, n) * self.powers[n]);
        let tiles = linalg::product(&outers, &self.priors);
        let mut sigma = Mat::zeros(order, order);
        for at in 0..size * size {
            for (&(i, j), &value) in self.pairs.iter().zip(tiles.col_as_slice(at)) {
                sigma[(i * size + at % size, j * size + at / size)] = value;
            }
        }
        // Covariances stored in single precision are indefinite by about this much.
        let rounding = 1e-6 * (0..order).map(|i| sigma[(i, i)].re).sum::<f64>() / order as f64;
        (0..order).for_each(|i| sigma[(i, i)] += self.variance.max(rounding));
        sigma
    }

    fn order(&self) -> usize {
        self.measured.nrows() * self.measured.ncols()
    }

    fn stacked(&self) -> Mat {
        let size = self.measured.ncols();
        Mat::from_fn(self.order(), 1, |at, _| self.measured[(at / size, at % size)])
    }

    /// From Σ⁻¹ y.
    fn posterior(&self, whitened: &Mat) -> RowMeans {
        let (length, size) = (self.measured.nrows(), self.measured.ncols());
        let whitened = Mat::from_fn(length, size, |i, m| whitened[(i * size + m, 0)]);
        let matched = linalg::product(&linalg::adjoint(&self.pilots), &whitened);
        let coloured = Mat::from_fn(self.powers.len(), size, |n, m| {
            let terms = (0..size).map(|j| self.priors[(n, j * size + m)] * matched[(n, j)]);
            terms.sum()
        });
        let fit = |n| (0..size).map(|m| (matched[(n, m)].conj() * coloured[(n, m)]).re).sum();
        RowMeans {
            fit: (0..self.powers.len()).map(fit).collect(),
            mean: Mat::from_fn(self.powers.len(), size, |n, m| coloured[(n, m)] * self.powers[n]),
        }
    }

    pub fn mean(&self) -> Result<Mat> {
        let whitened = linalg::solve_positive(self.covariance(), &self.stacked())?;
        Ok(self.posterior(&whitened).mean)
    }

    /// The posterior, and the derivative of log det Σ by each γₙ.
    pub fn with_complexity(&self) -> Result<(RowMeans, Vec<f64>)> {
        let size = self.measured.ncols();
        let factors = self.covariance().llt(Side::Lower);
        let inverse = factors
            .map_err(|_| Error::failure("the covariance of the measurements is indefinite"))?
            .inverse();
        let tiles = Mat::from_fn(self.pairs.len(), size * size, |pair, at| {
            let (i, j) = self.pairs[pair];
            let mirrored = if i == j { 1.0 } else { 2.0 };
            inverse[(i * size + at % size, j * size + at / size)] * mirrored
        });
        let traces = linalg::product(&tiles, &linalg::adjoint(&self.priors));
        let complexity = |n| {
            let terms = (0..self.pairs.len()).map(|p| traces[(p, n)] * self.outer(p, n).conj());
            terms.map(|term| term.re).sum()
        };
        Ok((
            self.posterior(&linalg::product(&inverse, &self.stacked())),
            (0..self.powers.len()).map(complexity).collect(),
        ))
    }
}

/// Checks that a system suits [`Gaussian`], and returns its covariances.
pub(crate) fn covariances(setup: &Setup) -> Result<Arc<Covariances>> {
    let covariances = setup.covariances()?.clone();
    blocks::require_one_matrix_per_sample(setup)?;
    let dimensions = setup.dimensions();
    let order = dimensions.pilot_length.min(dimensions.devices) * dimensions.columns;
    crate::io::check_memory(
        64.0 * (order as f64).powi(2),
        &format!("the joint covariance of {order} measurements"),
    )?;
    Ok(covariances)
}
