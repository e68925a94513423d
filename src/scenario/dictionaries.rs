//! Structured matrices from outside random access: arrays, delays, blurs, transforms and pooled tests.

use std::f64::consts::PI;
use std::sync::Arc;

use num_complex::Complex64;

use super::pilots::Pilots;
use super::random::{self, Random};
use crate::error::ensure;
use crate::operator::{Boundary, Convolution, LinearOperator, PartialTransform, SparseMatrix};
use crate::tensor::Matrix;
use crate::{Array, Error, Result};

/// The keys of the scenario that shape these matrices. Each has a default.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Shape<'a> {
    pub field_of_view_deg: Option<f64>,
    pub oversampling: Option<f64>,
    pub subcarriers: Option<usize>,
    pub kernel: Option<&'a [f64]>,
    pub ones_per_column: Option<usize>,
}

impl Shape<'_> {
    /// A linear array at half-wavelength spacing, towards angles spread evenly over the field of view.
    pub fn steering(self, sensors: usize, directions: usize) -> Result<Matrix> {
        let width = self.field_of_view_deg.unwrap_or(120.0);
        ensure!(
            width > 0.0 && width < 180.0,
            "scenario.field_of_view_deg must lie between 0 and 180, exclusive"
        );
        Ok(Matrix::from_fn(sensors, directions, true, |sensor, direction| {
            let angle = width * (direction as f64 / (directions.max(2) - 1) as f64 - 0.5);
            Complex64::cis(PI * sensor as f64 * angle.to_radians().sin())
        }))
    }

    /// Some of the subcarriers, drawn at random, against delays finer than their bandwidth resolves.
    pub fn fourier(self, length: usize, delays: usize, random: &mut Random) -> Result<Matrix> {
        let oversampling = self.oversampling.unwrap_or(2.0);
        ensure!((1.0..=1e3).contains(&oversampling), "scenario.oversampling must lie between 1 and 1000");
        let least = length.max((delays as f64 / oversampling).ceil() as usize);
        let subcarriers = self.subcarriers.unwrap_or(least);
        ensure!(
            (least..=1 << 24).contains(&subcarriers),
            "scenario.subcarriers must lie between {least} and 2^24, to hold the pilots and to tell the delays apart"
        );
        let (rows, period) = (random::subset(random, subcarriers, length), oversampling * subcarriers as f64);
        Ok(Matrix::from_fn(length, delays, true, |row, delay| {
            Complex64::cis(-2.0 * PI * (rows[row] * delay) as f64 / period)
        }))
    }

    /// The kernel, with a largest tap of 1.
    fn taps(self) -> Result<Vec<f64>> {
        let ricker = |tap: i32| {
            let phase = (PI * 0.1 * f64::from(tap)).powi(2);
            (1.0 - 2.0 * phase) * (-phase).exp()
        };
        let kernel = self.kernel.map_or_else(|| (-20..=20).map(ricker).collect(), <[f64]>::to_vec);
        let largest = kernel.iter().fold(0.0, |most: f64, tap| most.max(tap.abs()));
        ensure!(largest.is_normal(), "scenario.kernel needs at least one tap that is not zero");
        Ok(kernel.iter().map(|tap| tap / largest).collect())
    }

    /// A centred kernel. More rows than columns see its tails too, and fewer sample it evenly.
    pub fn convolution(self, length: usize, size: usize) -> Result<Matrix> {
        let kernel = self.taps()?;
        let (centre, margin) = ((kernel.len() - 1) / 2, length.saturating_sub(size) / 2);
        Ok(Matrix::from_fn(length, size, false, |row, column| {
            let position = if length < size { row * size / length } else { row };
            let tap = (position + centre).checked_sub(column + margin).and_then(|at| kernel.get(at));
            tap.copied().unwrap_or(0.0).into()
        }))
    }

    /// Pooled tests: each column has ones in a few rows, drawn at random.
    pub fn sparse(self, length: usize, items: usize, random: &mut Random) -> Result<Matrix> {
        let ones = self.ones(length)?;
        let pools: Vec<Vec<usize>> = (0..items).map(|_| random::subset(random, length, ones)).collect();
        Ok(Matrix::from_fn(length, items, false, |row, item| f64::from(pools[item].contains(&row)).into()))
    }

    fn ones(self, length: usize) -> Result<usize> {
        let ones = self.ones_per_column.unwrap_or(length.min(3));
        ensure!(
            (1..=length).contains(&ones),
            "scenario.ones_per_column must lie between 1 and pilot_length, {length}"
        );
        Ok(ones)
    }

    /// The pilots as an operator whose matrix is never formed.
    pub fn operator(
        self,
        pilots: Pilots,
        length: usize,
        size: usize,
        random: &mut Random,
    ) -> Result<Arc<dyn LinearOperator>> {
        let mut rows = || {
            ensure!(
                length <= size,
                "a partial transform keeps some of its {size} rows; lower pilot_length or raise devices"
            );
            Ok(random::subset(random, size, length))
        };
        Ok(match pilots {
            Pilots::PartialDct => Arc::new(PartialTransform::dct(&[size], &rows()?)?),
            Pilots::Fourier => {
                ensure!(
                    self.oversampling.is_none_or(|factor| factor == 1.0) && self.subcarriers.is_none(),
                    "without a matrix, Fourier pilots are rows of the plain DFT; drop oversampling and subcarriers"
                );
                Arc::new(PartialTransform::fourier(&[size], &rows()?)?)
            }
            Pilots::Convolution => {
                let kernel = self.taps()?;
                let full = size + kernel.len() - 1;
                ensure!(
                    [size, full].contains(&length),
                    "without a matrix, a convolution has pilot_length {size} or {full}"
                );
                let boundary = if length == size { Boundary::Same } else { Boundary::Full };
                Arc::new(Convolution::new(&[size], Array::list(kernel), boundary)?)
            }
            Pilots::Sparse => {
                let ones = self.ones(length)?;
                let rows: Vec<usize> = (0..size).flat_map(|_| random::subset(random, length, ones)).collect();
                let columns: Vec<usize> = (0..rows.len()).map(|at| at / ones).collect();
                Arc::new(SparseMatrix::new(
                    [length, size],
                    &rows,
                    &columns,
                    &Array::list(vec![1f32; rows.len()]),
                )?)
            }
            _ => {
                return Err(Error::input(
                    "scenario.matrix_free needs the pilots \"partial-dct\", \"fourier\", \"convolution\" or \"sparse\"",
                ));
            }
        })
    }
}

