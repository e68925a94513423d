//! Batches of signals, on the device and on the host.

use burn::tensor::{Device, Tensor, TensorData};
use num_complex::{Complex32, Complex64};
use rand::{RngExt, SeedableRng};

use crate::Result;
use crate::error::ensure;
use crate::io::{Array, Values};
use crate::kernel::vectorised;

/// Squared norm of each row over its columns and parts: `[T, M, P, N]` to `[T, 1, 1, N]`.
pub fn row_energy(signal: Tensor<4>) -> Tensor<4> {
    let [samples, columns, parts, rows] = signal.dims();
    signal.square().reshape([samples, 1, columns * parts, rows]).sum_dim(2)
}

/// Squared Frobenius norm of each sample: `[T, M, P, N]` to `[T, 1, 1, 1]`.
pub fn sample_energy(signal: Tensor<4>) -> Tensor<4> {
    let [samples, columns, parts, rows] = signal.dims();
    signal.square().reshape([samples, 1, 1, columns * parts * rows]).sum_dim(3)
}

/// Re⟨a, b⟩ of each sample.
pub(crate) fn inner(a: Tensor<4>, b: Tensor<4>) -> Tensor<4> {
    let [samples, columns, parts, rows] = a.dims();
    (a * b).reshape([samples, 1, 1, columns * parts * rows]).sum_dim(3)
}

/// Zero, with the gradient of `tensor`.
pub(crate) fn variation<const D: usize>(tensor: Tensor<D>) -> Tensor<D> {
    tensor.clone() - tensor.without_autodiff()
}

/// Signs that depend on the seed alone.
pub(crate) fn probe(seed: u64, dims: [usize; 4], device: &Device) -> Tensor<4> {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
    let signs = (0..dims.iter().product()).map(|_: usize| if random.random() { 1.0 } else { -1.0 });
    tensor(signs.collect(), dims, device)
}

impl Array {
    /// Signals `[T, rows, M]`, or one signal `[rows, M]`, as a tensor `[T, M, P, rows]`. P is 2 if the
    /// array is complex.
    pub fn to_signal(&self, device: &Device) -> Result<Tensor<4>> {
        let stacked = self.stacked()?;
        let samples: Vec<usize> = (0..stacked.shape()[0]).collect();
        let signals = Signals::from_array(&stacked, &samples, 1 + usize::from(self.is_complex()), |_, _| 1.0);
        Ok(tensor(signals.values, signals.dims, device))
    }

    /// A tensor `[T, M, P, rows]` as signals `[T, rows, M]`.
    pub fn from_signal(signal: Tensor<4>) -> Result<Self> {
        ensure!(
            signal.dims()[2] <= 2,
            "a signal is [T, M, P, rows] with P = 1 or 2, not {:?}",
            signal.dims()
        );
        Signals::to_array(&[&Signals::from_tensor(signal)], |_, _| 1.0)
    }

    /// A matrix `[L, N]`, or T of them, as a tensor `[T, P, L, N]`. P is 2 if the array is complex.
    pub fn to_matrices(&self, device: &Device) -> Result<Tensor<4>> {
        Ok(self.to_signal(device)?.permute([0, 2, 3, 1]))
    }

    fn stacked(&self) -> Result<std::borrow::Cow<'_, Self>> {
        match *self.shape() {
            [_, _, _] if !self.is_empty() => Ok(std::borrow::Cow::Borrowed(self)),
            [rows, columns] if !self.is_empty() => {
                self.clone().reshape([1, rows, columns]).map(std::borrow::Cow::Owned)
            }
            ref shape => Err(crate::Error::input(format!(
                "the array needs two or three axes and some entries, not {shape:?}"
            ))),
        }
    }
}

/// A tensor from values in C order.
pub(crate) fn tensor<const D: usize>(values: Vec<f32>, dims: [usize; D], device: &Device) -> Tensor<D> {
    Tensor::from_data(TensorData::new(values, dims), device)
}

/// A tensor's values in C order.
pub(crate) fn host<const D: usize>(tensor: Tensor<D>) -> Vec<f32> {
    tensor.try_into_vec_as().expect("a float tensor converts to f32")
}

