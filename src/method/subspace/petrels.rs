//! PETRELS: Chi, Eldar and Calderbank's subspace tracker for partly observed vectors.
//!
//! Each snapshot takes m + 1 small dependent solves, which Burn lacks, so the recursion runs on
//! the host in double precision.

use burn::tensor::Tensor;
use num_complex::Complex64;

use super::{OntoGrid, require_array};
use crate::Result;
use crate::error::ensure;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::antenna::Sketched;
use crate::problem::{Estimate, Problem};
use crate::scenario::random;
use crate::tensor::Signals;
use crate::tensor::linalg::{self, Mat};

/// κ: the past is discounted by exp(−κ/T) at each snapshot.
const FORGETTING: Parameter = Parameter::positive("forgetting", 3.0).searched(1.0, 5.0);

/// A layer is one pass over the window, after which each snapshot is fitted to the subspace.
pub(super) struct Petrels {
    rank: usize,
    /// The diagonal loading of every solve, relative to the mean of the diagonal.
    ridge: f64,
}

/// The recursion of one stream.
pub(super) struct Filter {
    ridge: f64,
    /// D, `[M, rank]`.
    basis: Mat,
    /// For each antenna, the discounted sum of a aᴴ over the snapshots that saw it, and when it
    /// was last brought up to date.
    grams: Vec<(Mat, usize)>,
    /// The same over all snapshots, and the sum of the discounts.
    moments: (Mat, f64),
    seen: usize,
}

/// `sum` ← `discount` · `sum` + a aᴴ.
fn accumulate(sum: &mut Mat, discount: f64, a: &Mat) {
    let a = a.col_as_slice(0);
    for (j, b) in a.iter().enumerate() {
        let column = sum.col_as_slice_mut(j).iter_mut().zip(a);
        column.for_each(|(sum, a)| *sum = *sum * discount + a * b.conj());
    }
}

impl Filter {
    fn solve(&self, mut gram: Mat, right: &Mat) -> Result<Mat> {
        let size = gram.nrows();
        let mean = (0..size).map(|i| gram[(i, i)].re).sum::<f64>() / size as f64;
        (0..size).for_each(|i| gram[(i, i)].re += self.ridge * mean);
        linalg::solve_positive(gram, right)
    }

    /// The coefficients a that fit D a to the observed entries, `[rank, 1]`.
    fn fit(&self, antennas: &[usize], observed: &[Complex64]) -> Result<Mat> {
        let rows = Mat::from_fn(antennas.len(), self.basis.ncols(), |i, j| self.basis[(antennas[i], j)]);
        let (adjoint, x) = (linalg::adjoint(&rows), Mat::from_fn(observed.len(), 1, |i, _| observed[i]));
        self.solve(linalg::product(&adjoint, &rows), &linalg::product(&adjoint, &x))
    }

    /// Fits a, then takes one recursive least-squares step on each observed row of D.
    pub fn update(&mut self, antennas: &[usize], observed: &[Complex64], discount: f64) -> Result<()> {
        let a = self.fit(antennas, observed)?;
        self.seen += 1;
        accumulate(&mut self.moments.0, discount, &a);
        self.moments.1 = self.moments.1 * discount + 1.0;
        for (&antenna, x) in antennas.iter().zip(observed) {
            let (gram, updated) = &mut self.grams[antenna];
            let age = self.seen - std::mem::replace(updated, self.seen);
            accumulate(gram, discount.powf(age as f64), &a);
            let gram = gram.clone();
            let gain = self.solve(gram, &a)?;
            let error = x - (0..a.nrows()).map(|j| self.basis[(antenna, j)] * a[(j, 0)]).sum::<Complex64>();
            (0..a.nrows()).for_each(|j| self.basis[(antenna, j)] += error * gain[(j, 0)].conj());
        }
        Ok(())
    }

