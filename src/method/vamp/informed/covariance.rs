//! The M×M algebra of the full form: what one sample believes, on the host and in double precision.
//!
//! A covariance is that of a row, over the number of parts, so that its diagonal holds the variances of real
//! numbers.

use num_complex::Complex64;

use super::packing::from_planes;
use super::{FIRST_SHARES, LEVELS};
use crate::method::vamp::FLOOR;
use crate::method::vamp::adaptive::FIRST_ACTIVITY;
use crate::tensor::dense;
use crate::tensor::linalg::{self, Mat};

/// The classes before the learned ones: silent, strong and weak.
pub(super) const WHITE_CLASSES: usize = 3;

/// The components of the mixture that are in use: each weight with its covariance.
pub(super) struct Components(Vec<(f64, Mat)>);

impl Components {
    /// From the weights `[K]`, followed by the covariances `[K, P, M, M]`.
    pub fn unpack(block: &[f32], size: usize, parts: usize) -> Self {
        let area = parts * size * size;
        let (weights, planes) = block.split_at(block.len() / (1 + area));
        let used = weights.iter().zip(planes.chunks_exact(area)).filter(|&(&weight, _)| weight > 0.0);
        Self(used.map(|(&weight, planes)| (weight.into(), from_planes(planes, size))).collect())
    }
}

/// A Hermitian matrix Q diag(values) Qᴴ.
pub(super) struct Spectral {
    pub vectors: Mat,
    pub values: Vec<f64>,
}

/// B diag(weight) Bᴴ.
fn sandwich(factor: &Mat, weight: impl Fn(usize) -> f64) -> Mat {
    let weights: Vec<f64> = (0..factor.ncols()).map(weight).collect();
    let scaled = Mat::from_fn(factor.nrows(), factor.ncols(), |i, j| factor[(i, j)] * weights[j]);
    linalg::product(&scaled, &linalg::adjoint(factor))
}

/// `into += factor · other`.
fn add_scaled(into: &mut Mat, factor: f64, other: &Mat) {
    for column in 0..into.ncols() {
        let pairs = into.col_as_slice_mut(column).iter_mut().zip(other.col_as_slice(column));
        pairs.for_each(|(sum, term)| *sum += term * factor);
    }
}

impl Spectral {
    /// A matrix that cannot be decomposed gives NaN values, which the guard then turns away.
    fn of(matrix: &Mat) -> Self {
        let size = matrix.nrows();
        let is_finite = (0..size).all(|j| matrix.col_as_slice(j).iter().all(|entry| entry.is_finite()));
        let found = is_finite.then(|| dense::hermitian_eigen(matrix)).flatten();
        let (values, vectors) = found.unwrap_or_else(|| (vec![f64::NAN; size], Mat::identity(size, size)));
        Self { vectors, values }
    }
}

/// The classes of rows in noise of covariance Σ: silent, strong, weak, and then the learned ones.
pub(super) struct Classes {
    /// Σ, and its decomposition.
    pub noise: Mat,
    pub spectrum: Spectral,
    /// The inverse of Σ plus each class's covariance, and the log-determinant of that sum.
    pub precisions: Vec<Mat>,
    pub log_determinants: Vec<f32>,
    pub log_priors: Vec<f32>,
}

/// What the denoiser has found in one sample, summed over its rows.
pub(super) struct Evidence {
    pub rows: f64,
    /// The probability of each class.
    pub counts: Vec<f64>,
    /// The part of the denoiser's Jacobian that comes from doubt about activity.
    pub doubt: Mat,
    /// The mean square along each eigenvector of Σ, weighted for the strong and then the weak class.
    pub white_squares: Vec<f32>,
    /// The mean square of the estimates of learned rows.
    pub learned_square: f64,
}

pub(super) struct Belief {
    /// V, the covariance of the message's errors.
    errors: Mat,
    /// The factor on the learned covariances, and the variance of a strong white row.
    gain: f64,
    power: f64,
    /// The probabilities of a learned, a strong and a weak row.
    shares: [f64; 3],
}

impl Belief {
    /// From the mean covariance of all rows of X, as far as Y tells it.
    pub fn new(mean: &Mat) -> Self {
        let size = mean.nrows();
        let level = (0..size).map(|i| mean[(i, i)].re).sum::<f64>() / size as f64;
        let errors = Mat::from_fn(size, size, |i, j| (mean[(i, j)] + if i == j { level } else { 0.0 }) / 2.0);
        let power = level / FIRST_ACTIVITY + FLOOR;
        Self { errors, gain: power, power, shares: FIRST_SHARES }
    }

    /// V, in the axes in which the linear step treats the columns one by one.
    pub fn axes(&self) -> Spectral {
        let mut spectral = Spectral::of(&self.errors);
        let least = 1e-6 * spectral.values.last().copied().unwrap_or(0.0).abs();
        spectral
            .values
            .iter_mut()
            .for_each(|value| *value = FLOOR + if *value < least { least } else { *value });
        spectral
    }

