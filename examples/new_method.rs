//! A new unrolled method, with the whole command line around it.
//!
//!     cargo run --release --example new_method -- compare small --set 'methods=[residual-memory,alpgm,oracle-mmse]'

use std::process::ExitCode;

use proxfold::burn::tensor::Tensor;
use proxfold::{
    Estimate, GroupMcp, Iteration, Layer, Method, Parameter, Penalty, Problem, Result, Workbench,
};

const STEP: Parameter = Parameter::positive("step", 0.3);
const THRESHOLD: Parameter = Parameter::positive("threshold", 0.4).in_signal_units().decaying(0.75);
const MEMORY: Parameter = Parameter::real("memory", 0.0);

/// Shrinkage of a filtered residual, as in AMP but with a learned weight in place of Onsager's:
///
///     R ← Y − S X + μ R,    X ← prox_θ(X + γ Sᴴ R)
struct ResidualMemory {
    penalty: GroupMcp,
}

struct State {
    signal: Tensor<4>,
    residual: Tensor<4>,
}

impl Iteration for ResidualMemory {
    type State = State;

    fn parameters(&self) -> Vec<Parameter> {
        [vec![STEP, THRESHOLD, MEMORY], self.penalty.parameters()].concat()
    }

    fn start(&self, problem: &Problem) -> Result<State> {
        Ok(State { signal: problem.zeros(), residual: problem.measurements().zeros_like() })
    }

    fn step(&self, problem: &Problem, state: State, layer: &Layer) -> State {
        let residual = problem.residual(state.signal.clone()) + state.residual * layer.get(&MEMORY);
        let moved = state.signal + problem.operator().adjoint(residual.clone()) * layer.get(&STEP);
        State { signal: self.penalty.prox(moved, layer.get(&THRESHOLD), layer), residual }
    }

    fn estimate(&self, state: &State) -> Estimate {
        Estimate::new(state.signal.clone())
    }
}

fn main() -> ExitCode {
    let method = Method::network("residual-memory", "Shrinkage of a filtered residual", |setup| {
        // This makes `grouping` a key of [method.residual-memory].
        let grouping = setup.option("grouping", Default::default())?;
        Ok(ResidualMemory { penalty: GroupMcp(grouping) })
    });
    // Nothing bounds the learned steps, and only many samples show which ones are safe.
    let method = method
        .with_default("train.validation", 2048)
        .with_default("train.validate_every", 50)
        .with_default("train.batch", 32);
    Workbench::new().with_method(method).run_command_line()
}
