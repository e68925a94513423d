//! A proximal-gradient network as an ONNX graph. Inside it, signals are `[batch, M, P, rows]` and in
//! normalised units, so that their squares stay within single precision.

use onnx_rs::ast::DataType;

use super::graph::{Graph, Name};
use super::proximal::Shrinkage;
use crate::error::ensure;
use crate::kernel::unrolled::{Coefficients, SETTLED, TINY};
use crate::method::Solver;
use crate::method::proximal::CONCAVITY_CAP;
use crate::model::Model;
use crate::problem::Dimensions;
use crate::tensor::Matrix;
use crate::{Error, Result};

struct Builder<'a> {
    graph: Graph,
    network: &'a Shrinkage,
    dimensions: Dimensions,
}

/// A matrix's transposed real form in the graph, and the matrix's size.
#[derive(Clone)]
struct Form {
    name: Name,
    rows: usize,
    columns: usize,
}

impl Builder<'_> {
    fn form(&mut self, matrix: &Matrix) -> Form {
        let (parts, rows, columns) = (self.dimensions.parts, matrix.rows(), matrix.columns());
        let mut values = Vec::new();
        matrix.push_real_form(parts, &mut values);
        Form { name: self.graph.floats(&[parts * columns, parts * rows], values), rows, columns }
    }

    fn multiply(&mut self, form: &Form, signal: &Name) -> Name {
        let Dimensions { columns, parts, .. } = self.dimensions;
        let flat = self.graph.reshape(signal, &[columns, parts * form.columns]);
        let product = self.graph.op("MatMul", &[&flat, &form.name]);
        self.graph.reshape(&product, &[columns, parts, form.rows])
    }

    fn group_norms(&mut self, signal: &Name) -> Name {
        self.graph.reduce("ReduceL2", signal, if self.network.parts_apart { &[1] } else { &[1, 2] })
    }

    /// θ, κ and β from the sample's state, as the adaptive rule has them.
    fn adapt(
        &mut self,
        leverage: &Name,
        [_, c_threshold, c_concavity, c_momentum, _]: Coefficients,
        shrunk: Option<&Name>,
        update: &Name,
    ) -> [Name; 3] {
        let norms = self.group_norms(update);
        let weighted = self.graph.op("Mul", &[&norms, leverage]);
        let error = self.graph.reduce("ReduceL1", &weighted, &[2, 3]);
        let threshold = self.graph.with("Mul", &error, c_threshold);
        let Some(shrunk) = shrunk else {
            return [threshold, self.graph.scalar(0.0), self.graph.scalar(0.0)];
        };
        let norms = self.group_norms(shrunk);
        let graph = &mut self.graph;
        let alive = graph.op("Sign", &[&norms]);
        let groups = graph.reduce("ReduceL1", &alive, &[2, 3]);
        let (at_least_one, any) = (graph.with("Max", &groups, 1.0), graph.op("Sign", &[&groups]));
        let numerator = graph.with("Mul", &any, 2.0 / c_concavity);
        let concavity = graph.op("Div", &[&numerator, &at_least_one]);
        let momentum = graph.with("Mul", &groups, c_momentum);
        [
            threshold,
            graph.with("Min", &concavity, CONCAVITY_CAP),
            graph.with("Min", &momentum, self.network.momentum_cap),
        ]
    }

    fn shrink(&mut self, moved: &Name, threshold: &Name, concavity: &Name) -> Name {
        let (constraints, parts) = (&self.network.constraints, self.dimensions.parts);
        let (moved, threshold) = (&mut moved.clone(), &mut threshold.clone());
        if constraints.nonnegative {
            let positive = self.graph.op("Relu", &[moved]);
            let real_part = self.graph.floats(&[parts, 1], [1.0, 0.0][..parts].to_vec());
            *moved = self.graph.op("Mul", &[&positive, &real_part]);
        }
        if let Some(weights) = &constraints.weights {
            let weights = self.graph.floats(&[weights.len()], weights.clone());
            *threshold = self.graph.op("Mul", &[threshold, &weights]);
        }
        let norms = self.group_norms(moved);
        let graph = &mut self.graph;
        let (zero, one, norms) = (graph.scalar(0.0), graph.scalar(1.0), graph.with("Max", &norms, 1e-30));
        let ratio = graph.op("Div", &[threshold, &norms]);
        let (kept, slope) = (graph.op("Sub", &[&one, &ratio]), graph.op("Sub", &[&one, concavity]));
        let factor = graph.op("Div", &[&kept, &slope]);
        let factor = graph.op("Clip", &[&factor, &zero, &one]);
        graph.op("Mul", &[moved, &factor])
    }

    /// X + β (X − X_previous).
    fn extrapolate(&mut self, current: &Name, previous: Option<&Name>, momentum: &Name) -> Name {
        let change = previous.map_or(current.clone(), |previous| self.graph.op("Sub", &[current, previous]));
        let change = self.graph.op("Mul", &[&change, momentum]);
        self.graph.op("Add", &[current, &change])
    }

    /// B (Y − S X).
    fn update(&mut self, [sensing, weights]: [&Form; 2], measurements: &Name, signal: Option<&Name>) -> Name {
        let residual = signal.map_or(measurements.clone(), |signal| {
            let fitted = self.multiply(sensing, signal);
            self.graph.op("Sub", &[measurements, &fitted])
        });
        self.multiply(weights, &residual)
    }

    /// X and U after the guard, from their values before the layer's move and after all of it.
    fn guard(
        &mut self,
        [step, .., reach]: Coefficients,
        before: (Option<&Name>, &Name),
        after: [&Name; 2],
    ) -> [Name; 2] {
        let (graph, (signal, update), all) = (&mut self.graph, before, &[1, 2, 3]);
        let moved = signal.map_or(after[0].clone(), |signal| graph.op("Sub", &[after[0], signal]));
        let image = graph.op("Sub", &[update, after[1]]);
        let length = graph.reduce("ReduceSumSquare", &moved, all);
        let mut length = graph.with("Add", &length, TINY);
        if let Some(signal) = signal {
            let size = graph.reduce("ReduceSumSquare", signal, all);
            let rounding = graph.with("Mul", &size, SETTLED);
            length = graph.op("Add", &[&length, &rounding]);
        }
        let [curvature, descent] = [&image, update].map(|other| {
            let products = graph.op("Mul", &[&moved, other]);
            graph.sum(&products, all)
        });
        let stable = graph.with("Div", &length, step);
        let allowed = graph.op("Max", &[&stable, &descent]);
        let quotient = graph.op("Div", &[&curvature, &allowed]);
        let excess = graph.with("Div", &quotient, 2.0 * reach);
        let excess = graph.with("Max", &excess, 1.0);
        let share = graph.op("Reciprocal", &[&excess]);
        let short = graph.with("Sub", &share, 1.0);
        let (back, fall) = (graph.op("Mul", &[&moved, &short]), graph.op("Mul", &[&image, &share]));
        [graph.op("Add", &[after[0], &back]), graph.op("Sub", &[update, &fall])]
    }

    /// Every layer. X is `None` while it is still zero.
    fn layers(&mut self, measurements: &Name) -> Name {
        let network = self.network;
        let sensing = self.form(&network.sensing);
        let weights: Vec<Form> = network.weights.iter().map(|matrix| self.form(matrix)).collect();
        let (leverage, shared) = (
            network.leverage.as_ref().map(|values| self.graph.floats(&[values.len()], values.clone())),
            weights.len() == 1,
        );
        let [mut current, mut previous, mut shrunk, mut known]: [Option<Name>; 4] = Default::default();
        for (&layer, weights) in network.layers.iter().zip(weights.iter().cycle()) {
            let ([step, threshold, concavity, momentum, _], forms) = (layer, [&sensing, weights]);
            let ahead = current.as_ref().filter(|_| network.nesterov).map(|current| {
                let momentum = self.graph.scalar(momentum);
                self.extrapolate(current, previous.as_ref(), &momentum)
            });
            let update = known
                .take()
                .unwrap_or_else(|| self.update(forms, measurements, ahead.as_ref().or(current.as_ref())));
            let [threshold, concavity, momentum] = match &leverage {
                Some(leverage) => self.adapt(leverage, layer, shrunk.as_ref(), &update),
                None => [threshold, concavity, momentum].map(|value| self.graph.scalar(value)),
            };
            let mut moved = self.graph.with("Mul", &update, step);
            if let Some(current) = &current {
                let point = self.extrapolate(current, previous.as_ref(), &momentum);
                moved = self.graph.op("Add", &[&point, &moved]);
            }
            let mut next = self.shrink(&moved, &threshold, &concavity);
            shrunk = Some(next.clone());
            if network.guarded {
                let after = self.update(forms, measurements, Some(&next));
                let [signal, update] = self.guard(layer, (current.as_ref(), &update), [&next, &after]);
                (next, known) = (signal, shared.then_some(update));
            }
            previous = current.replace(next);
        }
        current.unwrap_or_default()
    }
}

