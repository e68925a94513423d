//! Harder copies of validation samples, on which the search breaks its ties.
//!
//! They are made from the samples themselves, so they serve a user's file as well as a generator.

use crate::problem::{Batch, Problem, Truth};
use crate::scenario::random;
use crate::tensor::{Signals, tensor};

/// The SNR of the added noise.
const SNR_DB: f64 = 20.0;

/// One list of batches for each condition: more noise, and more noise with another sample's
/// devices active too. Scenarios whose truth is more than a row-sparse X get none.
pub(super) fn harder_copies(batches: &[Batch], seed: u64) -> Vec<Vec<Batch>> {
    let is_special = |Batch { problem, truth }: &Batch| {
        problem.system.alphabet.is_some() || truth.covariances.is_some() || truth.detail.is_some()
    };
    if batches.iter().any(is_special) {
        return Vec::new();
    }
    let copies = |crowded| {
        let copy = |(index, batch): (usize, &Batch)| {
            harder(batch, crowded, &mut random::stream(seed, "stress", index))
        };
        batches.iter().enumerate().map(copy).collect()
    };
    [false, true].into_iter().map(copies).collect()
}

fn harder(Batch { problem, truth }: &Batch, crowded: bool, random: &mut random::Random) -> Batch {
    let (samples, dimensions, device) = (problem.samples(), problem.dimensions(), problem.device());
    let mut joining = Signals::zeros(truth.signal.dims);
    for t in 0..samples {
        let (busy, donor) = (truth.active(t), truth.signal.sample((t + 1) % samples));
        for (at, value) in joining.sample_mut(t).iter_mut().enumerate() {
            let row = at % dimensions.devices;
            if crowded && !busy[row] {
                *value = donor[at];
            }
        }
    }
    let joining = joining.to_tensor(&device);
    let mut y = Signals::from_tensor(problem.measurements() + problem.operator().apply(joining.clone()));
    let power =
        (0..samples).map(|t| y.energy(t)).sum::<f64>() * dimensions.parts as f64 / y.values.len() as f64;
    let added = power * 10f64.powf(-SNR_DB / 10.0);
    random::add_noise(random, &mut y.values, added, dimensions.parts);
    Batch {
        problem: Problem {
            measurements: tensor(y.values, y.dims, &device),
            noise_var: problem.noise_var().map(|variance| variance + added),
            ..problem.clone()
        },
        truth: Truth::new(Signals::from_tensor(truth.signal.to_tensor(&device) + joining)),
    }
}
