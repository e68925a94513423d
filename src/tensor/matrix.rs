//! A constant real or complex matrix, with the things derived from it cached beside it.

use std::any::Any;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use burn::tensor::{Device, Tensor};
use num_complex::{Complex32, Complex64};

use super::linalg::{self, Mat};
use super::{real_form, tensor};
use crate::Result;
use crate::io::Array;

/// A matrix in single precision, stored by columns.
#[derive(Debug)]
pub struct Matrix {
    rows: usize,
    columns: usize,
    complex: bool,
    values: Vec<Complex32>,
    on_devices: Mutex<Vec<(Device, Tensor<2>)>>,
    derived: Mutex<Vec<(String, Arc<Matrix>)>>,
    spectrum: OnceLock<Result<Spectrum>>,
    kept: Mutex<Vec<Arc<dyn Any + Send + Sync>>>,
}

/// The non-zero part of the eigendecomposition S Sᴴ = U diag(values) Uᴴ.
#[derive(Debug)]
pub(crate) struct Spectrum {
    /// Squared singular values of S, in descending order; as many as its rank.
    pub values: Vec<f64>,
    /// U, `[L, rank]`. It is real when S is.
    pub vectors: Mat,
}

impl Spectrum {
    /// The first `rows` rows of Uᴴ, which are zero beyond the rank.
    pub fn rotation(&self, rows: usize) -> Mat {
        let u = &self.vectors;
        Mat::from_fn(rows, u.nrows(), |i, j| if i < u.ncols() { u[(j, i)].conj() } else { Complex64::ZERO })
    }
}

