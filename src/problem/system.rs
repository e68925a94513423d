//! What all samples of a scenario have in common.

use std::sync::Arc;

use num_complex::Complex64;
use serde::{Deserialize, Serialize};

use super::{Implicit, Operator};
use crate::Result;
use crate::error::ensure;
use crate::io::Array;
use crate::tensor::Matrix;
use crate::tensor::linalg::{self, Mat};

/// The sizes of one sample of Y = S X + Z.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Dimensions {
    /// L, the rows of S and Y.
    pub pilot_length: usize,
    /// N, the columns of S and rows of X.
    pub devices: usize,
    /// M, the columns of X and Y: antennas, slots or snapshots.
    pub columns: usize,
    /// P, 1 for real data and 2 for complex.
    pub parts: usize,
}

impl Dimensions {
    pub(crate) fn signal(self, samples: usize) -> [usize; 4] {
        [samples, self.columns, self.parts, self.devices]
    }

    pub(crate) fn measurements(self, samples: usize) -> [usize; 4] {
        [samples, self.columns, self.parts, self.pilot_length]
    }
}

impl std::fmt::Display for Dimensions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let field = if self.parts == 2 { "complex" } else { "real" };
        write!(f, "L={}, N={}, M={}, {field}", self.pilot_length, self.devices, self.columns)
    }
}

/// The link between the user's units and the normalised ones that methods work in:
/// S′ = S / column norm, Y′ = Y / scale and X′ = X · column norm / scale.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Units {
    pub scale: f64,
    /// Empty when every norm is 1.
    pub column_norms: Vec<f64>,
}

impl Default for Units {
    fn default() -> Self {
        Self { scale: 1.0, column_norms: Vec::new() }
    }
}

impl Units {
    pub fn column_norm(&self, row: usize) -> f64 {
        self.column_norms.get(row).copied().unwrap_or(1.0)
    }

    /// The factor on each row that undoes the normalisation of its column, up to a common scale that
    /// leaves the typical row at 1. `None` if all are alike.
    pub fn row_weights(&self) -> Option<Vec<f32>> {
        let norms = &self.column_norms;
        norms.iter().any(|&norm| norm != norms[0]).then(|| {
            let typical = *norms.clone().select_nth_unstable_by(norms.len() / 2, f64::total_cmp).1;
            norms.iter().map(|norm| (typical / norm) as f32).collect()
        })
    }

    /// What takes a row of the normalised X′ to the user's X.
    pub fn row_gain(&self, row: usize) -> f64 {
        self.scale / self.column_norm(row)
    }
}

/// The part of a problem that does not change from sample to sample.
#[derive(Debug, Clone)]
pub(crate) struct System {
    pub dimensions: Dimensions,
    /// S, if all samples share one explicit matrix.
    pub matrix: Option<Arc<Matrix>>,
    /// S, if all samples share one operator whose matrix is not formed.
    pub operator: Option<Arc<Implicit>>,
    /// Whether S is an array of antennas behind sketches, which each batch brings along.
    pub antenna_array: bool,
    /// How many explicit matrices each sample has of its own: 0, 1, or one per column.
    pub matrices_per_sample: usize,
    /// Whether problems come with their noise variance.
    pub knows_noise: bool,
    /// Whether every active row has a covariance of its own, which the truth of its sample holds.
    pub clustered: bool,
    pub covariances: Option<Arc<Covariances>>,
    pub alphabet: Option<Alphabet>,
    pub units: Units,
}

impl System {
    /// A system in normalised units whose noise variance is known, with no matrix or prior yet.
    pub fn new(dimensions: Dimensions) -> Self {
        Self {
            dimensions,
            matrix: None,
            operator: None,
            antenna_array: false,
            matrices_per_sample: 0,
            knows_noise: true,
            clustered: false,
            covariances: None,
            alphabet: None,
            units: Units::default(),
        }
    }

