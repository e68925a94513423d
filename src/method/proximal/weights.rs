//! The matrix B that maps a residual back to the rows of X.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::tensor::Matrix;
use crate::tensor::linalg::{self, Mat};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Weights {
    /// Sᴴ.
    Adjoint,
    /// The minimiser of ‖B S‖ subject to diag(B S) = 1: (13) of Zou et al.
    Analytic,
    /// The same with B S Hermitian and positive semidefinite: (17) of Zou et al.
    Symmetric,
    /// A matrix in every layer, trained from Sᴴ / ‖S‖².
    #[serde(skip_deserializing)]
    Learned,
}

impl Weights {
    /// The name under which a model stores the matrix.
    pub fn stored_name(self) -> &'static str {
        match self {
            Self::Adjoint => "adjoint",
            Self::Analytic => "analytic",
            Self::Symmetric => "symmetric",
            Self::Learned => "scaled_adjoint",
        }
    }

    /// B, `[N, L]`; for learned weights, their initial value.
    pub fn of(self, s: &Matrix) -> Result<Arc<Matrix>> {
        s.derived(self.stored_name(), || match self {
            Self::Adjoint => Ok(s.adjoint()),
            Self::Analytic => Whitened::new(s).map(|whitened| whitened.analytic()),
            Self::Symmetric => Whitened::new(s).map(|whitened| whitened.symmetric()),
            Self::Learned => {
                let norm = s.norm_squared()?;
                Ok(Matrix::from_fn(s.columns(), s.rows(), s.is_complex(), |i, j| s.get(j, i).conj() / norm))
            }
        })
    }
}

/// S with its rows made orthonormal: Q = W S, so that S† = Qᴴ W and S† S = Qᴴ Q.
struct Whitened {
    w: Mat,
    /// Qᴴ, `[N, rank]`.
    q_adjoint: Mat,
    complex: bool,
}

/// The relative error in diag(B S) at which the symmetric weights count as found.
const TOLERANCE: f64 = 1e-5;

impl Whitened {
    fn new(s: &Matrix) -> Result<Self> {
        let spectrum = s.spectrum()?;
        let w = Mat::from_fn(spectrum.values.len(), s.rows(), |i, j| {
            spectrum.vectors[(j, i)].conj() / spectrum.values[i].sqrt()
        });
        let q_adjoint = linalg::adjoint(&linalg::product(&w, &s.to_mat()));
        Ok(Self { w, q_adjoint, complex: s.is_complex() })
    }

    /// diag(A Q) for an `[N, rank]` matrix A.
    fn diagonal(&self, a: &Mat) -> Vec<f64> {
        let mut diagonal = vec![0.0; a.nrows()];
        for j in 0..a.ncols() {
            for ((sum, a), q) in
                diagonal.iter_mut().zip(a.col_as_slice(j)).zip(self.q_adjoint.col_as_slice(j))
            {
                *sum += a.re * q.re + a.im * q.im;
            }
        }
        diagonal
    }

    /// The closed form: the pseudo-inverse, with each row scaled so that diag(B S) = 1.
    fn analytic(&self) -> Matrix {
        let (inverse, diagonal) = (linalg::product(&self.q_adjoint, &self.w), self.diagonal(&self.q_adjoint));
        Matrix::from_fn(inverse.nrows(), inverse.ncols(), self.complex, |i, j| {
            inverse[(i, j)] / diagonal[i].max(1e-30)
        })
    }

    /// Qᴴ Q diag(μ) Qᴴ.
    fn weighted(&self, mu: &[f64]) -> Mat {
        let q = Mat::from_fn(self.q_adjoint.ncols(), mu.len(), |i, j| self.q_adjoint[(j, i)].conj() * mu[j]);
        linalg::product(&self.q_adjoint, &linalg::product(&q, &self.q_adjoint))
    }

    /// With H = GᴴG, (17) is a quadratic programme in H with N linear constraints. Its Lagrange
    /// conditions give B = P diag(μ) S†, where P = S†S and μ solves diag(P diag(μ) P) = 1. That is
    /// the point which the paper's penalised form (19) approaches as its penalty grows.
    fn symmetric(&self) -> Matrix {
        let constraints = |mu: &[f64]| self.diagonal(&self.weighted(mu));
        let start: Vec<f64> = self.diagonal(&self.q_adjoint).iter().map(|p| p.max(1e-30).recip()).collect();
        let mu = conjugate_gradients(&constraints, start.clone()).filter(|mu| mu.iter().all(|&m| m > 0.0));
        // If the constraints cannot all be met with μ > 0, which keeps B S positive semidefinite,
        // multiplicative updates come as close as positive multipliers allow.
        let mu = mu.unwrap_or_else(|| {
            (0..50)
                .fold(start, |mu, _| mu.iter().zip(constraints(&mu)).map(|(m, d)| m / d.max(1e-30)).collect())
        });
        Matrix::from_mat(&linalg::product(&self.weighted(&mu), &self.w), self.complex)
    }
}

/// Solves `apply(x) = 1` for a positive definite map, or gives up.
fn conjugate_gradients(apply: &impl Fn(&[f64]) -> Vec<f64>, mut x: Vec<f64>) -> Option<Vec<f64>> {
    let dot = |a: &[f64], b: &[f64]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>();
    let mut residual: Vec<f64> = apply(&x).iter().map(|value| 1.0 - value).collect();
    let mut direction = residual.clone();
    for _ in 0..100 {
        let energy = dot(&residual, &residual);
        if energy <= TOLERANCE.powi(2) * x.len() as f64 {
            return Some(x);
        }
        let image = apply(&direction);
        let step = energy / dot(&direction, &image);
        x.iter_mut().zip(&direction).for_each(|(x, d)| *x += step * d);
        residual.iter_mut().zip(&image).for_each(|(r, i)| *r -= step * i);
        let memory = dot(&residual, &residual) / energy;
        direction.iter_mut().zip(&residual).for_each(|(d, r)| *d = r + memory * *d);
    }
    None
}
