//! What a user knows of X beyond its sparsity: its sign, and which rows to penalise how much.

use burn::tensor::Tensor;
use serde_json::Value;

use super::Setup;
use crate::error::ensure;
use crate::tensor::tensor;
use crate::{Result, io, settings};

#[derive(Debug, Clone, Default)]
pub(crate) struct Constraints {
    /// X is real and not negative.
    pub nonnegative: bool,
    /// The factor on each row's threshold, in normalised units.
    pub weights: Option<Vec<f32>>,
}

/// The key `nonnegative`. It is left out of a model's settings unless it is given.
pub(crate) fn nonnegative(setup: &mut Setup) -> Result<bool> {
    let wanted = setup.option::<Option<bool>>("nonnegative", None)?.unwrap_or(false);
    ensure!(
        !(wanted && setup.option("refit", false)?),
        "refit is a plain least-squares step, which would undo nonnegative; drop one of them"
    );
    Ok(wanted)
}

/// The key `row_weights`: a list, or an array in a file. A model stores the list.
fn given_weights(setup: &mut Setup) -> Result<Option<Vec<f64>>> {
    let weights: Vec<f64> = match setup.option::<Option<Value>>("row_weights", None)? {
        None => return Ok(None),
        Some(Value::String(spec)) => {
            let array = io::read_array(&spec, &["row_weights", "weights", "w"])
                .map_err(|e| e.context("row_weights"))?;
            let vector = array.shape().iter().filter(|&&length| length > 1).count() <= 1;
            ensure!(vector && !array.is_complex(), "row_weights: {spec} must be a vector of real numbers");
            (0..array.len()).map(|at| array.get(at).re).collect()
        }
        Some(list) => settings::parse(&list, "row_weights")?,
    };
    let rows = setup.dimensions().devices;
    ensure!(
        weights.len() == rows,
        "row_weights has {} entries; give one for each of the {rows} rows of X",
        weights.len()
    );
    if let Some(at) = weights.iter().position(|weight| !(0.0..1e30).contains(weight)) {
        return Err(crate::Error::input(format!(
            "row_weights[{at}] is {}; every weight must be a finite number, 0 or more",
            weights[at]
        )));
    }
    setup.resolved.insert("row_weights".into(), settings::tree(&weights));
    Ok(Some(weights))
}

impl Constraints {
    /// Reads `nonnegative`, `row_weights` and `normalise_columns`.
    pub fn read(setup: &mut Setup) -> Result<Self> {
        let (nonnegative, mut weights) = (nonnegative(setup)?, given_weights(setup)?);
        let norms = &setup.system.units.column_norms;
        if setup.option::<Option<bool>>("normalise_columns", None)? == Some(false) && !norms.is_empty() {
            // A given λ is in the user's terms. Any other suits columns of the typical norm.
            let mut sorted = norms.clone();
            sorted.sort_by(f64::total_cmp);
            let unit = if setup.given.contains_key("lambda") { 1.0 } else { sorted[sorted.len() / 2] };
            let weights = weights.get_or_insert_with(|| vec![1.0; norms.len()]);
            weights.iter_mut().zip(norms).for_each(|(weight, norm)| *weight *= unit / norm);
        }
        Ok(Self {
            nonnegative,
            weights: weights.map(|all| all.into_iter().map(|w| w.min(1e30) as f32).collect()),
        })
    }

    /// The nearest signal that is allowed. Shrinking its groups then gives the constrained proximal map.
    pub fn project(&self, signal: Tensor<4>) -> Tensor<4> {
        match (self.nonnegative, signal.dims()[2]) {
            (false, _) => signal,
            (true, 1) => signal.clamp_min(0.0),
            (true, _) => {
                let real_part = tensor(vec![1.0, 0.0], [1, 1, 2, 1], &signal.device().without_autodiff());
                signal.clamp_min(0.0) * real_part
            }
        }
    }

    /// Each row's own threshold.
    pub fn weigh(&self, threshold: Tensor<4>) -> Tensor<4> {
        match &self.weights {
            Some(weights) => {
                let device = threshold.device().without_autodiff();
                threshold * tensor(weights.clone(), [1, 1, 1, weights.len()], &device)
            }
            None => threshold,
        }
    }
}
