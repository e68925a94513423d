//! A model as named arrays, and those as JSON.

use serde_json::{Map, Value, json};

use super::proximal::Shrinkage;
use crate::Result;
use crate::io::Array;
use crate::method::Solver;
use crate::method::proximal::{CONCAVITY_CAP, ProximalGradient};
use crate::model::Model;
use crate::operator::stored;
use crate::tensor::{Matrix, host};

/// Version 2 adds `reach`, `nonnegative` and `row_weights`, which a program must apply where present.
const EXPORT_VERSION: f64 = 2.0;

fn vector(values: impl Iterator<Item = f64>) -> Result<Array> {
    let values: Vec<f64> = values.collect();
    Array::new([values.len()], values)
}

pub(super) fn collect(model: &Model, solver: &Solver) -> Result<Vec<(String, Array)>> {
    let (system, units) = (&model.system, &model.system.units);
    let mut arrays = Vec::new();
    let mut add = |name: &str, array: Array| arrays.push((name.to_owned(), array));
    add("proxfold_export", Array::scalar(EXPORT_VERSION));
    add("layers", Array::scalar(model.layers() as f64));
    add("scale", Array::scalar(units.scale));
    add("column_norms", vector((0..system.dimensions.devices).map(|row| units.column_norm(row)))?);
    if let Some(threshold) = solver.detection_threshold {
        add("detection_threshold", Array::scalar(f64::from(threshold) * units.scale));
    }
    if let Some(matrix) = &system.matrix {
        add("S", matrix.to_array()?);
    }
    for (name, array) in system.operator.iter().flat_map(|operator| stored::describe(&*operator.given)) {
        add(name, array);
    }
    if let Some(covariances) = &system.covariances {
        add("R", covariances.to_array(|_| units.scale.powi(2))?);
    }
    if let Some(alphabet) = &system.alphabet {
        ["alphabet", "probabilities"]
            .into_iter()
            .zip(alphabet.to_arrays()?)
            .for_each(|(name, array)| add(name, array));
    }
    for (name, values) in solver.values(units.scale) {
        add(&name, vector(values.into_iter())?);
    }
    for (key, value) in model.record.chosen() {
        add(&key, Array::scalar(value));
    }
    if let Some(rotates) = solver.options.get("decorrelate").and_then(Value::as_bool) {
        add("decorrelate", Array::scalar(rotates.into()));
    }
    for (slot, (name, _)) in solver.learned.matrices.iter().enumerate() {
        let matrices = solver.network.learned(slot);
        add(name, Matrix::stack(&matrices.iter().collect::<Vec<_>>(), &[matrices.len()], |_| 1.0)?);
    }
    let per_layer =
        solver.learned.per_layer.iter().zip(solver.network.per_layer.iter().map(|rows| host(rows.val())));
    let shared =
        solver.learned.shared.iter().zip(solver.network.shared.iter().map(|values| host(values.val())));
    let blocks =
        per_layer.map(|pair| (pair, vec![model.layers()])).chain(shared.map(|pair| (pair, Vec::new())));
    for ((block, values), leading) in blocks {
        let mut first = 0;
        for (name, shape) in &block.tensors {
            let own = first..first + shape.iter().product::<usize>();
            let entries: Vec<f32> =
                values.chunks(block.initial.len()).flat_map(|row| &row[own.clone()]).copied().collect();
            add(name, Array::new([&leading[..], shape].concat(), entries)?);
            first = own.end;
        }
    }

    let network = Shrinkage::of(model, solver)?;
    let fixed = match (&network, &solver.derived_matrices()[..]) {
        _ if !solver.network.matrices.is_empty() => Vec::new(),
        (Some(network), _) => vec![("B".into(), network.weights[0].clone())],
        (None, [(_, weights)]) if solver.iteration::<ProximalGradient>().is_some() => {
            vec![("B".into(), weights.clone())]
        }
        (None, derived) => derived.to_vec(),
    };
    for (name, matrix) in fixed {
        add(&name, matrix.to_array()?);
    }
    if let Some(network) = network {
        add("parts_apart", Array::scalar(network.parts_apart.into()));
        add("nesterov", Array::scalar(network.nesterov.into()));
        if network.constraints.nonnegative {
            add("nonnegative", Array::scalar(1.0));
        }
        if let Some(weights) = network.constraints.weights {
            add("row_weights", vector(weights.into_iter().map(f64::from))?);
        }
        if let Some(leverage) = network.leverage {
            add("leverage", vector(leverage.into_iter().map(f64::from))?);
            add("kappa_cap", Array::scalar(CONCAVITY_CAP.into()));
            add("beta_cap", Array::scalar(network.momentum_cap.into()));
        } else {
            for (at, name) in ["gamma", "theta", "kappa", "beta"].into_iter().enumerate() {
                let unit = if name == "theta" { units.scale } else { 1.0 };
                add(name, vector(network.layers.iter().map(|layer| unit * f64::from(layer[at])))?);
            }
        }
    }
    Ok(arrays)
}

/// The entries from `first` on as nested lists of the given shape.
fn nested(shape: &[usize], first: usize, entry: &dyn Fn(usize) -> f64) -> Value {
    match shape {
        [] => json!(entry(first)),
        [length, rest @ ..] => {
            (0..*length).map(|at| nested(rest, first + at * rest.iter().product::<usize>(), entry)).collect()
        }
    }
}

/// Arrays become nested lists, and complex ones `{"real": …, "imag": …}`.
pub(super) fn to_json(model: &Model, arrays: &[(String, Array)]) -> Value {
    let mut tree = Map::from_iter([
        ("method".to_owned(), json!(model.method())),
        ("settings".to_owned(), model.settings.clone()),
    ]);
    for (name, array) in arrays {
        let real = nested(array.shape(), 0, &|at| array.get(at).re);
        let imaginary = array.is_complex().then(|| nested(array.shape(), 0, &|at| array.get(at).im));
        tree.insert(
            name.clone(),
            imaginary.map_or(real.clone(), |imaginary| json!({ "real": real, "imag": imaginary })),
        );
    }
    Value::Object(tree)
}
