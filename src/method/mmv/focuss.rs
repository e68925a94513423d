//! Regularised M-FOCUSS (Cotter, Rao, Engan and Kreutz-Delgado, "Sparse Solutions to Linear Inverse
//! Problems with Multiple Measurement Vectors").

use crate::Result;
use crate::error::ensure;
use crate::method::host::blocks::{self, Block};
use crate::method::host::levels::Levels;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Estimate, Problem};
use crate::tensor::Signals;
use crate::tensor::linalg::{self, Mat};

/// λ / (ν s^(1−p)).
const C_LAMBDA: Parameter = Parameter::positive("c_lambda", 0.45).searched(0.15, 1.2);
/// p.
const EXPONENT: Parameter = Parameter::fraction("exponent", 0.5).searched(0.2, 0.9);
/// Rows whose norm falls below this share of ν leave for good.
const PRUNE: f64 = 1e-2;

/// Minimises ½‖Y − S X‖² + (λ/p) Σ‖xₙ‖ᵖ through X ← Γ Sᴴ (S Γ Sᴴ + λ I)⁻¹ Y with Γ = diag ‖xₙ‖^(2−p).
/// Columns that have their own S share Γ. Each `frame` of columns is a problem of its own.
pub(super) struct Focuss {
    frame: usize,
}

pub(super) struct State {
    signal: Signals,
    frame_levels: Levels,
    levels: Levels,
}

impl Focuss {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        setup.require_explicit()?;
        let columns = setup.dimensions().columns;
        let frame = setup.option::<Option<usize>>("frame", None)?;
        ensure!(frame != Some(0), "frame must be at least 1 slot");
        Ok(Self { frame: frame.map_or(columns, |frame| frame.min(columns)) })
    }
}

/// The rows of X for Γ = diag(`weights`²), through the smaller of the two equivalent systems.
fn reweighted(block: &Block, rows: &[usize], weights: &[f64], lambda: f64) -> Result<Mat> {
    let entry = |i, n: usize| block.matrix.get(i, rows[n]) * weights[n];
    let pilots = Mat::from_fn(block.matrix.rows(), rows.len(), entry);
    let adjoint = linalg::adjoint(&pilots);
    let solve = |mut gram: Mat, right: &Mat| {
        (0..gram.nrows()).for_each(|i| gram[(i, i)] += lambda);
        linalg::solve_positive(gram, right)
    };
    let solution = if rows.len() < pilots.nrows() {
        let matched = linalg::product(&adjoint, &block.measured);
        solve(linalg::product(&adjoint, &pilots), &matched)?
    } else {
        let whitened = solve(linalg::product(&pilots, &adjoint), &block.measured)?;
        linalg::product(&adjoint, &whitened)
    };
    let entry = |n: usize, m| solution[(n, m)] * weights[n];
    Ok(Mat::from_fn(rows.len(), solution.ncols(), entry))
}

impl Iteration for Focuss {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![C_LAMBDA, EXPONENT]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let levels = Levels::new(problem)?;
        Ok(State {
            signal: Signals::from_tensor(problem.zeros()),
            frame_levels: levels.for_columns(self.frame),
            levels,
        })
    }

    fn step(&self, problem: &Problem, mut state: State, layer: &Layer) -> State {
        let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
        let [factor, p] = [C_LAMBDA, EXPONENT].map(|constant| f64::from(layer.value(&constant)));
        let last = state.signal.clone();
        blocks::fill(&mut state.signal, |t, out| {
            let level = state.frame_levels.samples[t];
            let lambda = factor * level.noise * level.signal.powf(1.0 - p);
            for first in (0..dimensions.columns).step_by(self.frame) {
                let frame = first..dimensions.columns.min(first + self.frame);
                let norm = |n| match layer.index() {
                    0 => level.signal,
                    _ => (frame.clone().map(|m| last.get(t, n, m).norm_sqr())).sum::<f64>().sqrt(),
                };
                let (rows, weights): (Vec<usize>, Vec<f64>) = (0..dimensions.devices)
                    .map(|n| (n, norm(n)))
                    .filter(|&(_, norm)| norm > PRUNE * level.noise)
                    .map(|(n, norm)| (n, norm.powf(1.0 - p / 2.0)))
                    .unzip();
                for block in Block::split(problem, &y, t, frame)? {
                    block.store(&reweighted(&block, &rows, &weights, lambda)?, &rows, t, out);
                }
            }
            Ok(())
        });
        state
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.levels.estimate(&state.signal)
    }
}
