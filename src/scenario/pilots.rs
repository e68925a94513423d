//! Pilot matrices with unit-norm columns.

use std::f64::consts::{FRAC_1_SQRT_2, PI};

use num_complex::Complex64;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::dictionaries::{self, Shape};
use super::random::{self, Random};
use crate::error::ensure;
use crate::io::{self, Array};
use crate::tensor::Matrix;
use crate::tensor::linalg::{self, Mat};
use crate::{Error, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Pilots {
    ZadoffChu,
    Gaussian,
    Binary,
    Qpsk,
    Steering,
    Fourier,
    Convolution,
    PartialDct,
    Sparse,
}

impl Pilots {
    /// A `[length, devices]` matrix. `parts` is 1 for a real system, which rules out complex pilots.
    pub fn draw(self, length: usize, devices: usize, parts: usize, random: &mut Random) -> Result<Matrix> {
        self.shaped(Shape::default(), length, devices, parts, random)
    }

    /// [`draw`](Self::draw), with the keys that shape a structured matrix.
    pub(super) fn shaped(
        self,
        shape: Shape,
        length: usize,
        devices: usize,
        parts: usize,
        random: &mut Random,
    ) -> Result<Matrix> {
        ensure!(
            parts == 2 || !matches!(self, Self::ZadoffChu | Self::Qpsk | Self::Steering | Self::Fourier),
            "Zadoff-Chu, QPSK, steering and Fourier pilots are complex; with field = \"real\" choose \"gaussian\", \
             \"binary\", \"convolution\", \"partial-dct\" or \"sparse\""
        );
        let unit = |matrix: Matrix| {
            let empty = (0..devices).find(|&j| matrix.column(j).iter().all(|v| v.norm() < 1e-6));
            ensure!(
                empty.is_none(),
                "no row of the matrix sees device {}; raise pilot_length",
                empty.unwrap_or(0)
            );
            Ok(normalised(&matrix))
        };
        let gain = (length as f64).sqrt().recip();
        let sign = |random: &mut Random| if random.random() { gain } else { -gain };
        Ok(match self {
            Self::ZadoffChu => zadoff_chu(length, devices)?,
            Self::Binary => Matrix::from_fn(length, devices, false, |_, _| sign(random).into()),
            Self::Qpsk => Matrix::from_fn(length, devices, true, |_, _| {
                Complex64::new(sign(random), sign(random)) * FRAC_1_SQRT_2
            }),
            Self::Gaussian => normalised(&Matrix::from_fn(length, devices, parts == 2, |_, _| {
                random::gaussian(random, parts)
            })),
            Self::Steering => unit(shape.steering(length, devices)?)?,
            Self::Fourier => unit(shape.fourier(length, devices, random)?)?,
            Self::Convolution => unit(shape.convolution(length, devices)?)?,
            Self::PartialDct => unit(dictionaries::partial_dct(length, devices, random)?)?,
            Self::Sparse => unit(shape.sparse(length, devices, random)?)?,
        })
    }
}

fn coprime(a: usize, b: usize) -> bool {
    if b == 0 { a == 1 } else { coprime(b, a % b) }
}

/// All cyclic shifts of as many roots as the devices need. Two roots whose difference is coprime
/// to the length have the lowest possible correlation, 1/√L, so those are preferred.
fn zadoff_chu(length: usize, devices: usize) -> Result<Matrix> {
    let mut candidates: Vec<usize> = (1..length.max(2)).filter(|&root| coprime(root, length)).collect();
    let needed = devices.div_ceil(length);
    ensure!(
        needed <= candidates.len(),
        "there are only {} Zadoff-Chu sequences of length {length}, too few for {devices} devices; \
         raise pilot_length (a prime has the most) or choose other pilots",
        candidates.len() * length
    );
    let mut roots: Vec<usize> = Vec::new();
    while roots.len() < needed {
        let worst_divisor = |&at: &usize| {
            let divisor = |root: &usize| {
                (1..=length)
                    .rev()
                    .find(|d| length.is_multiple_of(*d) && candidates[at].abs_diff(*root).is_multiple_of(*d))
            };
            roots.iter().filter_map(divisor).max()
        };
        let best = (0..candidates.len()).min_by_key(worst_divisor).unwrap_or(0);
        roots.push(candidates.remove(best));
    }
    Ok(Matrix::from_fn(length, devices, true, |row, device| {
        let n = ((row + device) % length) as u128;
        let half_turns = roots[device / length] as u128 * n * (n + length as u128 % 2) % (2 * length as u128);
        Complex64::from_polar((length as f64).sqrt().recip(), -PI * half_turns as f64 / length as f64)
    }))
}

fn normalised(matrix: &Matrix) -> Matrix {
    let norm = |j| matrix.column(j).iter().map(|v| f64::from(v.norm_sqr())).sum::<f64>().sqrt();
    let norms: Vec<f64> = (0..matrix.columns()).map(norm).collect();
    Matrix::from_fn(matrix.rows(), matrix.columns(), matrix.is_complex(), |i, j| matrix.get(i, j) / norms[j])
}

/// The norm of each column of an `[L, N]` array.
pub(crate) fn column_norms(array: &Array) -> Result<Vec<f64>> {
    let (rows, columns) = (array.shape()[0], array.shape()[1]);
    let (mut norms, mut filled) = (vec![0.0f64; columns], vec![false; columns]);
    for (at, value) in (0..rows * columns).map(|at| (at % columns, array.get(at))) {
        norms[at] += value.norm_sqr();
        filled[at] |= value != Complex64::ZERO;
    }
    ensure!(filled.contains(&true), "the matrix is all zero, so it says nothing of X");
    match (0..columns).find(|&column| filled[column] && !norms[column].is_normal()) {
        Some(column) => Err(Error::input(format!(
            "column {column} of the matrix is too large or too small to square; rescale it"
        ))),
        None => Ok(norms.into_iter().map(f64::sqrt).collect()),
    }
}

/// Reads `FILE` or `FILE:NAME` and normalises its columns.
pub(crate) fn read(spec: &str) -> Result<Matrix> {
    let array = io::read_array(spec, &["S", "A", "Phi", "D", "H"])?;
    let checked = || {
        ensure!(
            array.shape().len() == 2 && !array.is_empty(),
            "the matrix has shape {:?}; it must be [L, N]",
            array.shape()
        );
        array.check_finite("the matrix")?;
        let norms = column_norms(&array)?;
        let zero = norms.iter().position(|&norm| norm == 0.0);
        ensure!(
            zero.is_none(),
            "column {} of the matrix is zero, so it is no pilot; remove it",
            zero.unwrap_or(0)
        );
        Ok(norms)
    };
    let norms = checked().map_err(|error| error.context(spec))?;
    Ok(Matrix::from_array(&array, 0, |column| norms[column].recip()))
}

/// The matrix with geometrically spaced singular values whose extremes have the given ratio.
/// Normalising the columns moves them a little, so the two steps alternate until both hold.
pub(crate) fn with_condition_number(mut matrix: Matrix, ratio: f64) -> Result<Matrix> {
    for _ in 0..4 {
        let spectrum = crate::tensor::spectrum::Spectrum::canonical(&matrix)?;
        let (u, rank) = (&spectrum.vectors, spectrum.values.len());
        let gain = |j: usize| ratio.powf(-(j as f64) / (rank.max(2) - 1) as f64) / spectrum.values[j].sqrt();
        let scaled = Mat::from_fn(u.nrows(), rank, |i, j| u[(i, j)] * gain(j));
        let shaping = linalg::product(&scaled, &linalg::adjoint(u));
        matrix =
            normalised(&Matrix::from_mat(&linalg::product(&shaping, &matrix.to_mat()), matrix.is_complex()));
    }
    Ok(matrix)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn draw(pilots: Pilots, length: usize, devices: usize) -> Matrix {
        pilots.draw(length, devices, 2, &mut random::stream(1, "pilots", 0)).unwrap()
    }

    #[test]
    fn zadoff_chu_is_a_tight_frame_of_least_coherence() {
        let matrix = draw(Pilots::ZadoffChu, 125, 250);
        let mat = matrix.to_mat();
        let gram = linalg::product(&linalg::adjoint(&mat), &mat);
        let off_diagonal = (0..250).flat_map(|i| (0..i).map(move |j| (i, j)));
        let coherence = off_diagonal.map(|at| gram[at].norm()).fold(0.0, f64::max);
        assert!((coherence - 125f64.sqrt().recip()).abs() < 1e-6);
        assert!(matrix.spectrum().unwrap().values.iter().all(|value| (value - 2.0).abs() < 1e-5));
    }

    #[test]
    fn every_family_has_unit_columns() {
        use Pilots::*;
        for pilots in [ZadoffChu, Gaussian, Binary, Qpsk, Steering, Fourier, Convolution, PartialDct, Sparse]
        {
            let norms = column_norms(&draw(pilots, 12, 31).to_array().unwrap()).unwrap();
            assert!(norms.iter().all(|norm| (norm - 1.0).abs() < 1e-6), "{pilots:?}");
        }
    }

    #[test]
    fn the_condition_number_is_met() {
        let matrix = with_condition_number(draw(Pilots::Gaussian, 30, 60), 50.0).unwrap();
        let values = &matrix.spectrum().unwrap().values;
        assert!(((values[0] / values[29]).sqrt() - 50.0).abs() < 1.0);
    }
}
