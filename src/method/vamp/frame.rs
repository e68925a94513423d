//! Each sample's own scale, and the directions in which its columns are uncorrelated.

use burn::tensor::Tensor;
use num_complex::Complex64;

use crate::Result;
use crate::kernel::singular::Reached;
use crate::problem::{Estimate, Problem};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Signals, inner, tensor, variation};

/// A change of coordinates across the columns, Y → Y W / s, with W unitary. X changes alike, its
/// zero rows stay zero and the noise stays white, so a method may work in the frame and come back.
#[derive(Debug, Clone)]
pub(super) struct Frame {
    /// s, the root mean square of the real numbers of Y, `[T, 1, 1, 1]`.
    scale: Tensor<4>,
    /// The real form of W, `[T, 1, M·P, M·P]`, unless it is the identity.
    rotation: Option<Tensor<4>>,
}

/// Appends the real form of the map that takes the columns of sample `t` to their principal axes.
fn push_axes(y: &Signals, t: usize, out: &mut Vec<f32>) -> Result<()> {
    let [_, columns, parts, rows] = y.dims;
    let sample = Mat::from_fn(rows, columns, |i, j| y.get(t, i, j));
    let (_, axes) = linalg::hermitian_eigen(&linalg::product(&linalg::adjoint(&sample), &sample))?;
    for axis in 0..columns {
        for phase in &[Complex64::ONE, -Complex64::I][..parts] {
            for column in 0..columns {
                let weight = axes[(column, axis)] * phase;
                out.extend(&[weight.re as f32, -weight.im as f32][..parts]);
            }
        }
    }
    Ok(())
}

/// Multiplies each row by a matrix in real form, `[1 or T, 1, M·P, M·P]`.
pub(super) fn mix(rotation: Tensor<4>, signal: Tensor<4>) -> Tensor<4> {
    let [samples, columns, parts, rows] = signal.dims();
    rotation
        .matmul(signal.reshape([samples, 1, columns * parts, rows]))
        .reshape([samples, columns, parts, rows])
}

impl Frame {
    /// The frame, with W the eigenvectors of Yᴴ Y if `rotate`, and the problem as seen in it.
    pub fn enter(problem: &Problem, rotate: bool) -> Result<(Self, Problem)> {
        let (mut y, device) = (problem.host_measurements(), problem.device());
        let [samples, columns, parts, _] = y.dims;
        let (mut scales, mut forms) = (Vec::new(), Vec::new());
        for t in 0..samples {
            let values = y.sample_mut(t);
            let energy: f64 = values.iter().map(|&v| f64::from(v).powi(2)).sum();
            let scale = (energy / values.len() as f64).sqrt();
            if scale > 0.0 {
                values.iter_mut().for_each(|v| *v = (f64::from(*v) / scale) as f32);
            }
            scales.push(scale as f32);
            if rotate {
                push_axes(&y, t, &mut forms)?;
            }
        }
        let size = columns * parts;
        let mut frame = Self {
            scale: tensor(scales, [samples, 1, 1, 1], &device),
            rotation: rotate.then(|| tensor(forms, [samples, 1, size, size], &device)),
        };
        let mut scaled = tensor(y.values, y.dims, &device);
        if problem.measurements.is_autodiff() {
            scaled = frame.follow(problem.measurements(), scaled);
        }
        let framed = Problem {
            measurements: match frame.rotation.clone() {
                Some(rotation) => mix(rotation, scaled),
                None => scaled,
            },
            noise_var: None,
            ..problem.clone()
        };
        Ok((frame, framed))
    }

    /// Gives the frame, and Y / s, their gradients by Y. The terms that do so are zero.
    fn follow(&mut self, measurements: Tensor<4>, scaled: Tensor<4>) -> Tensor<4> {
        let [samples, columns, parts, rows] = scaled.dims();
        let change = variation(measurements) / self.scale.clone().clamp_min(1e-30);
        let growth = inner(change.clone(), scaled.clone()) / (columns * parts * rows) as f64;
        self.scale = self.scale.clone() * (growth.clone() + 1.0);
        let scaled = scaled.clone() * (1f32 - growth) + change;
        self.rotation = self.rotation.take().map(|rotation| {
            // Axis i turns towards axis j by their inner product over the gap between their energies.
            let turned = mix(rotation.clone(), scaled.clone());
            let gram = |lines: Tensor<4>| {
                let lines = lines.reshape([samples, 1, columns * parts, rows]);
                lines.clone().matmul(lines.transpose())
            };
            let mut products = gram(turned.clone());
            if parts == 2 {
                let part = |at| turned.clone().narrow(2, at, 1);
                products = products + gram(Tensor::cat(vec![-part(1), part(0)], 2));
            }
            let energies = turned.without_autodiff().square().sum_dim(3).sum_dim(2).repeat_dim(2, parts);
            let energies = energies.reshape([samples, 1, columns * parts, 1]);
            let gaps = energies.clone() - energies.transpose();
            let inverse = gaps.clone() / (gaps.square() + 1e-6 * rows as f64);
            (variation(products) * inverse).matmul(rotation.clone()) + rotation
        });
        scaled
    }

    /// Takes an energy of each sample back to the problem's units.
    pub fn energy(&self, energy: Tensor<4>) -> Tensor<4> {
        energy * self.scale.clone().square()
    }

    /// The frame with one W for all samples in place of the identity, and Y as seen in it.
    pub fn turned(self, rotation: Tensor<4>, measurements: Tensor<4>) -> (Self, Tensor<4>) {
        (Self { rotation: Some(rotation.clone()), ..self }, mix(rotation, measurements))
    }

    /// What the fused op has reached in the frame, in the problem's coordinates.
    pub fn estimate(&self, [signal, probability]: [Tensor<4>; 2], reached: Reached) -> Estimate {
        let ([samples, _, parts, _], device) = (signal.dims(), self.scale.device());
        let each = |values: Vec<f32>| tensor(values, [samples, 1, 1, 1], &device);
        let estimate = Estimate::new(self.leave(signal))
            .with_probability(probability)
            .with_misfit(self.energy(each(reached.misfit)))
            .with_noise_var(self.energy(each(reached.noise) * parts as f64));
        let peak = (!reached.peak.is_empty()).then(|| self.energy(each(reached.peak)));
        Estimate { settled: Some(each(reached.settled)), peak, ..estimate }
    }

    /// Takes an X of the frame back to the problem's coordinates.
    pub fn leave(&self, signal: Tensor<4>) -> Tensor<4> {
        match self.rotation.clone() {
            Some(rotation) => mix(rotation.transpose(), signal) * self.scale.clone(),
            None => signal * self.scale.clone(),
        }
    }
}
