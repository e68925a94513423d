//! Algorithm 2 of Cirik et al., for users that come and go within a frame.

use burn::tensor::Tensor;

use super::detector::{Detector, Hint, Scheme, Search};
use crate::Result;
use crate::error::ensure;
use crate::method::basis::Basis;
use crate::method::host::levels::Levels;
use crate::method::{Iteration, Setup};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Estimate, Problem};
use crate::tensor::row_energy;

/// Algorithm 1 on one slot after another. The users detected in a slot go unpenalised in the next.
///
/// A slot takes `layers` iterations, so a step is as many iterations as there are slots.
pub(super) struct Dynamic {
    detector: Detector,
    iterations: usize,
    /// The weight of ‖x − x̂‖² with the last slot's symbols x̂, as a multiple of ρ. It helps only
    /// where users repeat their symbols.
    anchor: f32,
}

pub(super) struct State {
    /// The slots still to come.
    waiting: std::vec::IntoIter<Basis>,
    search: Option<Search>,
    hint: Option<Hint>,
    /// The finished slots.
    signal: Tensor<4>,
    /// Each user's energy in them.
    energies: Tensor<4>,
    levels: Levels,
}

impl Dynamic {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let anchor: f64 = setup.option("anchor", 0.0)?;
        ensure!((0.0..=1e6).contains(&anchor), "anchor must lie between 0 and 1e6");
        Ok(Self {
            detector: Detector::new(setup, Scheme::Dynamic)?,
            iterations: setup.layers,
            anchor: anchor as f32,
        })
    }
}

impl Iteration for Dynamic {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        self.detector.parameters()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        Ok(State {
            waiting: Basis::per_column(problem)?.into_iter(),
            search: None,
            hint: None,
            signal: problem.zeros(),
            energies: row_energy(problem.zeros()),
            levels: Levels::new(problem)?.for_columns(1),
        })
    }

    fn step(&self, problem: &Problem, mut state: State, layer: &Layer) -> State {
        let slots = problem.dimensions().columns;
        for _ in 0..slots {
            let next = || Some(self.detector.begin(problem, state.waiting.next()?, 1));
            let Some(mut search) = state.search.take().or_else(next) else {
                break;
            };
            (self.detector).advance(&mut search, &state.levels, state.hint.as_ref(), layer);
            if search.iterations < self.iterations {
                state.search = Some(search);
                continue;
            }
            let (symbols, slot) = (search.iterate.signal(), slots - 1 - state.waiting.len());
            let [samples, _, parts, users] = symbols.dims();
            let place = [0..samples, slot..slot + 1, 0..parts, 0..users];
            state.signal = state.signal.slice_assign(place, symbols.clone());
            state.energies = state.energies + search.energies();
            state.hint = Some(Hint {
                users: search.detected,
                anchor: (self.anchor > 0.0).then_some((symbols, self.anchor)),
            });
        }
        state
    }

    fn estimate(&self, state: &State) -> Estimate {
        self.detector.scored(state.signal.clone(), state.energies.clone(), &state.levels)
    }
}
