//! Gathering the non-zero rows of the training X, for a method that fits a prior to them.

use std::collections::HashSet;
use std::hash::{DefaultHasher, Hash, Hasher};

use burn::tensor::Device;
use num_complex::Complex64;
use rayon::prelude::*;

use super::Job;
use crate::Result;
use crate::error::ensure;
use crate::method::Solver;
use crate::observer::Watcher;
use crate::parameter::{Rows, params};
use crate::scenario::Split;
use crate::tensor::linalg::Mat;
use crate::tensor::{dense, tensor};

/// The search for rows ends after this many, repeats included, or this many numbers of X.
const MOST_ROWS: usize = 40_000;
const MOST_NUMBERS: usize = 1 << 29;

/// Sets the solver's shared blocks from the data, if its method asks for that.
pub(super) fn run(job: &Job, solver: &mut Solver, device: &Device, watcher: &Watcher) -> Result<()> {
    let Some(prefit) = &solver.learned.prefit else {
        return Ok(());
    };
    let mut blocks: Vec<Vec<f32>> = solver.learned.shared.iter().map(|block| block.initial.clone()).collect();
    gather(job, device, watcher)
        .and_then(|rows| prefit.fit(&rows, &mut blocks, job.seed, watcher))
        .map_err(|error| error.context(format!("method {}", solver.name)))?;
    solver.network.shared = params(blocks.into_iter().map(|values| {
        let dims = [values.len()];
        tensor(values, dims, device)
    }));
    Ok(())
}

/// A hash of the row times `gain`, in steps of 1.
fn fingerprint(row: &[Complex64], gain: f64) -> u64 {
    let mut hasher = DefaultHasher::new();
    row.iter().for_each(|entry| [entry.re, entry.im].map(|x| (x * gain).round() as i64).hash(&mut hasher));
    hasher.finish()
}

fn gather(job: &Job, device: &Device, watcher: &Watcher) -> Result<Rows> {
    let system = job.scenario.system();
    let [_, columns, parts, devices] = system.dimensions.signal(1);
    let limits =
        [job.scenario.available(Split::Train), job.recipe.as_ref().and_then(|recipe| recipe.samples)];
    let affordable = (MOST_NUMBERS / (columns * parts * devices)).clamp(1, 4 * MOST_ROWS);
    let samples = limits.into_iter().flatten().fold(affordable, usize::min);
    let rows_of = |indices: &Vec<usize>| {
        let truth = job.scenario.batch(Split::Train, indices, device)?.truth;
        let mut rows: Vec<Vec<Complex64>> = Vec::new();
        for t in 0..indices.len() {
            for (row, _) in truth.active(t).into_iter().enumerate().filter(|&(_, active)| active) {
                rows.push((0..columns).map(|column| truth.signal.get(t, row, column)).collect());
            }
        }
        Ok(rows)
    };
    let mut rows = Vec::new();
    for wave in system.chunks(0..samples).chunks(system.wave()) {
        watcher.check()?;
        rows.extend(wave.par_iter().map(rows_of).collect::<Result<Vec<_>>>()?.into_iter().flatten());
        if rows.len() >= MOST_ROWS {
            break;
        }
    }
    rows.truncate(MOST_ROWS);
    let size = |rows: &[Vec<Complex64>]| {
        (rows.iter().map(|row| dense::energy(row)).sum::<f64>() / (rows.len() * columns) as f64).sqrt()
    };
    ensure!(
        size(&rows).is_normal(),
        "the training X has no non-zero row to learn the channels from; supply samples with active devices, \
         or use the method `vamp`"
    );
    let (mut seen, gain) = (HashSet::new(), 1e9 / size(&rows));
    rows.retain(|row| seen.insert(fingerprint(row, gain)));
    // Short rows have too few directions to be told apart by them.
    let direction = |row: &Vec<Complex64>| fingerprint(row, 1e4 / dense::energy(row).sqrt());
    let distinct = if columns * parts < 4 {
        rows.len()
    } else {
        rows.iter().map(direction).collect::<HashSet<_>>().len()
    };
    let size = size(&rows);
    Ok(Rows { vectors: Mat::from_fn(columns, rows.len(), |i, j| rows[j][i] / size), distinct })
}
