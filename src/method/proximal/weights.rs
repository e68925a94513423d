//! The matrix B that maps a residual back to the rows of X.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::method::{NamedMatrix, Setup};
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
    fn stored_name(self) -> &'static str {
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
            Self::Analytic => Whitened::new(s, 0.0).map(|whitened| whitened.analytic()),
            Self::Symmetric => Whitened::new(s, 0.0).map(|whitened| whitened.symmetric()),
            Self::Learned => {
                let norm = s.norm_squared()?;
                Ok(Matrix::from_fn(s.columns(), s.rows(), s.is_complex(), |i, j| s.get(j, i).conj() / norm))
            }
        })
    }

    /// The ρ of [`regularised`](Self::regularised): that of the key `ridge`, or one that fitting chooses.
    pub fn ridge(self, setup: &mut Setup) -> Result<f64> {
        if matches!(self, Self::Adjoint | Self::Learned) {
            return Ok(0.0);
        }
        setup.choice("ridge", 0.0, |setup| setup.eigenvalues().map(|values| ridges(&values)))
    }

    /// B, and its name in a model. For a ridge ρ above 0 it is Sᴴ (S Sᴴ + ρ‖S‖² I)⁻¹ with its rows
    /// scaled so that diag(B S) = 1, which runs from the analytic weights to the adjoint as ρ grows.
    /// The pseudo-inverse of an ill-conditioned S would amplify the noise.
    pub fn regularised(self, s: &Matrix, ridge: f64) -> Result<NamedMatrix> {
        if ridge == 0.0 {
            return Ok((self.stored_name().into(), self.of(s)?));
        }
        let name = format!("ridge={ridge:e}");
        let matrix = s.derived(&name, || Whitened::new(s, ridge).map(|whitened| whitened.analytic()))?;
        Ok((name.into(), matrix))
    }
}

/// The ridges worth trying for these descending eigenvalues of S Sᴴ, the likeliest first.
fn ridges(eigenvalues: &[f64]) -> Vec<f64> {
    let spread = eigenvalues.last().zip(eigenvalues.first()).map_or(1.0, |(least, most)| least / most);
    // On a tight frame, or nearly one, every ridge gives the same weights.
    if spread > 0.8 {
        return vec![0.0];
    }
    // A ridge far below the least eigenvalue acts as none.
    let mut ridges = vec![1e-2, 10.0, 1.0, 1e-1, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7];
    ridges.retain(|&ridge| ridge > 0.3 * spread);
    ridges.insert(if spread > 1e-2 { 0 } else { ridges.len() }, 0.0);
    ridges
}

/// The factor that each row of the analytic B was divided by: diag(S†S) without a ridge. With eⱼ the
/// eigenvalues of S Sᴴ plus the ridge, it equals 1 / Σ eⱼ |(B U)ₙⱼ|².
pub(super) fn leverage(b: &Matrix, s: &Matrix, ridge: f64) -> Result<Vec<f32>> {
    let (spectrum, ridge) = (s.spectrum()?, ridge * s.norm_squared()?);
    let rotated = linalg::product(&b.to_mat(), &spectrum.vectors);
    let factor = |row: usize| {
        let terms = spectrum.values.iter().enumerate();
        let energy: f64 = terms.map(|(j, value)| (value + ridge) * rotated[(row, j)].norm_sqr()).sum();
        if energy > 0.0 { energy.recip() as f32 } else { 0.0 }
    };
    Ok((0..b.rows()).map(factor).collect())
}

/// The μ of the symmetric weights.
pub(super) fn multipliers(s: &Matrix) -> Result<Vec<f64>> {
    Ok(Whitened::new(s, 0.0)?.multipliers())
}

/// S with its rows made orthonormal: Q = W S, so that S† = Qᴴ W and S† S = Qᴴ Q. With a ridge, Qᴴ W
/// is the regularised inverse.
struct Whitened {
    w: Mat,
    /// Qᴴ, `[N, rank]`.
    q_adjoint: Mat,
    complex: bool,
}

/// The relative error in diag(B S) at which the symmetric weights count as found.
const TOLERANCE: f64 = 1e-5;

impl Whitened {
    fn new(s: &Matrix, ridge: f64) -> Result<Self> {
        let (spectrum, ridge) = (s.spectrum()?, ridge * s.norm_squared()?);
        let w = Mat::from_fn(spectrum.values.len(), s.rows(), |i, j| {
            spectrum.vectors[(j, i)].conj() / (spectrum.values[i] + ridge).sqrt()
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
        Matrix::from_mat(&linalg::product(&self.weighted(&self.multipliers()), &self.w), self.complex)
    }

    /// μ.
    fn multipliers(&self) -> Vec<f64> {
        // A zero column has no constraint to meet, so its multiplier is held at 1.
        let leverage = self.diagonal(&self.q_adjoint);
        let constraints = |mu: &[f64]| -> Vec<f64> {
            let values = self.diagonal(&self.weighted(mu)).into_iter().zip(mu).zip(&leverage);
            values.map(|((value, &mu), &leverage)| if leverage > 0.0 { value } else { mu }).collect()
        };
        let start: Vec<f64> =
            leverage.iter().map(|&p| if p > 0.0 { p.max(1e-30).recip() } else { 1.0 }).collect();
        let mu = conjugate_gradients(&constraints, start.clone()).filter(|mu| mu.iter().all(|&m| m > 0.0));
        // If the constraints cannot all be met with μ > 0, which keeps B S positive semidefinite,
        // multiplicative updates come as close as positive multipliers allow.
        mu.unwrap_or_else(|| {
            (0..50)
                .fold(start, |mu, _| mu.iter().zip(constraints(&mu)).map(|(m, d)| m / d.max(1e-30)).collect())
        })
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
