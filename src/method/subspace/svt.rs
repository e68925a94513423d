//! Singular value thresholding: Cai, Candès and Shen's algorithm for matrix completion, applied to
//! the M×T matrix of channels. It knows nothing of the array.

use burn::tensor::Tensor;
use num_complex::Complex64;

use super::{OntoGrid, require_array};
use crate::Result;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::antenna::{Sketched, eigenbasis, outer};
use crate::problem::{Estimate, Operator, Problem};
use crate::tensor::linalg::Mat;
use crate::tensor::{Matrix, host, sample_energy, tensor};

/// τ, in units of the Frobenius norm that the complete noisy matrix would have.
const THRESHOLD: Parameter = Parameter::positive("threshold", 2.0).searched(0.25, 16.0);
/// δ‖B‖². The iteration converges below 2.
const STEP: Parameter = Parameter::positive("step", 1.9);

/// H ← shrink(Z, τ) on the singular values, then Z ← Z + δ Bᴴ(X − B H).
pub(super) struct Svt;

pub(super) struct State {
    operator: Sketched,
    onto_grid: OntoGrid,
    /// Z and H, `[samples, T, 2, M]`.
    dual: Tensor<4>,
    channels: Tensor<4>,
    /// The unit of τ in each sample.
    norms: Vec<f64>,
}

impl Svt {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        require_array(setup).map(|()| Self)
    }
}

/// The singular values, descending, and left singular vectors of each sample, from Z Zᴴ. They are
/// NaN for a sample that has diverged.
fn left_factors(z: Tensor<4>) -> Vec<(Vec<f64>, Mat)> {
    let [samples, snapshots, _, size] = z.dims();
    let lines = z.reshape([samples, snapshots, 2 * size]);
    let products = host(lines.clone().transpose().matmul(lines));
    let factor = |product: &[f32]| {
        let at = |i: usize, j: usize| f64::from(product[i * 2 * size + j]);
        let gram = Mat::from_fn(size, size, |i, j| {
            Complex64::new(at(i, j) + at(size + i, size + j), at(size + i, j) - at(i, size + j))
        });
        let finite = product.iter().all(|value| value.is_finite());
        match finite.then(|| eigenbasis(&gram)) {
            Some(Ok((values, vectors))) => (values.into_iter().map(f64::sqrt).collect(), vectors),
            _ => (vec![f64::NAN; size], Mat::from_fn(size, size, |_, _| f64::NAN.into())),
        }
    };
    products.chunks_exact(4 * size * size).map(factor).collect()
}

/// Lowers the singular values of each sample of `z` by its threshold.
pub(super) fn shrink(z: Tensor<4>, thresholds: &[f64]) -> Tensor<4> {
    let filter = |((values, vectors), threshold): ((Vec<f64>, Mat), &f64)| {
        let gain = |j: usize| (1.0 - threshold / values[j]).max(0.0).sqrt();
        let root = Mat::from_fn(values.len(), values.len(), |i, j| vectors[(i, j)] * gain(j));
        Matrix::from_mat(&outer(&root), true)
    };
    let filters = left_factors(z.clone()).into_iter().zip(thresholds).map(filter);
    Operator::varying(filters.collect(), 1).apply(z)
}

impl Iteration for Svt {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![THRESHOLD, STEP]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let operator = Sketched::of(problem)?.clone();
        let completion = operator.geometry.antennas() as f64 / operator.outputs() as f64;
        let energies = host(sample_energy(problem.measurements()));
        let dual = operator.expand(problem.measurements());
        Ok(State {
            norms: energies.iter().map(|&energy| (f64::from(energy) * completion).sqrt()).collect(),
            onto_grid: OntoGrid::new(problem)?,
            channels: dual.zeros_like(),
            dual,
            operator,
        })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let step = f64::from(layer.value(&STEP)) / state.operator.sketch_norm();
        let threshold = f64::from(layer.value(&THRESHOLD));
        let thresholds: Vec<f64> = state.norms.iter().map(|norm| norm * threshold).collect();
        let mut dual = state.dual;
        if layer.index() == 0 {
            // H stays zero while Z grows to the threshold, so those steps are taken at once.
            let skip = |((values, _), threshold): ((Vec<f64>, Mat), &f64)| {
                (step * ((threshold / (step * values[0].max(1e-30))).floor() + 1.0)) as f32
            };
            let steps = left_factors(dual.clone()).into_iter().zip(&thresholds).map(skip);
            dual = dual * tensor(steps.collect(), [thresholds.len(), 1, 1, 1], &problem.device());
        }
        let channels = shrink(dual.clone(), &thresholds);
        let residual = problem.measurements() - state.operator.compress(channels.clone());
        State { dual: dual + state.operator.expand(residual * step), channels, ..state }
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.onto_grid.estimate(state.channels.clone())
    }
}