fn lock<T>(cache: &Mutex<T>) -> MutexGuard<'_, T> {
    cache.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Matrix {
    /// Calls `entry(row, column)` column by column. A real matrix keeps the real parts.
    pub(crate) fn from_fn(
        rows: usize,
        columns: usize,
        complex: bool,
        mut entry: impl FnMut(usize, usize) -> Complex64,
    ) -> Self {
        let mut values = Vec::with_capacity(rows * columns);
        for column in 0..columns {
            values.extend((0..rows).map(|row| {
                let value = entry(row, column);
                Complex32::new(value.re as f32, if complex { value.im as f32 } else { 0.0 })
            }));
        }
        Self {
            rows,
            columns,
            complex,
            values,
            on_devices: Mutex::default(),
            derived: Mutex::default(),
            spectrum: OnceLock::new(),
            kept: Mutex::default(),
        }
    }

    pub(crate) fn from_mat(mat: &Mat, complex: bool) -> Self {
        Self::from_fn(mat.nrows(), mat.ncols(), complex, |i, j| mat[(i, j)])
    }

    /// Matrix number `index` of an array whose last two axes are rows and columns, with each
    /// column multiplied by `gain(column)`.
    pub(crate) fn from_array(array: &Array, index: usize, gain: impl Fn(usize) -> f64) -> Self {
        let shape = array.shape();
        let (rows, columns) = (shape[shape.len() - 2], shape[shape.len() - 1]);
        Self::from_fn(rows, columns, array.is_complex(), |i, j| {
            array.get((index * rows + i) * columns + j) * gain(j)
        })
    }

    /// Matrices of one size as an array of shape `leading + [rows, columns]`, with each column
    /// multiplied by `gain(column)`.
    pub(crate) fn stack(matrices: &[&Self], leading: &[usize], gain: impl Fn(usize) -> f64) -> Result<Array> {
        let (rows, columns) = matrices.first().map_or((0, 0), |m| (m.rows, m.columns));
        let shape = [leading, &[rows, columns]].concat();
        let gain = &gain;
        let values = matrices.iter().flat_map(|m| {
            (0..rows * columns).map(move |i| m.column(i % columns)[i / columns] * gain(i % columns) as f32)
        });
        if matrices.iter().any(|m| m.complex) {
            Array::new(shape, values.collect::<Vec<_>>())
        } else {
            Array::new(shape, values.map(|v| v.re).collect::<Vec<_>>())
        }
    }

    pub(crate) fn to_array(&self) -> Result<Array> {
        Self::stack(&[self], &[], |_| 1.0)
    }

    pub(crate) fn to_mat(&self) -> Mat {
        Mat::from_fn(self.rows, self.columns, |i, j| self.get(i, j))
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn columns(&self) -> usize {
        self.columns
    }

    pub(crate) fn is_complex(&self) -> bool {
        self.complex
    }

    #[inline]
    pub(crate) fn column(&self, column: usize) -> &[Complex32] {
        &self.values[column * self.rows..][..self.rows]
    }

    #[inline]
    pub(crate) fn get(&self, row: usize, column: usize) -> Complex64 {
        let value = self.values[column * self.rows + row];
        Complex64::new(value.re.into(), value.im.into())
    }

    pub(crate) fn adjoint(&self) -> Self {
        Self::from_fn(self.columns, self.rows, self.complex, |i, j| self.get(j, i).conj())
    }

    /// Whether the two agree up to single-precision rounding.
    pub(crate) fn is_close(&self, other: &Self) -> bool {
        let largest = self.values.iter().map(|v| v.l1_norm()).fold(0.0, f32::max);
        let close = |(a, b): (&Complex32, &Complex32)| (a - b).l1_norm() <= 1e-4 * largest;
        (self.rows, self.columns) == (other.rows, other.columns)
            && self.values.iter().zip(&other.values).all(close)
    }

    /// Appends the transposed real form, `[parts·columns, parts·rows]` in C order.
    pub(crate) fn push_real_form(&self, parts: usize, out: &mut Vec<f32>) {
        for part in 0..parts {
            for column in self.values.chunks_exact(self.rows) {
                out.extend(column.iter().map(|v| if part == 0 { v.re } else { -v.im }));
                if parts == 2 {
                    out.extend(column.iter().map(|v| if part == 0 { v.im } else { v.re }));
                }
            }
        }
    }

    fn on(&self, device: &Device) -> Tensor<2> {
        let device = device.clone().without_autodiff();
        let mut cache = lock(&self.on_devices);
        if let Some((_, tensor)) = cache.iter().find(|(known, _)| *known == device) {
            return tensor.clone();
        }
        let parts = 1 + usize::from(self.complex);
        let mut values = Vec::with_capacity(self.values.len() * parts * parts);
        self.push_real_form(parts, &mut values);
        let form = tensor(values, [parts * self.columns, parts * self.rows], &device);
        cache.push((device, form.clone()));
        form
    }

    /// The product with each sample: `[T, M, P, columns]` to `[T, M, P, rows]`.
    pub(crate) fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        real_form::apply(self.on(&signal.device()), signal)
    }

    /// The product of the adjoint with each sample: `[T, M, P, rows]` to `[T, M, P, columns]`.
    pub(crate) fn apply_adjoint(&self, signal: Tensor<4>) -> Tensor<4> {
        real_form::apply(self.on(&signal.device()).transpose(), signal)
    }

    /// The matrix known by `name` that `compute` makes from this one, computed once.
    pub(crate) fn derived(&self, name: &str, compute: impl FnOnce() -> Result<Self>) -> Result<Arc<Self>> {
        if let Some((_, matrix)) = lock(&self.derived).iter().find(|(known, _)| known == name) {
            return Ok(matrix.clone());
        }
        let matrix = Arc::new(compute()?);
        self.remember(name, matrix.clone());
        Ok(matrix)
    }

    /// Supplies a derived matrix that was stored earlier. Of those named `KEY=VALUE`, one is kept for
    /// each key.
    pub(crate) fn remember(&self, name: &str, matrix: Arc<Self>) {
        let mut cache = lock(&self.derived);
        cache.retain(|(known, _)| known.split('=').next() != name.split('=').next());
        cache.push((name.to_owned(), matrix));
    }

    /// The one value of its type that is made from this matrix, computed once.
    pub(crate) fn kept<T: Any + Send + Sync>(&self, compute: impl FnOnce() -> T) -> Arc<T> {
        if let Some(known) = lock(&self.kept).iter().find_map(|known| known.clone().downcast().ok()) {
            return known;
        }
        let value = Arc::new(compute());
        lock(&self.kept).push(value.clone());
        value
    }

    pub(crate) fn spectrum(&self) -> Result<&Spectrum> {
        let compute = || {
            let mat = self.to_mat();
            let (values, vectors) = linalg::hermitian_eigen(&linalg::product(&mat, &linalg::adjoint(&mat)))?;
            // Singular values below this are the rounding of the single-precision entries.
            let floor = values.last().copied().unwrap_or(0.0) * 1e-11;
            let kept: Vec<usize> = (0..self.rows).rev().filter(|&i| values[i] > floor).collect();
            Ok(Spectrum {
                values: kept.iter().map(|&i| values[i]).collect(),
                vectors: Mat::from_fn(self.rows, kept.len(), |i, j| vectors[(i, kept[j])]),
            })
        };
        self.spectrum.get_or_init(compute).as_ref().map_err(Clone::clone)
    }

    /// The largest eigenvalue of Sᴴ S: the Lipschitz constant of the least-squares gradient.
    pub(crate) fn norm_squared(&self) -> Result<f64> {
        Ok(self.spectrum()?.values.first().copied().unwrap_or(0.0))
    }
}
