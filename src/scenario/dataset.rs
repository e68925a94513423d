//! A recovery problem as arrays in memory.

use std::sync::Arc;

use crate::io::{Array, Bundle, DataFiles, Known};
use crate::operator::{LinearOperator, stored};
use crate::{Error, Result};

/// S, as an [`Array`] or as a [`LinearOperator`]. Both convert to it.
#[derive(Debug, Clone)]
pub enum Sensing {
    /// `[L, N]`, or `[T, L, N]` if it differs by sample.
    Matrix(Array),
    /// One operator for all samples.
    Operator(Arc<dyn LinearOperator>),
}

impl Sensing {
    /// S from the arrays of a file: `S`, or those that describe a built-in operator. Others are passed over.
    pub fn from_arrays(arrays: Vec<(String, Array)>) -> Result<Option<Self>> {
        let operator = stored::rebuild(&arrays)?.map(Self::Operator);
        Ok(arrays.into_iter().find(|(name, _)| name == "S").map(|(_, s)| Self::Matrix(s)).or(operator))
    }

    /// What [`from_arrays`](Self::from_arrays) reads. It is empty for an operator of your own.
    pub fn to_arrays(&self) -> Vec<(&'static str, Array)> {
        match self {
            Self::Matrix(matrix) => vec![("S", matrix.clone())],
            Self::Operator(operator) => stored::describe(&**operator),
        }
    }
}

impl From<Array> for Sensing {
    fn from(matrix: Array) -> Self {
        Self::Matrix(matrix)
    }
}

impl<O: LinearOperator> From<O> for Sensing {
    fn from(operator: O) -> Self {
        Self::Operator(Arc::new(operator))
    }
}

/// Samples of Y = S X + Z in the user's own units, with whatever else is known of them. Copies share the arrays.
///
/// ```
/// use proxfold::{Array, Dataset, Using, Workbench};
///
/// let s = Array::new([2, 3], vec![1.0, 0.0, 0.6, 0.0, 1.0, 0.8])?;
/// let data = Dataset::new(s, Array::list(vec![1.2, 1.6]))?;
/// let solved = Workbench::new().solve_data(&data, &Using::method("omp"))?;
/// assert!((solved.estimate.get(2).re - 2.0).abs() < 1e-4);
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Dataset {
    pub(crate) arrays: Arc<Bundle>,
    pub(crate) operator: Option<Arc<dyn LinearOperator>>,
    devices: usize,
}

impl Dataset {
    /// S with Y, which is `[T, L, M]`, or `[L, M]` or `[L]` for one sample. `[T, L]` is understood where it
    /// cannot be `[L, M]`. Estimates come back in the same form.
    pub fn new(sensing: impl Into<Sensing>, measurements: Array) -> Result<Self> {
        match sensing.into() {
            Sensing::Matrix(matrix) => {
                Ok(Self::of(Bundle::given(Some(matrix), measurements, None)?, None, 0))
            }
            Sensing::Operator(operator) => {
                let [pilot_length, devices] = operator.shape();
                let known = Known { pilot_length, devices, columns: 0 };
                Ok(Self::of(Bundle::given(None, measurements, Some(known))?, Some(operator), devices))
            }
        }
    }

    /// `devices` counts unless there is a matrix.
    pub(crate) fn of(arrays: Bundle, operator: Option<Arc<dyn LinearOperator>>, devices: usize) -> Self {
        let devices =
            arrays.matrix.as_ref().and_then(|matrix| matrix.shape().last().copied()).unwrap_or(devices);
        Self { arrays: Arc::new(arrays), operator, devices }
    }

    /// Arrays under proxfold's names, such as those of [`Workbench::generate`](crate::Workbench::generate):
    /// `S` and `Y`, and any of `X`, `noise_var`, `R`, `alphabet` and `probabilities`. Others are passed over.
    pub fn from_arrays<N: Into<String>>(arrays: impl IntoIterator<Item = (N, Array)>) -> Result<Self> {
        let mut arrays: Vec<(String, Array)> =
            arrays.into_iter().map(|(name, array)| (name.into(), array)).collect();
        let operator = stored::rebuild(&arrays)?.map(Sensing::Operator);
        let mut take =
            |name: &str| Some(arrays.swap_remove(arrays.iter().position(|(known, _)| known == name)?).1);
        let (sensing, measurements) = (take("S").map(Sensing::Matrix).or(operator).zip(take("Y")))
            .ok_or_else(|| Error::input("the arrays need both S and Y"))?;
        let mut data = Self::new(sensing, measurements)?;
        data = take("X").into_iter().try_fold(data, Self::with_truth)?;
        data = take("noise_var").into_iter().try_fold(data, Self::with_noise_var)?;
        data = take("R").into_iter().try_fold(data, Self::with_covariances)?;
        take("alphabet")
            .into_iter()
            .try_fold(data, |data, symbols| data.with_alphabet(symbols, take("probabilities")))
    }

    /// Reads the arrays from files, in any of the orders and under any of the names that `docs/files.md` lists.
    pub fn read(files: &DataFiles) -> Result<Self> {
        Self::read_for(files, None)
    }

    /// `known` settles layouts and stands in for an absent matrix.
    pub(crate) fn read_for(files: &DataFiles, known: Option<Known>) -> Result<Self> {
        Self::loaded(Bundle::load(files, known)?, known)
    }

    pub(crate) fn loaded(mut arrays: Bundle, known: Option<Known>) -> Result<Self> {
        let operator = stored::rebuild(&std::mem::take(&mut arrays.described));
        let operator = operator.map_err(|error| error.context(&arrays.name))?;
        let devices = operator.as_ref().map_or(known.map_or(0, |known| known.devices), |s| s.shape()[1]);
        Ok(Self::of(arrays, operator, devices))
    }

    fn changed(mut self, change: impl FnOnce(&mut Bundle, usize) -> Result<()>) -> Result<Self> {
        change(Arc::make_mut(&mut self.arrays), self.devices).map(|()| self)
    }

    /// Adds X, in the form of Y. Training, scoring and oracles need it, and no other method sees it.
    pub fn with_truth(self, truth: Array) -> Result<Self> {
        self.changed(|arrays, devices| arrays.set_truth(truth, devices))
    }

    /// Adds the variance E|z|² of one entry of the noise: one for all samples, or one for each.
    pub fn with_noise_var(self, variances: Array) -> Result<Self> {
        self.changed(|arrays, _| arrays.set_noise_var(&variances))
    }

    /// Adds the covariance of each row of X when it is active, `[N, M, M]`.
    pub fn with_covariances(self, covariances: Array) -> Result<Self> {
        self.changed(|arrays, devices| arrays.set_covariances(covariances, devices))
    }

    /// Adds the values that an entry of X can take. Without probabilities they are equally likely.
    pub fn with_alphabet(self, symbols: Array, probabilities: Option<Array>) -> Result<Self> {
        self.changed(|arrays, _| arrays.set_alphabet(symbols, probabilities.as_ref()))
    }

    /// The number of samples T.
    pub fn samples(&self) -> usize {
        self.measurements().shape()[0]
    }

    /// S, unless it is an operator or a model's.
    pub fn matrix(&self) -> Option<&Array> {
        self.arrays.matrix.as_ref()
    }

    /// Y, `[T, L, M]`.
    pub fn measurements(&self) -> &Array {
        &self.arrays.measurements
    }

    /// X, `[T, N, M]`.
    pub fn truth(&self) -> Option<&Array> {
        self.arrays.truth.as_ref()
    }
}
