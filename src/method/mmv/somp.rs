//! Simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss, 2006).

use crate::Result;
use crate::method::host::blocks::{self, Block};
use crate::method::host::levels::Levels;
use crate::method::host::pursuit::{Choice, Pursuit};
use crate::method::{Iteration, Setup, refit};
use crate::parameter::{Layer, Parameter};
use crate::problem::{Estimate, Problem};
use crate::tensor::Signals;

/// The residual at which to stop, as a multiple of what noise alone would leave.
const C_RESIDUAL: Parameter = Parameter::positive("c_residual", 1.4).searched(0.8, 2.5);

/// Adds the pilot that correlates most with the residual until the residual is down to the noise,
/// and solves least squares on those rows. The whole pursuit is one step.
pub(super) struct Somp {
    most_rows: usize,
}

impl Somp {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        setup.require_explicit()?;
        let length = setup.dimensions().pilot_length;
        Ok(Self { most_rows: setup.option("max_active", length)?.min(length) })
    }
}

impl Iteration for Somp {
    type State = (Signals, Levels);

    fn parameters(&self) -> Vec<Parameter> {
        vec![C_RESIDUAL]
    }

    fn start(&self, problem: &Problem) -> Result<Self::State> {
        Ok((Signals::from_tensor(problem.zeros()), Levels::new(problem)?))
    }

    fn step(&self, problem: &Problem, (mut x, levels): Self::State, layer: &Layer) -> Self::State {
        let (dimensions, y) = (problem.dimensions(), problem.host_measurements());
        let factor = f64::from(layer.value(&C_RESIDUAL)) * dimensions.columns as f64;
        blocks::fill(&mut x, |t, out| {
            let mut pursuit = Pursuit::new(&Block::split(problem, &y, t, 0..dimensions.columns)?);
            for size in 0..self.most_rows {
                let noise = levels.samples[t].variance * (dimensions.pilot_length - size) as f64;
                if pursuit.residual_energy() <= factor * noise || !pursuit.grow(Choice::Correlation) {
                    break;
                }
            }
            refit::ridge(problem, &y, t, &pursuit.support, &[], out).map(drop)
        });
        (x, levels)
    }

    fn estimate(&self, (signal, levels): &Self::State) -> Estimate {
        levels.estimate(signal)
    }
}
