//! The sketches B(t), and the operator B(t) A / √m that they make with the array.

use std::sync::{Arc, OnceLock};

use burn::tensor::{Device, IndexingUpdateOp, Int, Tensor, TensorData};
use num_complex::Complex64;

use super::Geometry;
use crate::error::ensure;
use crate::kernel::fourier::Sampled;
use crate::problem::{Operator, Problem};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Signals, tensor};
use crate::{Error, Result};

/// How the m RF chains are wired to the M antennas for one snapshot.
#[derive(Debug, Clone)]
pub(crate) enum Sketch {
    /// Switches: distinct antennas.
    Selection(Arc<[usize]>),
    /// A complex `[m, M]` matrix, such as phase shifters make, and a bound on its squared norm.
    Weights(Arc<Matrix>, f64),
}

impl Sketch {
    /// Checks antenna indices that count from `base`.
    pub fn selection(indices: &[f64], base: usize, antennas: usize) -> Result<Self> {
        ensure!(!indices.is_empty(), "no antenna is selected; list at least one");
        let (mut taken, last) = (vec![false; antennas], antennas - 1 + base);
        let check = |&index: &f64| {
            ensure!(
                index.fract() == 0.0 && (base as f64..=last as f64).contains(&index),
                "the antenna index {index} is out of range; \
                 the {antennas} antennas have the whole numbers from {base} to {last}"
            );
            let antenna = index as usize - base;
            ensure!(
                !std::mem::replace(&mut taken[antenna], true),
                "antenna {index} is selected twice in one snapshot; list each once"
            );
            Ok(antenna)
        };
        indices.iter().map(check).collect::<Result<_>>().map(Self::Selection)
    }

    /// m.
    pub fn outputs(&self) -> usize {
        match self {
            Self::Selection(antennas) => antennas.len(),
            Self::Weights(matrix, _) => matrix.rows(),
        }
    }

    /// The selected antennas; none for weights.
    pub fn antennas(&self) -> &[usize] {
        match self {
            Self::Selection(antennas) => antennas,
            Self::Weights(..) => &[],
        }
    }

    pub fn matrix(&self) -> Option<&Matrix> {
        match self {
            Self::Selection(_) => None,
            Self::Weights(matrix, _) => Some(matrix),
        }
    }

    fn norm_squared(&self) -> f64 {
        match self {
            Self::Selection(_) => 1.0,
            Self::Weights(_, bound) => *bound,
        }
    }
}

/// x(t) = B(t) (h(t) + n(t)).
#[derive(Debug, Clone)]
pub(crate) struct Snapshot {
    pub measurements: Vec<Complex64>,
    pub sketch: Sketch,
    /// The variance of the noise in one entry of x(t).
    pub noise_var: f64,
}

/// The operator of a batch of windows. It is plain tensor code until [`Self::with_fft`].
#[derive(Debug, Clone)]
pub(crate) struct Sketched {
    pub geometry: Arc<Geometry>,
    /// One for all snapshots, or one for each snapshot of each sample; all of one kind and size.
    pub sketches: Arc<[Sketch]>,
    /// The real forms of weights that vary, `[snapshots, 2M, 2m]`.
    forms: Arc<OnceLock<Tensor<3>>>,
    /// It includes the selection, if that is the sketch.
    fft: Option<Arc<Sampled>>,
    /// ‖A‖².
    array_norm: f64,
}

impl Sketched {
    pub fn new(geometry: &Arc<Geometry>, mut sketches: Vec<Sketch>) -> Result<Self> {
        let is_first = |sketch: &Sketch| match (sketch, &sketches[0]) {
            (Sketch::Selection(a), Sketch::Selection(b)) => Arc::ptr_eq(a, b),
            (Sketch::Weights(a, _), Sketch::Weights(b, _)) => Arc::ptr_eq(a, b),
            _ => false,
        };
        if sketches.iter().all(is_first) {
            sketches.truncate(1);
        }
        Ok(Self {
            geometry: geometry.clone(),
            sketches: sketches.into(),
            forms: Arc::default(),
            fft: None,
            array_norm: geometry.norm_squared()?,
        })
    }

    /// A copy that has yet to form its weights.
    pub fn fresh(&self) -> Self {
        Self { forms: Arc::default(), ..self.clone() }
    }

    /// The operator of a problem that comes from an antenna array.
    pub fn of(problem: &Problem) -> Result<&Self> {
        problem
            .operator
            .antenna_array()
            .ok_or_else(|| Error::input("this method needs the `subspace` scenario"))
    }

    pub fn into_operator(self) -> Operator {
        Operator::antennas(self)
    }

