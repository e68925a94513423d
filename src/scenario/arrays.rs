//! Samples of a scenario as the arrays of a file.

use rayon::prelude::*;

use super::{SampleSource, Split};
use crate::Result;
use crate::error::ensure;
use crate::io::{self, Array};
use crate::operator::stored;
use crate::problem::Batch;
use crate::tensor::{Matrix, Runtime, Signals};

/// The first `samples` samples of a split, in the user's units and under the standard names.
pub(crate) fn arrays(
    scenario: &dyn SampleSource,
    split: Split,
    samples: usize,
    runtime: &Runtime,
) -> Result<Vec<(&'static str, Array)>> {
    let samples = scenario.available(split).map_or(samples, |all| all.min(samples));
    arrays_at(scenario, split, samples, |at| at, runtime)
}

/// The same for the samples `index(0)`, `index(1)` and so on.
pub(crate) fn arrays_at(
    scenario: &dyn SampleSource,
    split: Split,
    samples: usize,
    index: impl Fn(usize) -> usize + Sync,
    runtime: &Runtime,
) -> Result<Vec<(&'static str, Array)>> {
    let system = scenario.system();
    ensure!(samples > 0, "there is no sample to write; ask for at least 1");
    io::check_memory(samples as f64 * system.sample_bytes(), &format!("a file of {samples} samples"))?;
    let draw = |places: &Vec<usize>| {
        let indices: Vec<usize> = places.iter().map(|&at| index(at)).collect();
        runtime.watcher.check().and_then(|()| scenario.batch(split, &indices, runtime.device()))
    };
    let batches: Vec<Batch> = system.chunks(0..samples).par_iter().map(draw).collect::<Result<_>>()?;

    let (units, each) = (&system.units, system.matrices_per_sample);
    let mut arrays = Vec::new();
    let own = batches.iter().flat_map(|Batch { problem, .. }| {
        (0..problem.samples() * each).filter_map(|at| problem.operator.matrix(at / each, at % each))
    });
    let matrices: Vec<&Matrix> = system.matrix.as_deref().into_iter().chain(own).collect();
    if !matrices.is_empty() {
        arrays.push((
            "S",
            Matrix::stack(&matrices, &[samples, each][..each.min(2)], |column| units.column_norm(column))?,
        ));
    }
    arrays.extend(system.operator.iter().flat_map(|operator| stored::describe(&*operator.given)));
    let measurements: Vec<Signals> = batches.iter().map(|batch| batch.problem.host_measurements()).collect();
    arrays.push(("Y", Signals::to_array(&measurements.iter().collect::<Vec<_>>(), |_, _| units.scale)?));
    let signals: Vec<&Signals> = batches.iter().map(|batch| &batch.truth.signal).collect();
    arrays.push(("X", Signals::to_array(&signals, |_, row| units.row_gain(row))?));

    let variances = batches.iter().filter_map(|batch| batch.problem.host_noise_var()).flatten();
    let variances: Vec<f64> = variances.map(|variance| f64::from(variance) * units.scale.powi(2)).collect();
    match variances.first() {
        Some(&first) if variances.iter().all(|&variance| variance == first) => {
            arrays.push(("noise_var", Array::scalar(first)))
        }
        Some(_) => arrays.push(("noise_var", Array::new([samples], variances)?)),
        None => {}
    }
    if let Some(covariances) = &system.covariances {
        arrays.push(("R", covariances.to_array(|row| units.row_gain(row).powi(2))?));
    }
    if let Some(alphabet) = &system.alphabet {
        arrays.extend(["alphabet", "probabilities"].into_iter().zip(alphabet.to_arrays()?));
    }
    arrays.extend(scenario.extra_arrays(&batches)?);
    arrays.push((io::FORMAT_NAME, Array::scalar(io::FORMAT_VERSION.into())));
    Ok(arrays)
}
