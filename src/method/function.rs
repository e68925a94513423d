//! A method from a plain function of S and Y.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::registry::Body;
use super::{Fit, Iteration, Method, Setup, unsuitable};
use crate::Result;
use crate::error::ensure;
use crate::io::Array;
use crate::parameter::{Layer, Parameter};
use crate::problem::{Dimensions, Estimate, Problem};
use crate::scenario::Sensing;
use crate::tensor::{Matrix, Signals};

type Solve = dyn Fn(&Sensing, Array) -> Result<Array> + Send + Sync;

/// Does all its work before the first step.
pub(super) struct Function {
    solve: Arc<Solve>,
    /// S in the user's units, unless it differs by sample.
    shared: Option<Sensing>,
}

impl Method {
    /// A method with nothing to fit, from a function that takes S and Y to X̂ in the user's own units.
    ///
    /// It is called on batches, from any worker thread. Y is `[T, L, M]` and X̂ is `[T, N, M]`. A matrix S is
    /// `[L, N]`, or `[T, L, N]` or `[T, M, L, N]` where it varies. A row of X̂ that is not zero counts as active.
    ///
    /// A sweep keeps its finished points. Change the method's key `revision` when the function changes.
    ///
    /// ```
    /// use proxfold::{Array, Complex32, Config, Method, Workbench};
    ///
    /// let silent = Method::function("silent", "Always answers zero", |_, y| {
    ///     let shape = [y.shape()[0], 60, y.shape()[2]];
    ///     Array::new(shape, vec![Complex32::ZERO; shape.iter().product()])
    /// });
    /// # let folder = tempfile::tempdir().unwrap();
    /// let config = Config::load("small")?.set("methods", ["silent"]);
    /// let results = Workbench::new().with_method(silent).compare(&config, &folder)?;
    /// assert_eq!(results.metric("silent", "missed"), Some(1.0));
    /// # Ok::<(), proxfold::Error>(())
    /// ```
    pub fn function(
        name: &str,
        summary: &str,
        solve: impl Fn(&Sensing, Array) -> Result<Array> + Send + Sync + 'static,
    ) -> Self {
        let solve: Arc<Solve> = Arc::new(solve);
        let construct = move |setup: &mut Setup| {
            setup.option::<Option<String>>("revision", None)?;
            Ok(Body::Iteration(Arc::new(Function { solve: solve.clone(), shared: shared(setup)? })))
        };
        Self::new(name, summary, Fit::None, 1, Arc::new(construct))
    }
}

fn shared(Setup { system, .. }: &Setup) -> Result<Option<Sensing>> {
    Ok(match (&system.matrix, &system.operator) {
        (Some(matrix), _) => {
            Some(Matrix::stack(&[matrix], &[], |column| system.units.column_norm(column))?.into())
        }
        (_, Some(operator)) => Some(Sensing::Operator(operator.given.clone())),
        _ if system.is_explicit() => None,
        _ => return Err(unsuitable("S as a matrix or an operator, and here it is an array of antennas")),
    })
}

/// The matrices of each sample.
fn varying(problem: &Problem) -> Result<Sensing> {
    let (samples, each) = (problem.samples(), problem.system.matrices_per_sample);
    let matrices = (0..samples * each).map(|at| problem.operator.explicit(at / each, at % each));
    let (matrices, units) = (matrices.collect::<Result<Vec<_>>>()?, &problem.system.units);
    Matrix::stack(&matrices, &[samples, each][..each.min(2)], |column| units.column_norm(column))
        .map(Sensing::Matrix)
}

impl Iteration for Function {
    type State = Tensor<4>;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }

    fn start(&self, problem: &Problem) -> Result<Tensor<4>> {
        let (units, samples) = (&problem.system.units, problem.samples());
        let measurements = Signals::to_array(&[&problem.host_measurements()], |_, _| units.scale)?;
        let estimate = match &self.shared {
            Some(sensing) => (self.solve)(sensing, measurements)?,
            None => (self.solve)(&varying(problem)?, measurements)?,
        };
        let Dimensions { devices, columns, parts, .. } = problem.dimensions();
        let expected = [samples, devices, columns];
        ensure!(
            estimate.shape() == expected,
            "the function returned shape {:?}; it must be [T, N, M], here {expected:?}",
            estimate.shape()
        );
        ensure!(
            parts == 2 || (0..estimate.len()).all(|at| estimate.get(at).im == 0.0),
            "the function returned complex numbers for a real problem; return the real part"
        );
        let all: Vec<usize> = (0..samples).collect();
        let signals = Signals::from_array(&estimate, &all, parts, |_, row| units.row_gain(row).recip());
        Ok(signals.to_tensor(&problem.device()))
    }

    fn step(&self, _: &Problem, estimate: Tensor<4>, _: &Layer) -> Tensor<4> {
        estimate
    }

    fn estimate(&self, estimate: &Tensor<4>) -> Estimate {
        Estimate::new(estimate.clone())
    }
}