    /// The same operator through the FFT, if the array is a lattice. For the CPU backends only.
    pub fn with_fft(&self) -> Self {
        let (geometry, gain) = (&self.geometry, self.gain() as f32);
        let fft = if self.selects() {
            let antennas = self.sketches.iter().flat_map(Sketch::antennas).copied();
            geometry.transform(antennas, self.outputs(), gain)
        } else {
            geometry.transform(0..geometry.antennas(), geometry.antennas(), gain)
        };
        Self { fft, ..self.clone() }
    }

    pub fn selects(&self) -> bool {
        self.sketches[0].matrix().is_none()
    }

    pub fn outputs(&self) -> usize {
        self.sketches[0].outputs()
    }

    /// The sketch of a snapshot, counted through the whole batch.
    pub fn sketch(&self, snapshot: usize) -> &Sketch {
        &self.sketches[snapshot % self.sketches.len()]
    }

    /// The largest ‖B(t)‖², or a bound on it.
    pub fn sketch_norm(&self) -> f64 {
        self.sketches.iter().map(Sketch::norm_squared).fold(0.0, f64::max)
    }

    /// 1/√m, which gives the operator's columns unit norm.
    pub fn gain(&self) -> f64 {
        (self.outputs() as f64).sqrt().recip()
    }

    /// The channels ĥ(t) = A w(t) / √m that sample `t` of W stands for, `[M, T]`.
    pub fn channels(&self, signal: &Signals, t: usize) -> Mat {
        let gain = self.gain();
        let w = Mat::from_fn(signal.rows(), signal.dims[1], |i, j| signal.get(t, i, j) * gain);
        linalg::product(&self.geometry.steering().to_mat(), &w)
    }

    fn indices(&self, [samples, columns, ..]: [usize; 4], device: &Device) -> Tensor<4, Int> {
        let lines = (0..2 * samples * columns).flat_map(|line| self.sketch(line / 2).antennas());
        let indices: Vec<i32> = lines.map(|&antenna| antenna as i32).collect();
        let data = TensorData::new(indices, [samples, columns, 2, self.outputs()]);
        Tensor::from_data(data, device)
    }

    fn mix(&self, signal: Tensor<4>, adjoint: bool) -> Tensor<4> {
        let build = || {
            let mut values = Vec::new();
            let matrices = self.sketches.iter().filter_map(Sketch::matrix);
            matrices.for_each(|matrix| matrix.push_real_form(2, &mut values));
            let dims = [self.sketches.len(), 2 * self.geometry.antennas(), 2 * self.outputs()];
            tensor(values, dims, &signal.device().without_autodiff())
        };
        let forms = self.forms.get_or_init(build).clone();
        let forms = if adjoint { forms.transpose() } else { forms };
        let ([samples, columns, ..], [count, inner, outer]) = (signal.dims(), forms.dims());
        let lines = signal.reshape([count, samples * columns / count, inner]);
        lines.matmul(forms).reshape([samples, columns, 2, outer / 2])
    }

    /// B(t) h(t): `[samples, T, 2, M]` to `[samples, T, 2, m]`.
    pub fn compress(&self, channels: Tensor<4>) -> Tensor<4> {
        if !self.selects() {
            return self.mix(channels, false);
        }
        let indices = self.indices(channels.dims(), &channels.device());
        channels.gather(3, indices)
    }

    /// B(t)ᴴ x(t): `[samples, T, 2, m]` to `[samples, T, 2, M]`.
    pub fn expand(&self, outputs: Tensor<4>) -> Tensor<4> {
        if !self.selects() {
            return self.mix(outputs, true);
        }
        let (mut dims, device) = (outputs.dims(), outputs.device());
        dims[3] = self.geometry.antennas();
        let indices = self.indices(dims, &device);
        Tensor::zeros(dims, &device).scatter(3, indices, outputs, IndexingUpdateOp::Add)
    }

    pub fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        match &self.fft {
            Some(fft) if self.selects() => fft.apply(signal),
            Some(fft) => self.compress(fft.apply(signal)),
            None => self.compress(self.geometry.steering().apply(signal)) * self.gain(),
        }
    }

    pub fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        match &self.fft {
            Some(fft) if self.selects() => fft.adjoint(residual),
            Some(fft) => fft.adjoint(self.expand(residual)),
            None => (self.geometry.steering()).apply_adjoint(self.expand(residual * self.gain())),
        }
    }

    /// Exactly the paper's G/m for a selection on a lattice, and otherwise a bound.
    pub fn norm_squared(&self) -> f64 {
        let bound = self.array_norm * self.sketch_norm() / self.outputs() as f64;
        if self.selects() {
            // G columns of unit norm.
            bound.min(self.geometry.directions() as f64)
        } else {
            bound
        }
    }
}
