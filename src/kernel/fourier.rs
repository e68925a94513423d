//! Fourier transforms of any length as a differentiable op.
//!
//! Burn's own FFT takes powers of two on one backend, so rustfft does the work.

use std::sync::Arc;

use burn::tensor::Tensor;
use num_complex::Complex32;
use rustfft::{Fft, FftDirection, FftPlanner};

use super::{CpuOp, Output, Pullback};

/// The plans for a two-dimensional transform. An axis of length 1 costs nothing.
pub(crate) struct Fourier {
    shape: [usize; 2],
    /// For each axis, with a positive exponent.
    synthesis: [Arc<dyn Fft<f32>>; 2],
    analysis: [Arc<dyn Fft<f32>>; 2],
}

/// One output of a [`Sampled`] transform: a frequency and a real factor on it.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Tap {
    bin: u32,
    gain: f32,
}

impl std::fmt::Debug for Fourier {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Fourier").field(&self.shape).finish()
    }
}

impl Fourier {
    pub fn new(shape: [usize; 2]) -> Self {
        let mut planner = FftPlanner::new();
        let mut plans = |direction| shape.map(|length| planner.plan_fft(length, direction));
        Self { synthesis: plans(FftDirection::Inverse), analysis: plans(FftDirection::Forward), shape }
    }

    /// The output gain · Σ x[g₀, g₁] exp(2πi (k₀g₀/G₀ + k₁g₁/G₁)) at the frequency k.
    pub fn tap(&self, [k0, k1]: [usize; 2], gain: f32) -> Tap {
        let [g0, g1] = self.shape;
        // Spectra are left transposed.
        let bin = (k1 % g1 * g0 + k0 % g0) as u32;
        Tap { bin, gain }
    }

    fn len(&self) -> usize {
        self.shape[0] * self.shape[1]
    }

    fn buffers(&self) -> Buffers {
        let plans = self.synthesis.iter().chain(&self.analysis);
        let scratch = plans.map(|plan| plan.get_inplace_scratch_len()).max();
        Buffers {
            line: vec![Complex32::ZERO; self.len()],
            spare: vec![Complex32::ZERO; self.len()],
            scratch: vec![Complex32::ZERO; scratch.unwrap_or(0)],
        }
    }
}

struct Buffers {
    line: Vec<Complex32>,
    spare: Vec<Complex32>,
    scratch: Vec<Complex32>,
}

impl Buffers {
    /// Transforms `line`, read as `[outer.len(), inner.len()]`, and leaves it transposed.
    fn transform(&mut self, outer: &dyn Fft<f32>, inner: &dyn Fft<f32>) {
        let (rows, columns) = (outer.len(), inner.len());
        if columns > 1 {
            inner.process_with_scratch(&mut self.line, &mut self.scratch);
        }
        if rows > 1 && columns > 1 {
            for (row, values) in self.line.chunks_exact(columns).enumerate() {
                let targets = self.spare[row..].iter_mut().step_by(rows);
                targets.zip(values).for_each(|(to, from)| *to = *from);
            }
            std::mem::swap(&mut self.line, &mut self.spare);
        }
        if rows > 1 {
            outer.process_with_scratch(&mut self.line, &mut self.scratch);
        }
    }
}

/// A transform of which each column of each sample keeps a few outputs.
#[derive(Debug)]
pub(crate) struct Sampled {
    pub fourier: Arc<Fourier>,
    /// `outputs` taps for each column in turn. The list starts again when it runs out.
    pub taps: Vec<Tap>,
    pub outputs: usize,
}

impl Sampled {
    /// `[T, M, 2, G₀·G₁]` to `[T, M, 2, outputs]`, on flex or ndarray.
    pub fn apply(self: &Arc<Self>, signal: Tensor<4>) -> Tensor<4> {
        Pass::run(self, false, signal)
    }

    /// `[T, M, 2, outputs]` to `[T, M, 2, G₀·G₁]`.
    pub fn adjoint(self: &Arc<Self>, residual: Tensor<4>) -> Tensor<4> {
        Pass::run(self, true, residual)
    }

    fn lines<'a>(
        &'a self,
        values: &'a [f32],
        length: usize,
    ) -> impl Iterator<Item = ((&'a [f32], &'a [f32]), &'a [Tap])> {
        let planes = values.chunks_exact(2 * length);
        let taps = self.taps.chunks_exact(self.outputs).cycle();
        planes.map(move |line| line.split_at(length)).zip(taps)
    }

    fn synthesise(&self, signal: &[f32]) -> Vec<f32> {
        let (size, [first, second]) = (self.fourier.len(), &self.fourier.synthesis);
        let mut buffers = self.fourier.buffers();
        let mut out = Vec::with_capacity(signal.len() / size * self.outputs);
        for ((re, im), taps) in self.lines(signal, size) {
            for ((value, &re), &im) in buffers.line.iter_mut().zip(re).zip(im) {
                *value = Complex32::new(re, im);
            }
            buffers.transform(&**first, &**second);
            let picked = |tap: &Tap| buffers.line[tap.bin as usize] * tap.gain;
            out.extend(taps.iter().map(|tap| picked(tap).re));
            out.extend(taps.iter().map(|tap| picked(tap).im));
        }
        out
    }

    fn analyse(&self, residual: &[f32]) -> Vec<f32> {
        let (size, [first, second]) = (self.fourier.len(), &self.fourier.analysis);
        let mut buffers = self.fourier.buffers();
        let mut out = Vec::with_capacity(residual.len() / self.outputs * size);
        for ((re, im), taps) in self.lines(residual, self.outputs) {
            buffers.line.fill(Complex32::ZERO);
            for ((tap, &re), &im) in taps.iter().zip(re).zip(im) {
                buffers.line[tap.bin as usize] += Complex32::new(re, im) * tap.gain;
            }
            buffers.transform(&**second, &**first);
            out.extend(buffers.line.iter().map(|value| value.re));
            out.extend(buffers.line.iter().map(|value| value.im));
        }
        out
    }

    fn pass(&self, adjoint: bool, values: &[f32]) -> Vec<f32> {
        if adjoint { self.analyse(values) } else { self.synthesise(values) }
    }
}

/// The map or its adjoint. Each is linear, so its backward pass is the other.
struct Pass {
    map: Arc<Sampled>,
    adjoint: bool,
    dims: [usize; 4],
}

impl Pass {
    fn run(map: &Arc<Sampled>, adjoint: bool, input: Tensor<4>) -> Tensor<4> {
        let mut dims = input.dims();
        let mut sizes = [map.fourier.len(), map.outputs];
        sizes.rotate_left(adjoint.into());
        assert_eq!(dims[2..], [2, sizes[0]], "the signal does not fit the transform");
        dims[3] = sizes[1];
        let unused = Tensor::zeros([1, 1], &input.device());
        let map = map.clone();
        super::run(&Self { map, adjoint, dims }, input, unused)
    }
}

impl CpuOp for Pass {
    fn forward(&self, signal: &[f32], _: &[f32], _: [bool; 2]) -> Output {
        let (map, adjoint) = (self.map.clone(), self.adjoint);
        let pullback: Pullback = Arc::new(move |gradient: &[f32]| [map.pass(!adjoint, gradient), vec![0.0]]);
        Output { dims: self.dims, values: self.map.pass(adjoint, signal), pullback: Some(pullback) }
    }
}
