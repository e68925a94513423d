//! The random matrices of the discrete scenario.

use std::f64::consts::{PI, SQRT_2};

use burn::tensor::Device;
use faer::Side;
use serde::{Deserialize, Serialize};

use crate::error::ensure;
use crate::problem::Dimensions;
use crate::scenario::random::{self, Random};
use crate::tensor::linalg::Mat;
use crate::tensor::{Matrix, Signals};
use crate::{Error, Result, io};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Family {
    /// Independent entries of variance 1/L.
    Gaussian,
    /// Φ_R^½ G Φ_T^½ for a Gaussian G, with Φ(i, j) = J₀(2π spacing |i − j|).
    Correlated,
    /// Random rows of the orthonormal DCT-II, times √(N/L).
    PartialDct,
}

/// A family at one size.
pub(super) struct Ensemble {
    family: Family,
    dimensions: Dimensions,
    /// Factors of Φ_R and Φ_T.
    factors: Option<[Matrix; 2]>,
}

impl Ensemble {
    pub fn new(family: Family, dimensions: Dimensions, spacing: f64) -> Result<Self> {
        let (rows, columns) = (dimensions.pilot_length, dimensions.devices);
        ensure!(
            family != Family::PartialDct || rows <= columns,
            "a partial DCT has at most as many rows as columns; scenario.ratio must be at most 1"
        );
        ensure!(
            spacing > 0.0 && spacing <= 1e3,
            "scenario.spacing, in wavelengths, must be above 0 and at most 1000"
        );
        let factors = match family {
            Family::Correlated => Some([factor(rows, spacing)?, factor(columns, spacing)?]),
            _ => None,
        };
        Ok(Self { family, dimensions, factors })
    }

    pub fn draw(&self, random: &mut Random) -> Matrix {
        let Dimensions { pilot_length: rows, devices: columns, parts, .. } = self.dimensions;
        let unit = (rows as f64).sqrt().recip();
        if self.family == Family::PartialDct {
            let chosen = random::subset(random, columns, rows);
            return Matrix::from_fn(rows, columns, false, |i, j| {
                let angle = PI * (chosen[i] * (2 * j + 1)) as f64 / (2 * columns) as f64;
                (unit * angle.cos() * if chosen[i] == 0 { 1.0 } else { SQRT_2 }).into()
            });
        }
        let Some([receive, transmit]) = &self.factors else {
            return Matrix::from_fn(rows, columns, parts == 2, |_, _| random::gaussian(random, parts) * unit);
        };
        let mut white = Signals::zeros([1, rows, parts, columns]);
        random::add_noise(random, &mut white.values, unit * unit, parts);
        let half = transmit.apply(white.to_tensor(&Device::flex()));
        let coloured = Signals::from_tensor(receive.apply(half.swap_dims(1, 3)));
        Matrix::from_fn(rows, columns, parts == 2, |i, j| coloured.get(0, i, j))
    }
}

/// The Cholesky factor of Φ. A Gaussian matrix is invariant under rotations, so any factor gives
/// the product the same distribution as the symmetric root does.
fn factor(size: usize, spacing: f64) -> Result<Matrix> {
    io::check_memory(48.0 * (size as f64).powi(2), &format!("a correlation matrix of size {size}"))?;
    let mut by_lag: Vec<f64> = (0..size).map(|lag| libm::j0(2.0 * PI * spacing * lag as f64)).collect();
    // Below half a wavelength Φ is singular to working precision.
    by_lag[0] += 1e-8;
    let factors = Mat::from_fn(size, size, |i, j| by_lag[i.abs_diff(j)].into())
        .llt(Side::Lower)
        .map_err(|_| Error::failure("the antennas' correlation matrix has no Cholesky factor"))?;
    let lower = factors.L();
    Ok(Matrix::from_fn(size, size, false, |i, j| if i >= j { lower[(i, j)] } else { 0.0.into() }))
}
