//! Solves and spectra from nothing but products.

use burn::tensor::{Device, Tensor};
use faer::Mat;

use super::LinearOperator;
use crate::tensor::{dense, host, probe, tensor};
use crate::{Error, Result};

/// Conjugate gradients end at this relative residual, which single precision can reach, or after so many steps.
const TOLERANCE: f32 = 1e-5;
const MOST_STEPS: usize = 200;

const LANCZOS_STEPS: usize = 48;

/// Re⟨a, b⟩ of each column, `[T, M, 1, 1]`.
fn dot(a: &Tensor<4>, b: &Tensor<4>) -> Tensor<4> {
    (a.clone() * b.clone()).sum_dim(3).sum_dim(2)
}

/// Solves `map(x) = target` for a positive semidefinite map that acts on each column alone. A column
/// stops when it has converged, so its result does not depend on the others.
pub(crate) fn conjugate_gradients(map: impl Fn(Tensor<4>) -> Tensor<4>, target: Tensor<4>) -> Tensor<4> {
    let scale = dot(&target, &target).without_autodiff().sqrt().clamp_min(1e-18);
    let (mut residual, mut solution) = (target.clone() / scale.clone(), target.zeros_like());
    let (mut direction, mut energy) = (residual.clone(), dot(&residual, &residual));
    for _ in 0..MOST_STEPS {
        let running: Vec<f32> =
            host(energy.clone()).into_iter().map(|energy| f32::from(energy > TOLERANCE.powi(2))).collect();
        if !running.contains(&1.0) {
            break;
        }
        let running = tensor(running, energy.dims(), &scale.device());
        let (image, idle) = (map(direction.clone()), 1f32 - running.clone());
        let curvature = (dot(&direction, &image) + idle.clone()).clamp_min(1e-30);
        let step = energy.clone() * running.clone() / curvature;
        solution = direction.clone() * step.clone() + solution;
        residual = residual - image * step;
        let next = dot(&residual, &residual);
        direction = direction * (next.clone() * running / (energy + idle)) + residual.clone();
        energy = next;
    }
    solution * scale
}

/// [`LinearOperator::solve`], through the smaller of the two Gram matrices.
pub(crate) fn regularised<O: LinearOperator + ?Sized>(
    s: &O,
    residual: Tensor<4>,
    shift: Tensor<4>,
) -> Tensor<4> {
    let map = |v: Tensor<4>| gram(s, v.clone()) + v * shift.clone();
    match s.shape() {
        [length, size] if length <= size => s.adjoint(conjugate_gradients(map, residual)),
        _ => conjugate_gradients(map, s.adjoint(residual)),
    }
}

fn gram<O: LinearOperator + ?Sized>(s: &O, v: Tensor<4>) -> Tensor<4> {
    let [length, size] = s.shape();
    if length <= size { s.apply(s.adjoint(v)) } else { s.adjoint(s.apply(v)) }
}

/// [`LinearOperator::spectrum`] by stochastic Lanczos quadrature (Ubaru, Chen and Saad).
pub(crate) fn spectrum(s: &dyn LinearOperator) -> Result<Vec<(f64, f64)>> {
    let order = s.shape().into_iter().min().unwrap_or(0);
    // The error of a trace falls with the number of random entries.
    let probes = (40_000 / order.max(1)).clamp(1, 16);
    let mut vector = probe(3, [probes, 1, 1 + usize::from(s.is_complex()), order], &Device::flex());
    vector = vector.clone() / dot(&vector, &vector).sqrt();
    let (mut carried, mut steps) = (vector.zeros_like(), Vec::new());
    for _ in 0..LANCZOS_STEPS.min(order) {
        let image = gram(s, vector.clone()) - carried;
        let diagonal = dot(&vector, &image);
        let rest = image - vector.clone() * diagonal.clone();
        let length = dot(&rest, &rest).sqrt();
        (carried, vector) = (vector * length.clone(), rest / length.clone().clamp_min(1e-30));
        steps.push([host(diagonal), host(length)]);
    }
    let mut nodes = Vec::new();
    for at in 0..probes {
        // Once the Krylov space is exhausted, what follows is rounding.
        let ends = |[_, length]: &[Vec<f32>; 2]| length[at] < 1e-5 * steps[0][0][at];
        let count = steps.iter().position(ends).map_or(steps.len(), |last| last + 1);
        let entry =
            |i: usize, j: usize| steps[j].get(i.wrapping_sub(j)).map_or(0.0, |band| f64::from(band[at]));
        let (values, vectors) = dense::hermitian_eigen(&Mat::from_fn(count, count, entry))
            .ok_or_else(|| Error::input("the operator gives numbers that are not finite; rescale it"))?;
        let weight = |j: usize| vectors[(0, j)].powi(2) * order as f64 / probes as f64;
        nodes.extend(values.iter().enumerate().map(|(j, value)| (value.max(0.0), weight(j))));
    }
    Ok(nodes)
}