    /// S, if all samples share it.
    pub fn shared_operator(&self) -> Option<Operator> {
        self.matrix.as_ref().map(Operator::shared).or_else(|| self.operator.as_ref().map(Operator::implicit))
    }

    /// Whether every sample has explicit matrices, shared or not.
    pub fn is_explicit(&self) -> bool {
        self.matrix.is_some() || self.matrices_per_sample > 0
    }

    /// The system with the matrix of its operator, unless it has none or that is too large.
    pub fn filled(&self) -> Option<Self> {
        Some(Self { matrix: Some(self.operator.as_ref()?.filled()?), operator: None, ..self.clone() })
    }

    /// Whether the two have one S for all samples and it is the same, or neither has.
    pub fn shares_sensing_with(&self, other: &Self) -> bool {
        match (&self.matrix, &other.matrix, &self.operator, &other.operator) {
            (Some(a), Some(b), ..) => Arc::ptr_eq(a, b) || a.is_close(b),
            (.., Some(a), Some(b)) => a.is_close(b),
            unshared => matches!(unshared, (None, None, None, None)),
        }
    }

    fn signal_floats(&self) -> usize {
        let d = self.dimensions;
        d.columns * d.parts * d.devices.max(d.pilot_length)
    }

    fn matrix_floats(&self) -> usize {
        let d = self.dimensions;
        self.matrices_per_sample * d.pilot_length * d.devices * d.parts * d.parts
    }

    /// How many samples are solved together: few enough that a layer's tensors stay in cache, and
    /// enough to feed a matrix product. It depends on the sizes alone, never on the thread count.
    pub fn chunk(&self) -> usize {
        let by_signal = (98_304 / self.signal_floats()).max(96usize.div_ceil(self.dimensions.columns));
        by_signal
            .min((1 << 22) / self.signal_floats())
            .min((1 << 20) / self.matrix_floats().max(1))
            .clamp(1, 128)
    }

    /// Sample indices, cut into chunks.
    pub fn chunks(&self, samples: std::ops::Range<usize>) -> Vec<Vec<usize>> {
        let (end, chunk) = (samples.end, self.chunk());
        samples.step_by(chunk).map(|first| (first..end.min(first + chunk)).collect()).collect()
    }

    /// How many chunks are held in memory at once.
    pub fn wave(&self) -> usize {
        ((256e6 / (self.chunk() as f64 * self.sample_bytes())) as usize).clamp(2, 16)
    }

    /// Roughly what one sample and its solution occupy.
    pub fn sample_bytes(&self) -> f64 {
        4.0 * (4 * self.signal_floats() + 3 * self.matrix_floats()) as f64
    }
}

/// The covariance E[x xᴴ] of each row x of X when it is active.
#[derive(Debug)]
pub(crate) struct Covariances {
    /// N matrices of `[M, M]`: Hermitian, positive semidefinite and possibly singular.
    pub matrices: Vec<Mat>,
}

impl Covariances {
    /// Checks an `[N, M, M]` array, and multiplies matrix n by `gain(n)`.
    pub fn from_array(array: &Array, gain: impl Fn(usize) -> f64) -> Result<Self> {
        let size = array.shape()[1];
        let read = |n: usize| {
            let entry = |i: usize, j: usize| array.get((n * size + i) * size + j) * gain(n);
            let pairs = || (0..size * size).map(|at| (at / size, at % size));
            let largest = pairs().map(|(i, j)| entry(i, j).norm()).fold(0.0, f64::max);
            let skew = pairs().find(|&(i, j)| (entry(i, j) - entry(j, i).conj()).norm() > 1e-4 * largest);
            if let Some((i, j)) = skew {
                return Err(crate::Error::input(format!(
                    "covariance R[{n}] is not Hermitian: entry ({i}, {j}) is not the conjugate of \
                     ({j}, {i}); store (R + Rᴴ)/2, with shape [N, M, M]"
                )));
            }
            let matrix = Mat::from_fn(size, size, |i, j| (entry(i, j) + entry(j, i).conj()) / 2.0);
            let lowest = linalg::hermitian_eigen(&matrix)?.0[0];
            ensure!(
                lowest >= -1e-4 * largest * size as f64,
                "covariance R[{n}] has a negative eigenvalue; a covariance must be positive semidefinite"
            );
            Ok(matrix)
        };
        Ok(Self { matrices: (0..array.shape()[0]).map(read).collect::<Result<_>>()? })
    }

