//! Handing a proximal-gradient run to the fused kernel.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::guard::REACH;
use super::rule::{C_CONCAVITY, C_MOMENTUM, C_THRESHOLD, CONCAVITY_CAP, StepValues};
use super::{Design, MOMENTUM, Momentum, ProximalGradient, Rule, STEP, THRESHOLD, Weights};
use crate::Result;
use crate::kernel::InstructionSet;
use crate::kernel::unrolled::{Adaptive, COEFFICIENTS, Coefficients, Form, Plan, Unrolled};
use crate::method::{Fused, Run, Solver};
use crate::parameter::{Column, Schedule};
use crate::penalty::{CONCAVITY, GroupMcp, Grouping};
use crate::problem::{Estimate, Problem, System};
use crate::tensor::{Matrix, host, tensor};

impl ProximalGradient {
    /// The kernel's plan, if the kernel covers this design, penalty and system.
    pub(super) fn make_plan(&self, system: &System, set: InstructionSet) -> Result<Option<Plan>> {
        let fixed = self.learned.is_empty();
        let (Some((grouping, _)), Some(matrix), true) = (self.shrinkage(), &system.matrix, fixed) else {
            return Ok(None);
        };
        let adaptive = || Adaptive {
            leverage: self.leverage.clone(),
            concavity_cap: CONCAVITY_CAP,
            momentum_cap: self.momentum_cap(),
        };
        let form = Form {
            lines: system.dimensions.columns * system.dimensions.parts,
            groups: if grouping == Grouping::Part { system.dimensions.parts } else { 1 },
            matched: self.design.weights == Weights::Adjoint,
            nesterov: self.design.momentum == Momentum::Nesterov,
            guarded: self.guarded,
            nonnegative: self.constraints.nonnegative.then_some(system.dimensions.parts),
            row_weights: self.constraints.weights.clone(),
            adaptive: (self.design.rule == Rule::Adaptive).then(adaptive),
        };
        Ok(Some(Plan::new(matrix, &*self.fixed_weights(matrix)?, form, set)))
    }

    /// The [`Coefficients`] of every layer, as the rows of a table.
    /// `norm_squared` is ‖S‖², which the classical rule needs.
    fn table(&self, schedule: &Schedule, norm_squared: Option<Tensor<4>>) -> Option<Tensor<2>> {
        let (_, concave) = self.shrinkage()?;
        let or = |is_there: bool, column, value| if is_there { column } else { Column::Constant(value) };
        let reach = or(self.guarded, Column::Of(&REACH), 1.0);
        match self.design {
            Design { rule: Rule::Adaptive, .. } => {
                let [threshold, concavity, momentum] =
                    [&C_THRESHOLD, &C_CONCAVITY, &C_MOMENTUM].map(Column::Of);
                Some(schedule.table(&[Column::Constant(1.0), threshold, concavity, momentum, reach]))
            }
            Design { rule: Rule::PerLayer, weights, momentum } if momentum != Momentum::Nesterov => {
                Some(schedule.table(&[
                    or(weights != Weights::Learned, Column::Of(&STEP), 1.0),
                    Column::Of(&THRESHOLD),
                    or(concave, Column::AtMost(&CONCAVITY, GroupMcp::MOST_CONCAVITY), 0.0),
                    or(momentum == Momentum::HeavyBall, Column::Of(&MOMENTUM), 0.0),
                    reach,
                ]))
            }
            _ => self.derived_table(schedule, concave, norm_squared),
        }
    }

    /// The table of a rule whose coefficients are products of its parameters.
    fn derived_table(
        &self,
        schedule: &Schedule,
        concave: bool,
        norm_squared: Option<Tensor<4>>,
    ) -> Option<Tensor<2>> {
        let layers = schedule.all();
        let StepValues { step, threshold, momentum } = self.coefficients(&layers, norm_squared)?;
        let concavity = concave.then(|| GroupMcp::concavity(&layers));
        let or = |column: Option<Tensor<4>>, value: f32| column.unwrap_or_else(|| threshold.full_like(value));
        let reach = or(self.guarded.then(|| layers.get(&REACH)), 1.0);
        let columns = vec![or(step, 1.0), threshold.clone(), or(concavity, 0.0), or(momentum, 0.0), reach];
        Some(Tensor::cat(columns, 1).reshape([schedule.layers(), COEFFICIENTS]))
    }

    /// The table of a solver on a shared matrix, on the host.
    pub(crate) fn host_table(&self, solver: &Solver, matrix: &Matrix) -> Result<Option<Vec<Coefficients>>> {
        let norm_squared = Tensor::full([1; 4], matrix.norm_squared()?, &solver.network.table.val().device());
        Ok(self.table(&solver.schedule(), Some(norm_squared)).map(|table| host(table).as_chunks().0.to_vec()))
    }

    pub(super) fn run_fused(
        &self,
        plan: &Arc<Plan>,
        problem: &Problem,
        schedule: &Schedule,
        run: &Run,
    ) -> Option<Fused> {
        let table = self.table(schedule, self.norm_squared(problem).ok()?)?;
        let measurements = problem.measurements();
        let training = table.is_autodiff() || measurements.is_autodiff();
        if training && !(plan.is_differentiable() && run.depths.len() == 1 && run.tolerance.is_none()) {
            return None;
        }
        let call = Unrolled {
            plan: plan.clone(),
            depths: run.depths.clone(),
            tolerance: run.tolerance,
            measures: run.is_solving && !training,
            frozen: schedule.frozen(),
            watcher: run.watcher.clone(),
        };
        let (signals, reports) = call.run(measurements, table);
        let estimate = |(depth, signal): (usize, Tensor<4>)| {
            let each = |values: Vec<f32>| tensor(values, [reports.len(), 1, 1, 1], &signal.device());
            let misfits: Option<Vec<f32>> =
                reports.iter().map(|report| report.misfits.get(depth).copied()).collect();
            let is_last = !training && depth + 1 == run.depths.len();
            let change = is_last.then(|| each(reports.iter().map(|report| report.change).collect()));
            Estimate { misfit: misfits.map(each), change, ..Estimate::new(signal) }
        };
        Some(Fused {
            estimates: signals.into_iter().enumerate().map(estimate).collect(),
            iterations: reports.iter().map(|report| report.iterations).collect(),
        })
    }
}