/// Rows of the orthonormal DCT-II, drawn at random.
pub(super) fn partial_dct(length: usize, size: usize, random: &mut Random) -> Result<Matrix> {
    ensure!(
        length <= size,
        "a partial DCT keeps some of its {size} rows; lower pilot_length or raise devices"
    );
    let rows = random::subset(random, size, length);
    Ok(Matrix::from_fn(length, size, false, |row, column| {
        let weight = if rows[row] == 0 { 0.5f64.sqrt() } else { 1.0 };
        (weight * (PI * rows[row] as f64 * (column as f64 + 0.5) / size as f64).cos()).into()
    }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tensor::linalg;

    fn stream() -> Random {
        random::stream(1, "pilots", 0)
    }

    fn rows_are_orthogonal(matrix: &Matrix) -> bool {
        let gram = linalg::product(&matrix.to_mat(), &linalg::adjoint(&matrix.to_mat()));
        let expected = |i, j| if i == j { gram[(0, 0)] } else { Complex64::ZERO };
        (0..matrix.rows()).all(|i| (0..matrix.rows()).all(|j| (gram[(i, j)] - expected(i, j)).norm() < 1e-4))
    }

    #[test]
    fn transforms_have_orthogonal_rows_over_a_whole_period() {
        assert!(rows_are_orthogonal(&partial_dct(16, 16, &mut stream()).unwrap()));
        assert!(rows_are_orthogonal(&Shape::default().fourier(9, 40, &mut stream()).unwrap()));
        let part = Shape { subcarriers: Some(64), ..Shape::default() };
        assert!(!rows_are_orthogonal(&part.fourier(9, 40, &mut stream()).unwrap()));
    }

    #[test]
    fn an_array_sees_a_quarter_turn_per_sensor_at_thirty_degrees() {
        let matrix = Shape::default().steering(4, 5).unwrap();
        assert!((matrix.get(1, 3) - Complex64::I).norm() < 1e-6 && (matrix.get(3, 2) - 1.0).norm() < 1e-6);
    }

    #[test]
    fn convolution_is_that_of_numpy_in_its_same_and_full_modes() {
        let shape = Shape { kernel: Some(&[1.0, 0.5, 0.25]), ..Shape::default() };
        let column = |length, at| {
            shape.convolution(length, 4).unwrap().column(at).iter().map(|v| v.re).collect::<Vec<_>>()
        };
        assert_eq!(column(4, 0), [0.5, 0.25, 0.0, 0.0]);
        assert_eq!(column(6, 3), [0.0, 0.0, 0.0, 1.0, 0.5, 0.25]);
    }

    #[test]
    fn each_item_is_in_as_many_pools_as_asked() {
        let matrix =
            Shape { ones_per_column: Some(4), ..Shape::default() }.sparse(11, 30, &mut stream()).unwrap();
        assert!((0..30).all(|item| matrix.column(item).iter().map(|v| v.re).sum::<f32>() == 4.0));
    }
}
