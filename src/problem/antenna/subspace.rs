//! From an estimate to its covariance and dominant subspace, and the metric Γ.

use num_complex::Complex64;

use super::{Geometry, Sketched};
use crate::Result;
use crate::problem::Solution;
use crate::tensor::linalg::{self, Mat};

/// `factor factorᴴ`.
pub(crate) fn outer(factor: &Mat) -> Mat {
    linalg::product(factor, &linalg::adjoint(factor))
}

/// The eigenvalues of a covariance, in descending order, and its eigenvectors.
pub(crate) fn eigenbasis(covariance: &Mat) -> Result<(Vec<f64>, Mat)> {
    let size = covariance.nrows();
    let largest = (0..size).map(|i| covariance[(i, i)].re).fold(f64::MIN_POSITIVE, f64::max);
    let scaled = Mat::from_fn(size, size, |i, j| covariance[(i, j)] / largest);
    let (values, vectors) = linalg::hermitian_eigen(&scaled)?;
    Ok((
        values.iter().rev().map(|value| value.max(0.0) * largest).collect(),
        Mat::from_fn(size, size, |i, j| vectors[(i, size - 1 - j)]),
    ))
}

/// What a method believes about the second-order statistics of the channel.
#[derive(Debug, Clone)]
pub(crate) enum Belief {
    /// The weight sᵢ of each grid direction, so that S = A diag(s) Aᴴ: Proposition 1.
    Profile(Vec<f64>),
    /// S itself, from a method that knows nothing of angles.
    Covariance(Mat),
}

impl Belief {
    /// The row norms ‖Wᵢ‖ of sample `t`, which are the profile up to a factor.
    pub fn of_rows(solution: &Solution, t: usize) -> Self {
        let energies = solution.signal.row_energies(t).into_iter();
        Self::Profile(energies.map(|energy| f64::from(energy).sqrt()).collect())
    }

    /// Σ ĥ ĥᴴ over the snapshots of sample `t`.
    pub fn of_channels(solution: &Solution, t: usize, operator: &Sketched) -> Self {
        Self::Covariance(outer(&operator.channels(&solution.signal, t)))
    }

    /// The belief with all powers multiplied by `factor`.
    pub fn scaled(self, factor: f64) -> Self {
        match self {
            Self::Profile(power) => Self::Profile(power.iter().map(|s| s * factor).collect()),
            Self::Covariance(s) => {
                Self::Covariance(Mat::from_fn(s.nrows(), s.ncols(), |i, j| s[(i, j)] * factor))
            }
        }
    }

    /// Ŝ, `[M, M]`.
    pub fn covariance(&self, geometry: &Geometry) -> Mat {
        match self {
            Self::Covariance(covariance) => covariance.clone(),
            Self::Profile(power) => {
                let used: Vec<usize> = (0..power.len()).filter(|&i| power[i] > 0.0).collect();
                let steering = geometry.steering();
                outer(&Mat::from_fn(geometry.antennas(), used.len(), |i, j| {
                    steering.get(i, used[j]) * power[used[j]].sqrt()
                }))
            }
        }
    }

    /// The simplified estimate of Section VI-B: at most `rank` strongest directions, and their
    /// responses made orthonormal in that order, `[M, rank]` with zeros where they run out.
    /// A direction that adds nothing to the stronger ones is passed over.
    pub fn strongest(power: &[f64], geometry: &Geometry, rank: usize) -> (Vec<usize>, Mat) {
        let size = geometry.antennas();
        let mut order: Vec<usize> = (0..power.len()).filter(|&i| power[i] > 0.0).collect();
        order.sort_by(|&a, &b| power[b].total_cmp(&power[a]));
        let (mut chosen, mut basis) = (Vec::new(), Mat::zeros(size, rank));
        for point in order {
            if chosen.len() == rank {
                break;
            }
            let mut vector: Vec<Complex64> = (0..size).map(|i| geometry.entry(i, point)).collect();
            for known in (0..chosen.len()).map(|j| basis.col_as_slice(j)) {
                let share: Complex64 = known.iter().zip(&vector).map(|(u, v)| u.conj() * v).sum();
                vector.iter_mut().zip(known).for_each(|(v, u)| *v -= share * u);
            }
            let energy: f64 = vector.iter().map(Complex64::norm_sqr).sum();
            if energy > NEW_SHARE * size as f64 {
                (0..size).for_each(|i| basis[(i, chosen.len())] = vector[i] / energy.sqrt());
                chosen.push(point);
            }
        }
        (chosen, basis)
    }
}

/// The share of a response's energy that must lie outside the basis for it to join. Neighbours on
/// an oversampled grid overlap, and would otherwise use up the rank without widening the subspace.
const NEW_SHARE: f64 = 0.2;

/// A true covariance S, against which estimates are scored.
#[derive(Debug)]
pub(crate) struct TrueCovariance {
    pub covariance: Mat,
    /// In descending order.
    eigenvalues: Vec<f64>,
}

impl TrueCovariance {
    pub fn new(covariance: Mat) -> Result<Self> {
        let (eigenvalues, _) = eigenbasis(&covariance)?;
        Ok(Self { covariance, eigenvalues })
    }

    /// Γ of Section II-C: over all k, the least ratio of the power that the first k columns of an
    /// orthonormal `basis` capture to the most that k columns can.
    pub fn gamma(&self, basis: &Mat) -> f64 {
        let image = linalg::product(&self.covariance, basis);
        let (mut captured, mut best, mut gamma) = (0.0, 0.0, 1.0f64);
        for (k, eigenvalue) in self.eigenvalues.iter().enumerate().take(basis.ncols()) {
            let pairs = basis.col_as_slice(k).iter().zip(image.col_as_slice(k));
            captured += pairs.map(|(u, su)| (u.conj() * su).re).sum::<f64>();
            best += eigenvalue;
            gamma = gamma.min(captured / best);
        }
        gamma.max(0.0)
    }
}
