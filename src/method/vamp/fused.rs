//! Handing a run of VAMP to the fused op.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::FLOOR;
use super::adaptive::{FIRST_ACTIVITY, FIRST_NOISE, STEADY};
use super::frame::Frame;
use crate::kernel::InstructionSet;
use crate::kernel::singular::{Components, Outcome, Reached, Singular, Vamp, VampStart, VampTraining};
use crate::method::{Run, basis};
use crate::parameter::{Column, Parameter, Schedule};
use crate::penalty::statistical::Mixture;
use crate::problem::{Estimate, Problem};
use crate::tensor::host;

const START: VampStart = VampStart {
    activity: FIRST_ACTIVITY as f32,
    noise: FIRST_NOISE as f32,
    floor: FLOOR as f32,
    steady: STEADY as f32,
    prior: Mixture::PRIOR,
};

/// A row of the five parameters for each layer.
pub(super) fn table(parameters: &[Parameter], schedule: &Schedule) -> Tensor<2> {
    schedule.table(&parameters.iter().map(Column::Of).collect::<Vec<_>>())
}

/// As [`Vamp`] has them.
#[derive(Default)]
pub(super) struct Options<'a> {
    pub settle: Option<f32>,
    pub peaks: bool,
    pub components: Option<&'a Components>,
}

/// A problem in its frame, with the packed basis of its matrix.
pub(super) struct Framed {
    basis: Arc<Singular>,
    frame: Frame,
    problem: Problem,
}

impl Framed {
    /// There is none where the fused op does not apply.
    pub fn new(problem: &Problem, set: Option<InstructionSet>, rotate: bool) -> Option<Self> {
        let basis = Arc::new(basis::packed(problem, set)?);
        Frame::enter(problem, rotate).ok().map(|(frame, problem)| Self { basis, frame, problem })
    }

    /// The same in the coordinates of a unitary matrix, given by its real form. The frame must not rotate.
    pub fn turned(self, axes: Tensor<4>) -> Self {
        let (frame, measurements) = self.frame.turned(axes, self.problem.measurements());
        Self { frame, problem: Problem { measurements, ..self.problem }, ..self }
    }

    pub fn run(
        &self,
        table: Tensor<2>,
        run: &Run,
        Options { settle, peaks, components }: Options,
    ) -> Outcome {
        let (table, measurements) = (host(table), &host(self.problem.measurements()));
        let (basis, layers, depths, watcher) =
            (&*self.basis, table.as_chunks().0, &run.depths[..], &run.watcher);
        Vamp { basis, start: START, components, layers, depths, settle, peaks, measurements, watcher }.run()
    }

    pub fn estimate(&self, mut reached: Reached) -> Estimate {
        self.frame.estimate(basis::outputs(&self.problem, &mut reached), reached)
    }

    /// The estimate of all layers, with its gradient by the table.
    pub fn train(&self, table: Tensor<2>) -> Estimate {
        let training = VampTraining { basis: self.basis.clone(), start: START };
        let (outputs, reached) = training.run(self.problem.measurements(), table);
        self.frame.estimate(outputs, reached)
    }
}
