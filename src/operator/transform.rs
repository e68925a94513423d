//! Some of the outputs of a unitary transform.

use std::f64::consts::PI;
use std::sync::Arc;

use burn::tensor::Tensor;
use num_complex::{Complex32, Complex64};

use super::grid::{self, Grid};
use super::{LinearOperator, on_the_host, stored};
use crate::error::ensure;
use crate::kernel::linear::HostMap;
use crate::{Array, Result};

/// Some rows of the orthonormal DCT-II or of the unitary DFT, on a grid of any number of axes.
///
/// ```
/// use proxfold::{LinearOperator, PartialTransform};
///
/// let image = PartialTransform::dct(&[32, 32], &[0, 5, 33, 700])?;
/// assert_eq!(image.shape(), [4, 1024]);
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct PartialTransform(Arc<Partial>);

struct Partial {
    grid: Grid,
    rows: Vec<u32>,
    all: Vec<u32>,
    /// For the DCT, half of each output's weight and quarter-sample delay, on each axis.
    twiddles: Option<Vec<Vec<Complex32>>>,
}

impl std::fmt::Debug for Partial {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = if self.twiddles.is_some() { "DCT" } else { "DFT" };
        write!(f, "{} rows of the {name} on {:?}", self.rows.len(), self.grid)
    }
}

impl PartialTransform {
    /// SciPy's `dctn(x.reshape(shape), norm="ortho").ravel()[rows]`. The rows count from 0 and are distinct.
    pub fn dct(shape: &[usize], rows: &[usize]) -> Result<Self> {
        Self::new(shape, rows, true)
    }

    /// NumPy's `fftn(x.reshape(shape), norm="ortho").ravel()[rows]`.
    pub fn fourier(shape: &[usize], rows: &[usize]) -> Result<Self> {
        Self::new(shape, rows, false)
    }

    fn new(shape: &[usize], rows: &[usize], cosine: bool) -> Result<Self> {
        let grid = Grid::new(shape)?;
        let mut taken = vec![false; grid.len()];
        ensure!(!rows.is_empty(), "the transform keeps no row; list at least one");
        for &row in rows {
            ensure!(row < grid.len(), "row {row} is out of range; the {} rows count from 0", grid.len());
            ensure!(!std::mem::replace(&mut taken[row], true), "row {row} is listed twice; list each once");
        }
        let twiddles = |&length: &usize| {
            let twiddle = |k: usize| {
                let weight = (if k == 0 { 0.25 } else { 0.5 } / length as f64).sqrt();
                let value = Complex64::from_polar(weight, -PI * k as f64 / (2 * length) as f64);
                Complex32::new(value.re as f32, value.im as f32)
            };
            (0..length).map(twiddle).collect()
        };
        Ok(Self(Arc::new(Partial {
            rows: rows.iter().map(|&row| row as u32).collect(),
            all: (0..grid.len() as u32).collect(),
            twiddles: cosine.then(|| shape.iter().map(twiddles).collect()),
            grid,
        })))
    }
}

impl Partial {
    /// The DCT-II through one FFT of the same length (Makhoul), or its transpose.
    fn cosine(&self, twiddles: &[Vec<Complex32>], adjoint: bool, values: &mut [Complex32]) {
        let (mut spare, mut scratch) = (Vec::new(), Vec::new());
        self.grid.along_axes(values, |axis, line| {
            let (length, twiddles) = (line.len(), &twiddles[axis]);
            let folded = |n: usize| if n.is_multiple_of(2) { n / 2 } else { length - 1 - n / 2 };
            let mirrored = |k: usize| if k == 0 { 0 } else { length - k };
            spare.resize(length, Complex32::ZERO);
            if adjoint {
                for (k, value) in spare.iter_mut().enumerate() {
                    *value = twiddles[k] * line[k] + twiddles[mirrored(k)].conj() * line[mirrored(k)];
                }
                self.grid.line_fft(axis, false, &mut spare, &mut scratch);
                line.iter_mut().enumerate().for_each(|(n, value)| *value = spare[folded(n)]);
            } else {
                line.iter().enumerate().for_each(|(n, value)| spare[folded(n)] = *value);
                self.grid.line_fft(axis, false, &mut spare, &mut scratch);
                for (k, value) in line.iter_mut().enumerate() {
                    *value = twiddles[k] * spare[k] + twiddles[k].conj() * spare[mirrored(k)];
                }
            }
        });
    }
}

impl HostMap for Partial {
    fn shape(&self) -> [usize; 2] {
        [self.rows.len(), self.all.len()]
    }

    fn map(&self, adjoint: bool, parts: usize, input: &[f32], out: &mut [f32]) {
        let places = if adjoint { [&self.rows[..], &self.all] } else { [&self.all[..], &self.rows] };
        grid::through(self.all.len(), places, (parts, input, out), |values| match &self.twiddles {
            Some(twiddles) => self.cosine(twiddles, adjoint, values),
            None => {
                self.grid.fft(adjoint, values);
                let gain = (values.len() as f32).sqrt().recip();
                values.iter_mut().for_each(|value| *value *= gain);
            }
        });
    }
}

impl LinearOperator for PartialTransform {
    on_the_host!();

    fn is_complex(&self) -> bool {
        self.0.twiddles.is_none()
    }

    /// The rows are orthonormal.
    fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        self.adjoint(residual / (shift + 1.0))
    }

    fn spectrum(&self) -> Option<Vec<(f64, f64)>> {
        Some(vec![(1.0, self.0.rows.len() as f64)])
    }

    fn arrays(&self) -> Option<Vec<(&'static str, Array)>> {
        let name = if self.is_complex() { stored::FOURIER_ROWS } else { stored::DCT_ROWS };
        let rows = stored::indices(self.0.rows.iter().map(|&row| row as usize));
        Some(vec![(name, rows), (stored::GRID, stored::indices(self.0.grid.shape.iter().copied()))])
    }
}
