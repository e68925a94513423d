//! Convolution with a kernel, through the FFT.

use std::collections::BTreeMap;
use std::sync::Arc;

use num_complex::Complex32;

use super::grid::{self, Grid};
use super::{LinearOperator, on_the_host, stored};
use crate::error::ensure;
use crate::kernel::linear::HostMap;
use crate::{Array, Result};

/// Which outputs of a [`Convolution`] are measured.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Boundary {
    /// All that the kernel reaches: SciPy's `full`.
    Full,
    /// As many as inputs, with the kernel centred and zeros beyond the edges: SciPy's `same`.
    Same,
    /// Those that need no zeros beyond the edges: SciPy's `valid`.
    Valid,
    /// As many as inputs, with the kernel centred and the edges joined.
    Circular,
}

/// Convolution of a signal on a grid with a real or complex kernel of as many axes.
///
/// ```
/// use proxfold::{Array, Boundary, Convolution, LinearOperator};
///
/// let kernel = Array::new([3], vec![0.5, 1.0, 0.5])?;
/// assert_eq!(Convolution::new(&[100], kernel, Boundary::Full)?.shape(), [102, 100]);
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct Convolution(Arc<Filtering>);

struct Filtering {
    shape: Vec<usize>,
    kernel: Array,
    boundary: Boundary,
    /// Large enough that nothing wraps round, unless it should.
    grid: Grid,
    /// The places of the inputs and of the outputs on it.
    places: [Vec<u32>; 2],
    /// The kernel's FFT, over the number of points.
    response: Vec<Complex32>,
}

impl std::fmt::Debug for Filtering {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} kernel on {:?}, {:?}", self.kernel.shape(), self.shape, self.boundary)
    }
}

impl Boundary {
    /// The first output of the full convolution that is kept, and how many are.
    fn window(self, length: usize, taps: usize) -> (usize, usize) {
        match self {
            Self::Full => (0, length + taps - 1),
            Self::Same | Self::Circular => ((taps - 1) / 2, length),
            Self::Valid => (taps - 1, (length + 1).saturating_sub(taps)),
        }
    }
}

/// The least length from this one on that has no prime factor above 3.
fn fast_length(length: usize) -> usize {
    let threes = std::iter::successors(Some(1), |&power| (power < length).then_some(3 * power));
    threes.map(|power| power * length.div_ceil(power).next_power_of_two()).min().unwrap_or(length)
}

impl Convolution {
    /// X is an array of this `shape`, in C order, and Y one of the shape that the `boundary` gives.
    pub fn new(shape: &[usize], kernel: Array, boundary: Boundary) -> Result<Self> {
        let taps = kernel.shape().to_vec();
        grid::count(shape)?;
        ensure!(
            taps.len() == shape.len() && !kernel.is_empty(),
            "the kernel has shape {taps:?}; it needs one axis for each of the signal's, {shape:?}"
        );
        kernel.check_finite("the kernel")?;
        let axes = || shape.iter().zip(&taps).map(|(&length, &taps)| (length, taps));
        let (corner, outputs): (Vec<_>, Vec<_>) =
            axes().map(|(length, taps)| boundary.window(length, taps)).unzip();
        ensure!(
            !outputs.contains(&0),
            "the kernel, {taps:?}, is longer than the signal, so no output is valid"
        );
        let padded = |(length, taps)| {
            if boundary == Boundary::Circular { length } else { fast_length(length + taps - 1) }
        };
        let (grid, origin) = (Grid::new(&axes().map(padded).collect::<Vec<_>>())?, vec![0; shape.len()]);
        let mut response = vec![Complex32::ZERO; grid.len()];
        for (at, place) in grid.places(&taps, &origin).into_iter().enumerate() {
            let tap = kernel.get(at) / grid.len() as f64;
            response[place as usize] += Complex32::new(tap.re as f32, tap.im as f32);
        }
        grid.fft(false, &mut response);
        let places = [grid.places(shape, &origin), grid.places(&outputs, &corner)];
        Ok(Self(Arc::new(Filtering { shape: shape.to_vec(), kernel, boundary, grid, places, response })))
    }
}

impl HostMap for Filtering {
    fn shape(&self) -> [usize; 2] {
        [self.places[1].len(), self.places[0].len()]
    }

    fn map(&self, adjoint: bool, parts: usize, input: &[f32], out: &mut [f32]) {
        let places = [adjoint, !adjoint].map(|side| &self.places[usize::from(side)][..]);
        grid::through(self.grid.len(), places, (parts, input, out), |values| {
            self.grid.fft(false, values);
            for (value, response) in values.iter_mut().zip(&self.response) {
                *value *= if adjoint { response.conj() } else { *response };
            }
            self.grid.fft(true, values);
        });
    }
}

impl LinearOperator for Convolution {
    on_the_host!();

    fn is_complex(&self) -> bool {
        self.0.kernel.is_complex()
    }

    /// That of a circular convolution is its power response, which is gathered in bins 2% wide.
    fn spectrum(&self) -> Option<Vec<(f64, f64)>> {
        (self.0.boundary == Boundary::Circular).then(|| {
            let mut bins = BTreeMap::<i64, (f64, f64)>::new();
            for response in &self.0.response {
                let power = (f64::from(response.norm()) * self.0.grid.len() as f64).powi(2);
                let (sum, count) = bins.entry((50.0 * power.ln()) as i64).or_default();
                (*sum, *count) = (*sum + power, *count + 1.0);
            }
            bins.into_values().map(|(sum, count)| (sum / count, count)).collect()
        })
    }

    fn arrays(&self) -> Option<Vec<(&'static str, Array)>> {
        Some(vec![
            (stored::KERNEL, self.0.kernel.clone()),
            (stored::GRID, stored::indices(self.0.shape.iter().copied())),
            (stored::CIRCULAR, Array::scalar((self.0.boundary == Boundary::Circular).into())),
        ])
    }
}