    pub fn classes(&self, components: &Components, spectrum: Spectral) -> Classes {
        let (Spectral { vectors, values }, [learned, strong, weak]) = (&spectrum, self.shares);
        let (noise, size) = (sandwich(vectors, |m| values[m]), values.len());
        let (mut precisions, mut log_determinants) = (Vec::new(), Vec::new());
        for power in [0.0, LEVELS[0] * self.power, LEVELS[1] * self.power] {
            precisions.push(sandwich(vectors, |m| (values[m] + power).recip()));
            log_determinants.push(values.iter().map(|value| (value + power).ln()).sum::<f64>() as f32);
        }
        for (_, covariance) in &components.0 {
            let mut sum = noise.clone();
            add_scaled(&mut sum, self.gain, covariance);
            // A component that cannot be factorised is ruled out.
            let (precision, log_determinant) = inverse(sum).unwrap_or_else(|| (Mat::zeros(size, size), 1e30));
            precisions.push(precision);
            log_determinants.push(log_determinant as f32);
        }
        let white = [1.0 - learned - strong - weak, strong, weak].map(|share| share.max(1e-6));
        let priors =
            white.into_iter().chain(components.0.iter().map(|(weight, _)| weight * learned.max(1e-6)));
        let log_priors = priors.map(|prior| prior.ln() as f32).collect();
        Classes { noise, spectrum, precisions, log_determinants, log_priors }
    }

    /// Refits the prior, and moves V by `step` towards the covariance of the fresh message R − D ū, where
    /// X = R − Σ ū. Returns D and the denoiser's mean divergence.
    pub fn update(&mut self, classes: &Classes, evidence: &Evidence, step: f64) -> (Mat, f64) {
        let (Spectral { vectors, values }, rows) = (&classes.spectrum, evidence.rows);
        let size = values.len();
        let mut curvature = Mat::zeros(size, size);
        add_scaled(&mut curvature, -rows.recip(), &evidence.doubt);
        for (count, precision) in evidence.counts.iter().zip(&classes.precisions) {
            add_scaled(&mut curvature, count / rows, precision);
        }
        // Where the noise is white the mean Jacobian is Hermitian, and its eigenvalues take the place of α.
        let root = Mat::from_fn(size, size, |i, j| vectors[(i, j)] * values[j].sqrt());
        let mut jacobian = Mat::identity(size, size);
        let whitened = dense::adjoint_product(root.as_ref(), linalg::product(&curvature, &root).as_ref());
        add_scaled(&mut jacobian, -1.0, &whitened);
        let slopes = Spectral::of(&jacobian);
        let (axes, alpha) =
            (linalg::product(&root, &slopes.vectors), |m: usize| slopes.values[m].clamp(1e-6, 0.95));

        let mut errors = sandwich(&axes, |m| step * alpha(m) / (1.0 - alpha(m)));
        add_scaled(&mut errors, 1.0 - step, &self.errors);
        self.errors = errors;
        let error = (0..size).map(|m| alpha(m) * dense::energy(axes.col_as_slice(m))).sum::<f64>();
        self.refit(values, evidence, rows * error / size as f64);
        (sandwich(&axes, |m| (1.0 - alpha(m)).recip()), slopes.values.iter().sum::<f64>() / size as f64)
    }

    /// One step of expectation-maximisation, in which the old prior counts as one more row. `error` is the
    /// posterior variance, summed over the rows.
    fn refit(&mut self, noise: &[f64], evidence: &Evidence, error: f64) {
        let (strong, weak) = (evidence.counts[1], evidence.counts[2]);
        let learned: f64 = evidence.counts[WHITE_CLASSES..].iter().sum();
        let mut white = 0.0;
        for (at, &square) in evidence.white_squares.iter().enumerate() {
            let (class, noise) = (at / noise.len(), noise[at % noise.len()]);
            let gain = LEVELS[class] * self.power / (LEVELS[class] * self.power + noise);
            white += gain * (gain * f64::from(square) + [strong, weak][class] * noise) / LEVELS[class];
        }
        self.power = (white / noise.len() as f64 + self.power) / (strong + weak + 1.0);
        let own_error = error * learned / (learned + strong + weak).max(1e-5);
        self.gain = (evidence.learned_square + own_error + self.gain) / (learned + 1.0);
        for (share, count) in self.shares.iter_mut().zip([learned, strong, weak]) {
            *share = (count + *share) / (evidence.rows + 1.0);
        }
    }
}

/// The inverse and the log-determinant of a positive definite matrix.
fn inverse(matrix: Mat) -> Option<(Mat, f64)> {
    let lower = dense::cholesky::<Complex64>(matrix, |_| 0.0)?;
    let half = dense::invert_lower(&lower);
    let log_determinant = (0..lower.nrows()).map(|i| 2.0 * lower[(i, i)].re.ln()).sum();
    Some((dense::adjoint_product(half.as_ref(), half.as_ref()), log_determinant))
}
