//! A dense array in host memory: what files hold before it becomes a tensor.

use num_complex::{Complex32, Complex64};

use crate::error::ensure;
use crate::kernel::vectorised;
use crate::{Error, Result};

/// The most axes that an array may have.
pub(super) const MAX_AXES: usize = 32;

/// The entries of an [`Array`]. Integers are read as `F64`, 16-bit floats as `F32`.
#[derive(Clone, Debug, PartialEq)]
pub enum Values {
    /// NumPy's `bool`, MATLAB's `logical`.
    Bool(Vec<bool>),
    /// NumPy's `float32`, MATLAB's `single`.
    F32(Vec<f32>),
    /// NumPy's `float64`, MATLAB's `double`.
    F64(Vec<f64>),
    /// Complex numbers with 32-bit parts: NumPy's `complex64`.
    C32(Vec<Complex32>),
    /// Complex numbers with 64-bit parts: NumPy's `complex128`.
    C64(Vec<Complex64>),
}

/// Evaluates an expression on the vector inside any variant of [`Values`].
macro_rules! each {
    ($values:expr, $vector:ident => $body:expr) => {
        match $values {
            Values::Bool($vector) => $body,
            Values::F32($vector) => $body,
            Values::F64($vector) => $body,
            Values::C32($vector) => $body,
            Values::C64($vector) => $body,
        }
    };
}

macro_rules! values_from {
    ($($variant:ident($element:ty)),+) => {$(
        impl From<Vec<$element>> for Values {
            fn from(values: Vec<$element>) -> Self {
                Self::$variant(values)
            }
        }
    )+};
}
values_from!(Bool(bool), F32(f32), F64(f64), C32(Complex32), C64(Complex64));

impl Values {
    pub(super) fn len(&self) -> usize {
        each!(self, v => v.len())
    }

    #[inline]
    pub(super) fn get(&self, index: usize) -> Complex64 {
        match self {
            Self::Bool(v) => f64::from(v[index]).into(),
            Self::F32(v) => f64::from(v[index]).into(),
            Self::F64(v) => v[index].into(),
            Self::C32(v) => Complex64::new(v[index].re.into(), v[index].im.into()),
            Self::C64(v) => v[index],
        }
    }
}

/// A real, complex or Boolean array in C order: the last index varies fastest.
///
/// ```
/// let a = proxfold::Array::new([2, 3], vec![1.0_f32, 2.0, 3.0, 4.0, 5.0, 6.0])?;
/// assert_eq!(a.get(3).re, 4.0); // row 1, column 0
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq)]
pub struct Array {
    shape: Vec<usize>,
    values: Values,
}

impl Array {
    /// An array of this shape. Fails unless there is exactly one value for each entry.
    pub fn new(shape: impl Into<Vec<usize>>, values: impl Into<Values>) -> Result<Self> {
        let (shape, values) = (shape.into(), values.into());
        let (needed, given) = (entry_count(&shape)?, values.len());
        ensure!(needed == given, "shape {shape:?} needs {needed} values, not {given}");
        Ok(Self { shape, values })
    }

    /// One real number, with no axes.
    pub fn scalar(value: f64) -> Self {
        Self { shape: Vec::new(), values: vec![value].into() }
    }

    /// An array with one axis.
    pub fn list(values: impl Into<Values>) -> Self {
        let values = values.into();
        Self { shape: vec![values.len()], values }
    }

    /// The length of each axis.
    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The entries, in C order.
    pub fn values(&self) -> &Values {
        &self.values
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.values.len()
    }

    /// Whether some axis has length zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether the entries are stored with imaginary parts.
    pub fn is_complex(&self) -> bool {
        matches!(self.values, Values::C32(_) | Values::C64(_))
    }

    /// The entry at a position in C order, widened to a complex double.
    ///
    /// # Panics
    /// If `flat_index` is not below [`len`](Self::len).
    #[inline]
    pub fn get(&self, flat_index: usize) -> Complex64 {
        self.values.get(flat_index)
    }

    /// The sum of the squared magnitudes of some entries, in double precision.
    pub(crate) fn energy(&self, entries: std::ops::Range<usize>) -> f64 {
        fn sum<T: Copy>(values: &[T], square: impl Fn(T) -> f64) -> f64 {
            let ((whole, rest), mut sums) = (values.as_chunks::<4>(), [0.0; 4]);
            whole.iter().for_each(|values| (0..4).for_each(|lane| sums[lane] += square(values[lane])));
            sums.into_iter().chain(rest.iter().map(|&value| square(value))).sum()
        }
        match &self.values {
            Values::Bool(values) => values[entries].iter().filter(|&&on| on).count() as f64,
            Values::F32(values) => sum(&values[entries], |value| f64::from(value).powi(2)),
            Values::F64(values) => sum(&values[entries], |value| value * value),
            Values::C32(values) => {
                sum(&values[entries], |z| f64::from(z.re).powi(2) + f64::from(z.im).powi(2))
            }
            Values::C64(values) => sum(&values[entries], |value| value.norm_sqr()),
        }
    }