    /// The `[N, M, M]` array, with matrix n multiplied by `gain(n)`.
    pub fn to_array(&self, gain: impl Fn(usize) -> f64) -> Result<Array> {
        let size = self.matrices.first().map_or(0, Mat::nrows);
        let area = size * size;
        let entry = |at: usize| self.matrices[at / area][(at % area / size, at % size)] * gain(at / area);
        let values: Vec<_> = (0..self.matrices.len() * area).map(entry).collect();
        Array::new([self.matrices.len(), size, size], values)
    }
}

/// The values that an entry of X can take, and how likely each is.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Alphabet {
    /// Distinct, sorted by real and then imaginary part.
    pub symbols: Vec<Complex64>,
    pub probabilities: Vec<f64>,
}

impl Alphabet {
    /// Checks a prior. Without probabilities the symbols are equally likely.
    pub fn new(symbols: Vec<Complex64>, probabilities: Option<Vec<f64>>) -> Result<Self> {
        let count = symbols.len();
        ensure!(count >= 2, "the alphabet has {count} symbols; give at least 2");
        ensure!(symbols.iter().all(|s| s.is_finite()), "the alphabet's symbols must be finite numbers");
        let probabilities = probabilities.unwrap_or_else(|| vec![1.0 / count as f64; count]);
        ensure!(
            probabilities.len() == count,
            "there are {} probabilities for {count} symbols; give one for each",
            probabilities.len()
        );
        ensure!(
            probabilities.iter().all(|&p| p > 0.0),
            "every probability must be above 0; leave out a symbol that never occurs"
        );
        let total: f64 = probabilities.iter().sum();
        ensure!((total - 1.0).abs() <= 1e-5, "the probabilities sum to {total:.6}; make them sum to 1");
        let mut pairs: Vec<_> = symbols.into_iter().map(|s| s + Complex64::ZERO).zip(probabilities).collect();
        pairs.sort_by(|(a, _), (b, _)| a.re.total_cmp(&b.re).then(a.im.total_cmp(&b.im)));
        if let Some(pair) = pairs.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            let symbol = pair[0].0;
            let shown = if symbol.im == 0.0 { symbol.re.to_string() } else { symbol.to_string() };
            return Err(crate::Error::input(format!(
                "the symbol {shown} appears twice in the alphabet; list it once, with the probabilities added"
            )));
        }
        let (symbols, probabilities) = pairs.into_iter().map(|(s, p)| (s, p / total)).unzip();
        Ok(Self { symbols, probabilities })
    }

    pub fn is_complex(&self) -> bool {
        self.symbols.iter().any(|symbol| symbol.im != 0.0)
    }

    /// The index of the symbol closest to `value`.
    pub fn nearest(&self, value: Complex64) -> usize {
        let distance = |&index: &usize| (self.symbols[index] - value).norm_sqr();
        (0..self.symbols.len()).min_by(|a, b| distance(a).total_cmp(&distance(b))).unwrap_or(0)
    }

    /// The `alphabet` and `probabilities` arrays of a file.
    pub fn to_arrays(&self) -> Result<[Array; 2]> {
        let shape = [self.symbols.len()];
        let symbols = if self.is_complex() {
            Array::new(shape, self.symbols.clone())?
        } else {
            Array::new(shape, self.symbols.iter().map(|s| s.re).collect::<Vec<_>>())?
        };
        Ok([symbols, Array::new(shape, self.probabilities.clone())?])
    }
}