    /// D E[a aᴴ] Dᴴ, which also puts the directions of the subspace in order.
    pub fn covariance(&self) -> Mat {
        let (sum, weight) = &self.moments;
        let mean = Mat::from_fn(sum.nrows(), sum.ncols(), |i, j| sum[(i, j)] / weight.max(1.0));
        linalg::product(&linalg::product(&self.basis, &mean), &linalg::adjoint(&self.basis))
    }
}

impl Petrels {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        require_array(setup)?;
        let outputs = setup.dimensions().pilot_length;
        let rank = setup.option("rank", outputs.div_ceil(2))?;
        ensure!(
            (1..=outputs).contains(&rank),
            "rank must lie between 1 and the {outputs} entries of a snapshot"
        );
        let ridge = setup.option("ridge", 0.03)?;
        ensure!((0.0..=1e3).contains(&ridge), "ridge must lie between 0 and 1000");
        Ok(Self { rank, ridge })
    }

    /// A filter that starts from a random subspace.
    pub fn filter(&self, antennas: usize) -> Result<Filter> {
        let bytes = 16.0 * antennas as f64 * (self.rank as f64).powi(2);
        crate::io::check_memory(bytes, &format!("PETRELS of rank {}", self.rank))?;
        let random = &mut random::stream(0, "petrels", 0);
        let zeros = Mat::zeros(self.rank, self.rank);
        Ok(Filter {
            ridge: self.ridge,
            basis: Mat::from_fn(antennas, self.rank, |_, _| random::gaussian(random, 2)),
            grams: vec![(zeros.clone(), 0); antennas],
            moments: (zeros, 0.0),
            seen: 0,
        })
    }

    pub fn discount(layer: &Layer, window: usize) -> f64 {
        (-f64::from(layer.value(&FORGETTING)) / window as f64).exp()
    }

    pub fn require_selection(selects: bool) -> Result<()> {
        ensure!(selects, "petrels needs antenna selection; it cannot use a phase-shift sketch");
        Ok(())
    }
}

pub(super) struct State {
    operator: Sketched,
    onto_grid: OntoGrid,
    filters: Vec<Filter>,
    channels: Tensor<4>,
}

impl Iteration for Petrels {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        vec![FORGETTING]
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        let operator = Sketched::of(problem)?.clone();
        Self::require_selection(operator.selects())?;
        let filters = (0..problem.samples()).map(|_| self.filter(operator.geometry.antennas()));
        Ok(State {
            filters: filters.collect::<Result<_>>()?,
            channels: operator.expand(problem.measurements()).zeros_like(),
            onto_grid: OntoGrid::new(problem)?,
            operator,
        })
    }

    fn step(&self, problem: &Problem, mut state: State, layer: &Layer) -> State {
        let (x, mut channels) = (problem.host_measurements(), Signals::zeros(state.channels.dims()));
        let window = x.dims[1];
        let discount = Self::discount(layer, window);
        for (t, filter) in state.filters.iter_mut().enumerate() {
            let snapshots = (0..window).map(|column| {
                let observed: Vec<_> = (0..x.rows()).map(|row| x.get(t, row, column)).collect();
                (state.operator.sketch(t * window + column).antennas(), observed)
            });
            let mut pass = || -> Result<()> {
                for (antennas, observed) in snapshots.clone() {
                    filter.update(antennas, &observed, discount)?;
                }
                for (column, (antennas, observed)) in snapshots.clone().enumerate() {
                    let channel = linalg::product(&filter.basis, &filter.fit(antennas, &observed)?);
                    (0..channel.nrows()).for_each(|row| channels.set(t, row, column, channel[(row, 0)]));
                }
                Ok(())
            };
            // A solve fails only on numbers that are no longer finite, which is divergence.
            if pass().is_err() {
                channels.sample_mut(t).fill(f32::NAN);
            }
        }
        State { channels: channels.to_tensor(&problem.device()), ..state }
    }

    fn estimate(&self, state: &State) -> Estimate {
        state.onto_grid.estimate(state.channels.clone())
    }
}