/// The sum in double precision, in eight parts so that no addition waits for the last.
pub(crate) fn total(values: &[f32]) -> f64 {
    let ((whole, rest), mut sums) = (values.as_chunks::<8>(), [0.0; 8]);
    whole.iter().for_each(|values| (0..8).for_each(|lane| sums[lane] += f64::from(values[lane])));
    sums.into_iter().chain(rest.iter().copied().map(f64::from)).sum()
}

/// Samples `[M, P, rows]` as the entries of a `[T, rows, M]` array, each made from its column, row and gain.
/// Rows of zeros, which are most, are passed over.
fn by_rows<'a, T: Default + Clone>(
    samples: impl Iterator<Item = &'a [f32]>,
    [count, rows, columns]: [usize; 3],
    gain: impl Fn(usize, usize) -> f64,
    entry: impl Fn(&[f32], usize, f64) -> T,
) -> Vec<T> {
    let (mut values, mut bits) = (vec![T::default(); count * rows * columns], vec![0; rows]);
    for (t, (sample, out)) in samples.zip(values.chunks_exact_mut((rows * columns).max(1))).enumerate() {
        bits.fill(0);
        vectorised(
            #[inline(always)]
            || {
                for line in sample.chunks_exact(rows) {
                    bits.iter_mut().zip(line).for_each(|(bits, value)| *bits |= value.to_bits());
                }
            },
        );
        for (row, out) in out.chunks_exact_mut(columns).enumerate().filter(|&(row, _)| bits[row] != 0) {
            let gain = gain(t, row);
            for (out, column) in out.iter_mut().zip(sample.chunks_exact(sample.len() / columns)) {
                *out = entry(column, row, gain);
            }
        }
    }
    values
}

/// A batch of signals on the host, laid out `[T, M, P, rows]` like its tensor.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Signals {
    pub dims: [usize; 4],
    pub values: Vec<f32>,
}

impl Signals {
    pub fn zeros(dims: [usize; 4]) -> Self {
        Self { dims, values: vec![0.0; dims.iter().product()] }
    }

    pub fn from_tensor(tensor: Tensor<4>) -> Self {
        Self { dims: tensor.dims(), values: host(tensor) }
    }

    /// The given samples of a `[T, rows, M]` array, with each row multiplied by `gain(sample, row)`.
    pub fn from_array(
        array: &Array,
        samples: &[usize],
        parts: usize,
        gain: impl Fn(usize, usize) -> f64,
    ) -> Self {
        let mut signals = Self::zeros([samples.len(), array.shape()[2], parts, array.shape()[1]]);
        let widened = |value: Complex32| Complex64::new(value.re.into(), value.im.into());
        // The types are told apart once, and not for each entry.
        match array.values() {
            Values::F32(values) => {
                signals.fill_by_rows(samples, gain, values, |value| f64::from(value).into())
            }
            Values::F64(values) => signals.fill_by_rows(samples, gain, values, Complex64::from),
            Values::C32(values) => signals.fill_by_rows(samples, gain, values, widened),
            Values::C64(values) => signals.fill_by_rows(samples, gain, values, |value| value),
            Values::Bool(values) => signals.fill_by_rows(samples, gain, values, |on| f64::from(on).into()),
        }
        signals
    }

    fn fill_by_rows<T: Copy>(
        &mut self,
        samples: &[usize],
        gain: impl Fn(usize, usize) -> f64,
        values: &[T],
        widened: impl Fn(T) -> Complex64,
    ) {
        let ([_, columns, parts, rows], mut gains) = (self.dims, Vec::new());
        for (t, &sample) in samples.iter().enumerate() {
            gains.clear();
            gains.extend((0..rows).map(|row| gain(sample, row)));
            let given = values[sample * rows * columns..][..rows * columns].chunks_exact(columns.max(1));
            for (column, lines) in self.sample_mut(t).chunks_exact_mut((parts * rows).max(1)).enumerate() {
                let entries = given.clone().zip(&gains).map(|(row, &gain)| widened(row[column]) * gain);
                let (real, imaginary) = lines.split_at_mut(rows);
                if imaginary.is_empty() {
                    real.iter_mut().zip(entries).for_each(|(real, value)| *real = value.re as f32);
                } else {
                    for ((real, imaginary), value) in real.iter_mut().zip(imaginary).zip(entries) {
                        (*real, *imaginary) = (value.re as f32, value.im as f32);
                    }
                }
            }
        }
    }