/// The graph takes `Y`, `[batch, L, M]`, to `X_hat`, `[batch, N, M]`, and `active`, `[batch, N]`.
/// Complex signals have a last axis of 2: real part, imaginary part.
pub(super) fn encode(model: &Model, solver: &Solver) -> Result<Vec<u8>> {
    let network = Shrinkage::of(model, solver)?.ok_or_else(|| {
        Error::input(format!(
            "ONNX export covers proximal gradient with group shrinkage on one matrix, without refit or \
             tolerance, and this {} model is not that; export it to .npz or .mat",
            model.method()
        ))
    })?;
    let dimensions @ Dimensions { pilot_length, devices, columns, parts } = model.dimensions();
    let bytes = (network.weights.len() + 1) as f64 * (4 * parts * parts * pilot_length * devices) as f64;
    ensure!(bytes < 2e9, "the matrices exceed the 2 GB that an ONNX file can hold; export to .npz");
    let mut builder = Builder { graph: Graph::default(), network: &network, dimensions };
    let input = builder.graph.reshape(&"Y".to_owned(), &[pilot_length, columns, parts]);
    let measurements = builder.graph.transpose(&input, &[0, 2, 3, 1]);
    let units = &model.system.units;
    let gains: Vec<f32> = (0..devices).map(|row| units.row_gain(row) as f32).collect();
    ensure!(
        gains.iter().chain(&[units.scale as f32]).all(|gain| gain.is_normal()),
        "the model's units lie beyond the single precision of ONNX; train on rescaled data, or export to .npz"
    );
    let measurements = builder.graph.with("Div", &measurements, units.scale as f32);
    let signal = builder.layers(&measurements);

    let mut graph = builder.graph;
    let norms = graph.reduce("ReduceL2", &signal, &[1, 2]);
    let norms = graph.reshape(&norms, &[devices]);
    let active = graph.with("Greater", &norms, solver.detection_threshold.unwrap_or(0.0));
    graph.publish(active, "active");
    let gains = graph.floats(&[devices], gains);
    let estimate = graph.op("Mul", &[&signal, &gains]);
    let estimate = graph.transpose(&estimate, &[0, 3, 1, 2]);
    let [input, output] = [pilot_length, devices].map(|rows| [rows, columns, 2][..1 + parts].to_vec());
    let estimate = graph.reshape(&estimate, &output);
    graph.publish(estimate, "X_hat");
    let outputs = [("X_hat", DataType::Float, &output[..]), ("active", DataType::Bool, &[devices][..])];
    Ok(graph.encode(model.method(), &model.settings.to_string(), &[("Y", DataType::Float, &input)], &outputs))
}
