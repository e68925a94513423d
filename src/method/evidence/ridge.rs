//! The explanation in which every row is active, with one variance: ridge regression.

use faer::Mat;

use super::dictionary::Sample;
use super::prior::Prior;
use crate::tensor::dense::{self, Scalar};

pub(super) struct Ridge<T> {
    /// The state of the prior with the best evidence, and its score as a support would have it.
    pub state: usize,
    pub score: f64,
    /// σ².
    pub noise: f64,
    /// `[N, M]`.
    pub mean: Mat<T>,
}

/// One eigendecomposition of S scores every variance. `fixed` leaves only that state of the prior.
pub(super) fn best<T: Scalar>(sample: &Sample<T>, fixed: Option<usize>) -> Option<Ridge<T>> {
    let dictionary = sample.dictionary;
    let ((values, vectors), tall) = (dictionary.spectrum()?, dictionary.length() > dictionary.size());
    let side = if tall { &sample.matched } else { &sample.measured };
    let rotated = dense::adjoint_product(vectors.as_ref(), side.as_ref());
    let (energies, prior) = (dense::row_energies(&rotated), Prior::new(dictionary.size(), sample.weight()));
    let gain = |ratio: f64, value: f64| ratio / (1.0 + ratio * value.max(0.0));
    let score = |(state, &ratio): (usize, &f64)| {
        let terms = values.iter().zip(&energies);
        let explained: f64 =
            terms.map(|(&value, energy)| gain(ratio, value) * energy * if tall { 1.0 } else { value }).sum();
        let complexity = values.iter().map(|value| (ratio * value.max(0.0)).ln_1p()).sum();
        (state, sample.evidence(sample.energy - explained, complexity), sample.energy - explained)
    };
    let states = prior
        .ratios
        .iter()
        .enumerate()
        .skip(1)
        .filter(|(state, _)| fixed.is_none_or(|fixed| fixed == *state));
    let (state, evidence, misfit) = states.map(score).max_by(|a, b| a.1.total_cmp(&b.1))?;
    let filter = |i: usize, m: usize| rotated[(i, m)].times(gain(prior.ratios[state], values[i]));
    let filtered =
        dense::product(vectors.as_ref(), Mat::from_fn(values.len(), sample.columns(), filter).as_ref());
    Some(Ridge {
        score: evidence + prior.of_support(dictionary.size()),
        mean: if tall {
            filtered
        } else {
            dense::adjoint_product(dictionary.matrix.as_ref(), filtered.as_ref())
        },
        noise: sample.noise(misfit),
        state,
    })
}