    /// Batches of one shape as a `[T, rows, M]` array, with each row multiplied by `gain(sample, row)`.
    pub fn to_array(batches: &[&Self], gain: impl Fn(usize, usize) -> f64) -> Result<Array> {
        let [_, columns, parts, rows] = batches.first().map_or([0; 4], |batch| batch.dims);
        let shape = [batches.iter().map(|batch| batch.samples()).sum(), rows, columns];
        let samples = batches.iter().flat_map(|batch| (0..batch.samples()).map(move |t| batch.sample(t)));
        let scaled = |value: f32, gain: f64| (f64::from(value) * gain) as f32;
        if parts == 2 {
            Array::new(
                shape,
                by_rows(samples, shape, gain, |column, row, gain| {
                    Complex32::new(scaled(column[row], gain), scaled(column[rows + row], gain))
                }),
            )
        } else {
            Array::new(shape, by_rows(samples, shape, gain, |column, row, gain| scaled(column[row], gain)))
        }
    }

    /// One sample as a `[rows, M]` array in double precision, with each row multiplied by `gain(row)`.
    pub fn sample_array(&self, t: usize, gain: impl Fn(usize) -> f64) -> Array {
        let [_, columns, parts, rows] = self.dims;
        let values =
            (0..rows * columns).map(|at| self.get(t, at / columns, at % columns) * gain(at / columns));
        let list = match parts {
            2 => Array::list(values.collect::<Vec<_>>()),
            _ => Array::list(values.map(|value| value.re).collect::<Vec<_>>()),
        };
        list.reshape([rows, columns]).expect("a sample has an entry for each row and column")
    }

    pub fn to_tensor(&self, device: &Device) -> Tensor<4> {
        tensor(self.values.clone(), self.dims, device)
    }

    pub fn samples(&self) -> usize {
        self.dims[0]
    }

    pub fn rows(&self) -> usize {
        self.dims[3]
    }

    fn stride(&self) -> usize {
        self.dims[1..].iter().product()
    }

    /// One sample's `[M, P, rows]` values.
    pub fn sample(&self, t: usize) -> &[f32] {
        &self.values[t * self.stride()..][..self.stride()]
    }

    pub fn sample_mut(&mut self, t: usize) -> &mut [f32] {
        let stride = self.stride();
        &mut self.values[t * stride..][..stride]
    }

    #[inline]
    pub fn get(&self, t: usize, row: usize, column: usize) -> Complex64 {
        let [_, columns, parts, rows] = self.dims;
        let at = (t * columns + column) * parts * rows + row;
        let im = if parts == 2 { self.values[at + rows] } else { 0.0 };
        Complex64::new(self.values[at].into(), im.into())
    }

    /// Stores a value; a real batch keeps its real part.
    #[inline]
    pub fn set(&mut self, t: usize, row: usize, column: usize, value: Complex64) {
        let [_, columns, parts, rows] = self.dims;
        let at = (t * columns + column) * parts * rows + row;
        self.values[at] = value.re as f32;
        if parts == 2 {
            self.values[at + rows] = value.im as f32;
        }
    }

    /// Squared norm of each row of one sample.
    pub fn row_energies(&self, t: usize) -> Vec<f32> {
        let mut energies = vec![0.0; self.rows()];
        vectorised(
            #[inline(always)]
            || {
                for line in self.sample(t).chunks_exact(self.rows()) {
                    energies.iter_mut().zip(line).for_each(|(e, v)| *e += v * v);
                }
            },
        );
        energies
    }

    /// Squared Frobenius norm of one sample.
    pub fn energy(&self, t: usize) -> f64 {
        self.row_energies(t).into_iter().map(f64::from).sum()
    }
}