    /// The entries, without a copy.
    pub fn into_values(self) -> Values {
        self.values
    }

    /// NumPy's name for the type of the entries.
    pub(crate) fn dtype(&self) -> &'static str {
        match self.values {
            Values::Bool(_) => "bool",
            Values::F32(_) => "float32",
            Values::F64(_) => "float64",
            Values::C32(_) => "complex64",
            Values::C64(_) => "complex128",
        }
    }

    /// The memory that the entries take.
    pub(super) fn bytes(&self) -> usize {
        each!(&self.values, v => size_of_val(&v[..]))
    }

    /// The same entries under another shape.
    pub fn reshape(self, shape: impl Into<Vec<usize>>) -> Result<Self> {
        Self::new(shape, self.values)
    }

    /// NumPy's `transpose`: axis `i` of the result is axis `axes[i]` of `self`.
    pub(crate) fn permute(&self, axes: &[usize]) -> Self {
        let rank = self.shape.len();
        assert!(
            axes.len() == rank && (0..rank).all(|axis| axes.contains(&axis)),
            "{axes:?} does not permute {rank} axes"
        );
        let stride = |axis: usize| self.shape[axis + 1..].iter().product();
        let walk: Vec<(usize, usize)> = axes
            .iter()
            .map(|&axis| (self.shape[axis], stride(axis)))
            .filter(|&(length, _)| length != 1)
            .collect();
        let values = each!(&self.values, source => {
            let mut target = Vec::with_capacity(source.len());
            if !source.is_empty() {
                gather(source, &walk, &mut target);
            }
            target.into()
        });
        let shape = axes.iter().map(|&axis| self.shape[axis]).collect();
        Self { shape, values }
    }

    /// [`permute`](Self::permute), without a copy when no entry moves.
    pub(super) fn into_permuted(self, axes: &[usize]) -> Self {
        if !axes.iter().filter(|&&axis| self.shape[axis] != 1).is_sorted() {
            return self.permute(axes);
        }
        let shape = axes.iter().map(|&axis| self.shape[axis]).collect();
        Self { shape, ..self }
    }

    /// An array from values in Fortran order, as MATLAB stores them.
    pub(super) fn from_column_major(shape: &[usize], values: Values) -> Result<Self> {
        let reversed: Vec<usize> = shape.iter().rev().copied().collect();
        let axes: Vec<usize> = (0..shape.len()).rev().collect();
        Ok(Self::new(reversed, values)?.into_permuted(&axes))
    }

    /// Refuses NaN and infinity, naming the first such entry.
    pub(crate) fn check_finite(&self, name: &str) -> Result<()> {
        let singles = |values: &[f32]| {
            // Without a branch, so that it runs on whole vectors.
            vectorised(
                #[inline(always)]
                || {
                    let mut largest = 0;
                    for value in values {
                        largest = largest.max(value.abs().to_bits());
                    }
                    f32::from_bits(largest).is_finite()
                },
            )
        };
        let finite = match &self.values {
            Values::Bool(_) => true,
            Values::F32(values) => singles(values),
            Values::F64(values) => values.iter().fold(true, |all, value| all & value.is_finite()),
            Values::C32(values) => singles(bytemuck::cast_slice(values)),
            Values::C64(values) => values.iter().fold(true, |all, value| all & value.is_finite()),
        };
        let mut bad = (0..if finite { 0 } else { self.len() }).filter(|&i| !self.get(i).is_finite());
        let Some(first) = bad.next() else {
            return Ok(());
        };
        let kind = if self.get(first).is_nan() { "NaN" } else { "infinite" };
        let (mut index, mut rest) = (self.shape.clone(), first);
        for length in index.iter_mut().rev() {
            (*length, rest) = (rest % *length, rest / *length);
        }
        let others = match bad.count() {
            0 => String::new(),
            count => format!(", and {count} more entries are not finite"),
        };
        Err(Error::input(format!(
            "`{name}` is {kind} at index {index:?} (counting from 0){others}; \
             remove or replace such values"
        )))
    }
}

/// Appends the entries that a walk over `(length, stride)` axes visits.
fn gather<T: Copy>(source: &[T], walk: &[(usize, usize)], target: &mut Vec<T>) {
    match *walk {
        [] => target.push(source[0]),
        [(length, stride)] => target.extend((0..length).map(|i| source[i * stride])),
        [(length, stride), ..] => {
            (0..length).for_each(|i| gather(&source[i * stride..], &walk[1..], target));
        }
    }
}

/// The number of entries of a shape that may come from a damaged file.
pub(super) fn entry_count(shape: &[usize]) -> Result<usize> {
    let axes = shape.len();
    ensure!(axes <= MAX_AXES, "the shape has {axes} axes, and the limit is {MAX_AXES}");
    // Counting bytes of the widest type, with empty axes as 1, keeps every later product in range.
    let bytes = shape.iter().try_fold(size_of::<Complex64>(), |n, &d| n.checked_mul(d.max(1)));
    ensure!(bytes.is_some(), "shape {shape:?} is larger than any machine can address");
    Ok(shape.iter().product())
}
