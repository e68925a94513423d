//! SPARROW (Steffens, Pesavento and Pfetsch, "A Compact Formulation for the ℓ2,1 Mixed-Norm
//! Minimization Problem"), by coordinate descent.

use num_complex::Complex64;

use crate::Result;
use crate::method::host::blocks::{self, Block};
use crate::method::host::levels::{Constant, LAMBDA, Levels};
use crate::method::host::pursuit::{dot, subtract};
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Estimate, Problem};
use crate::tensor::Signals;
use crate::tensor::linalg::{self, Mat};

/// λ/ν.
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 0.6).searched(0.25, 1.2);

/// Minimises tr(Yᴴ (S diag(d) Sᴴ + λ I)⁻¹ Y) + Σ dₙ over d ≥ 0. Then dₙ = ‖xₙ‖ for the group lasso's
/// solution X = diag(d) Sᴴ (S diag(d) Sᴴ + λ I)⁻¹ Y. A step minimises exactly over each dₙ in turn,
/// with a rank-one update of the L×L inverse.
pub(super) struct Sparrow {
    lambda: Constant,
}

pub(super) struct State {
    /// d for each sample.
    norms: Vec<Vec<f64>>,
    signal: Signals,
    levels: Levels,
}

impl Sparrow {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        blocks::require_one_matrix_per_sample(setup)?;
        Constant::choose(setup, C_LAMBDA, LAMBDA).map(|lambda| Self { lambda })
    }
}

fn support(norms: &[f64]) -> Vec<usize> {
    (0..norms.len()).filter(|&n| norms[n] > 0.0).collect()
}

/// One pass over the coordinates. Returns the non-zero rows of X.
fn sweep(block: &Block, lambda: f64, norms: &mut [f64]) -> Result<Mat> {
    let (length, columns) = (block.measured.nrows(), block.measured.ncols());
    let scaled = |norms: &[f64]| {
        let rows = support(norms);
        let entry = |n: usize, i: usize| block.matrix.get(i, rows[n]).conj() * norms[rows[n]];
        Mat::from_fn(rows.len(), length, entry)
    };
    // A fresh inverse in each pass keeps the rounding of the updates from building up.
    let mut covariance = linalg::product(&block.pilots(&support(norms)), &scaled(norms));
    (0..length).for_each(|i| covariance[(i, i)] += lambda);
    let mut inverse = linalg::solve_positive(covariance, &Mat::identity(length, length))?;
    let mut dual = linalg::product(&inverse, &block.measured);

    let (mut pilot, mut whitened) = (Vec::new(), Vec::new());
    let mut matched: Vec<Complex64> = Vec::new();
    for (n, norm) in norms.iter_mut().enumerate() {
        pilot.clear();
        pilot.extend((0..length).map(|i| block.matrix.get(i, n)));
        matched.clear();
        matched.extend((0..columns).map(|m| dot(&pilot, dual.col_as_slice(m))));
        let pull = dot(&matched, &matched).re.sqrt();
        if *norm == 0.0 && pull <= 1.0 {
            continue;
        }
        whitened.clear();
        whitened.extend((0..length).map(|i| dot(inverse.col_as_slice(i), &pilot)));
        let curvature = dot(&pilot, &whitened).re;
        let change = ((pull - 1.0) / curvature).max(-*norm);
        *norm += change;
        let weight = change / (1.0 + change * curvature);
        for (i, value) in whitened.iter().enumerate() {
            subtract(inverse.col_as_slice_mut(i), value.conj() * weight, &whitened);
        }
        for (m, value) in matched.iter().enumerate() {
            subtract(dual.col_as_slice_mut(m), value * weight, &whitened);
        }
    }
    Ok(linalg::product(&scaled(norms), &dual))
}

impl Iteration for Sparrow {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![self.lambda.parameter]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        Ok(State {
            norms: vec![vec![0.0; problem.dimensions().devices]; problem.samples()],
            signal: Signals::from_tensor(problem.zeros()),
            levels: Levels::new(problem)?,
        })
    }

    fn step(&self, problem: &Problem, mut state: State, layer: &Layer) -> State {
        let y = problem.host_measurements();
        blocks::fill(&mut state.signal, |t, out| {
            let (block, norms) = (Block::whole(problem, &y, t)?, &mut state.norms[t]);
            // Without any λ the covariance would be singular.
            let level = state.levels.samples[t];
            let lambda = self.lambda.value(layer, level.noise).max(1e-7 * level.signal);
            let rows = sweep(&block, lambda, norms)?;
            block.store(&rows, &support(norms), t, out);
            Ok(())
        });
        state
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.levels.estimate(&state.signal)
    }
}
