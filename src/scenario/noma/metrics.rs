//! Errors in the data of the users that transmit.

use num_complex::Complex64;

use super::turbo::TurboCode;
use crate::problem::metric::{Builtin, Metric, Ratio, Unit};
use crate::problem::{Batch, Solution};
use crate::tensor::Signals;

/// The share of sent symbols that are decided wrongly. A symbol that is estimated as zero, or whose
/// user is not detected, is an error.
pub(super) const SYMBOL_ERRORS: &dyn Metric =
    &Builtin { key: "ser", label: "Symbol error rate", unit: Unit::ErrorRate, score: symbol_errors };

/// The share of sent code blocks that are not decoded exactly, or whose user is not detected.
pub(super) const BLOCK_ERRORS: &dyn Metric =
    &Builtin { key: "bler", label: "Block error rate", unit: Unit::ErrorRate, score: block_errors };

/// The share of a sender's symbol energy that its estimate does not explain under the best gain,
/// averaged over senders. Like the decoder, and unlike the NMSE, it gives no credit for shrinking.
pub(super) const DISTORTION: &dyn Metric = &Builtin {
    key: "distortion",
    label: "Distortion of the soft symbols",
    unit: Unit::Decibel,
    score: distortion,
};

fn distortion(batch: &Batch, solution: &Solution, t: usize) -> Ratio {
    let truth = &batch.truth.signal;
    let (sent, found) = (truth.row_energies(t), solution.signal.row_energies(t));
    let senders = (0..sent.len()).filter(|&user| sent[user] > 0.0);
    senders.fold((0.0, 0.0), |(lost, all), user| {
        let product = |slot| truth.get(t, user, slot).conj() * solution.signal.get(t, user, slot);
        let overlap: f64 = (0..truth.dims[1]).map(|slot| product(slot).re).sum();
        let explained = overlap.max(0.0).powi(2) / f64::from(found[user]).max(1e-30);
        let sent = f64::from(sent[user]);
        (lost + (sent - explained).max(0.0), all + sent)
    })
}

fn symbol_errors(batch: &Batch, solution: &Solution, t: usize) -> Ratio {
    let (truth, mut ratio) = (&batch.truth.signal, (0.0, 0.0));
    for (user, &detected) in solution.active(t).iter().enumerate() {
        for slot in 0..truth.dims[1] {
            let (sent, estimate) = (truth.get(t, user, slot), solution.signal.get(t, user, slot));
            if sent != Complex64::ZERO {
                let right = detected && sent.re * estimate.re > 0.0 && sent.im * estimate.im > 0.0;
                ratio = (ratio.0 + f64::from(!right), ratio.1 + 1.0);
            }
        }
    }
    ratio
}

/// One user's soft bits, with the repeats of each coded bit added up.
fn soft_bits(signal: &Signals, t: usize, user: usize, code: &TurboCode) -> Vec<f32> {
    let mut ratios = vec![0.0; code.coded_bits()];
    let symbols = (0..signal.dims[1]).map(|slot| signal.get(t, user, slot));
    for (at, part) in symbols.flat_map(|symbol| [symbol.re, symbol.im]).enumerate() {
        ratios[at % code.coded_bits()] += part as f32;
    }
    ratios
}

fn block_errors(batch: &Batch, solution: &Solution, t: usize) -> Ratio {
    let detail = batch.truth.detail.as_ref();
    let Some(code) = detail.and_then(|detail| detail.downcast_ref::<TurboCode>()) else {
        return (0.0, 0.0);
    };
    let users = batch.truth.active(t).into_iter().enumerate();
    let senders = users.filter_map(|(user, active)| active.then_some(user));
    senders.fold((0.0, 0.0), |(errors, blocks), user| {
        let coded = soft_bits(&batch.truth.signal, t, user, code);
        let systematic = coded.iter().step_by(3).take(code.information_bits());
        let right = solution.active(t)[user] && {
            let decoded = code.decode(&soft_bits(&solution.signal, t, user, code));
            systematic.map(|&ratio| ratio < 0.0).eq(decoded)
        };
        (errors + f64::from(!right), blocks + 1.0)
    })
}
