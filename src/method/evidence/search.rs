//! From one sample to its best explanation: which searches run, and how much each may cost.

use faer::Mat;

use super::dictionary::Sample;
use super::prior::Prior;
use super::relevance::{Relevance, Tuning};
use super::sampler::{self, Average};
use super::support::Support;
use super::{Hints, nonnegative, ridge};
use crate::tensor::dense::{self, Scalar};

/// An explanation must be this much likelier than noise alone, in nats, to be reported.
const SIGNIFICANT: f64 = 2.0;
/// The urn charges a full support for the chance of every other size, which is too much for a signal
/// that is simply not sparse.
const DENSE_BONUS: f64 = 3.0;
/// Searches that end this close have found the same explanation, or one as good.
const AGREEMENT: f64 = 1.0;

/// What one sample may cost, in multiply-adds: those of matrix products, and those of rank-one updates.
const PRODUCTS: f64 = 5e10;
const UPDATES: f64 = 2e9;

/// The largest support that the search can afford.
pub(super) fn most_rows(size: usize) -> usize {
    size.min((UPDATES / size as f64).sqrt() as usize).max(1)
}

struct Search<'a, T> {
    sample: &'a Sample<'a, T>,
    nonnegative: bool,
    most_rows: usize,
    best: Option<(f64, Support<'a, T>)>,
    /// How many starts have led to the best.
    votes: usize,
}

impl<'a, T: Scalar> Search<'a, T> {
    /// Climbs from the best leading part of a ranking.
    fn start_from(&mut self, ranking: &[usize]) {
        let ranking = &ranking[..ranking.len().min(self.most_rows)];
        let Some(mut support) = Support::leading(self.sample, ranking, self.nonnegative) else {
            return;
        };
        support.climb(&[], self.most_rows);
        let best = self.best.as_ref().map_or(f64::NEG_INFINITY, |best| best.0);
        if (support.score() - best).abs() > AGREEMENT {
            let (rows, dictionary) = (support.rows().len().max(1), self.sample.dictionary);
            let climb = dictionary.size() * rows * (rows + self.sample.columns() * T::PARTS);
            support.untangle(self.most_rows, (2_000_000 / climb).min(8));
        }
        let score = support.score();
        self.votes =
            if score > best + AGREEMENT { 1 } else { self.votes + usize::from(score > best - AGREEMENT) };
        if score > best {
            self.best = Some((score, support));
        }
    }

    /// Runs sparse Bayesian learning on until it changes by less than `tolerance`, and starts from its ranking.
    fn learn(&mut self, relevance: &mut Relevance<T>, tuning: Tuning, tolerance: f64) {
        let (length, size) = (self.sample.dictionary.length(), self.sample.dictionary.size());
        let cost = (length.min(size) * T::PARTS).pow(2) as f64 * 3.0 * size as f64;
        let steps = ((PRODUCTS / cost) as usize).min(60);
        let settled = |change: Option<f64>| change.is_none_or(|change| change < tolerance * tolerance);
        if steps >= 3 {
            (0..steps).any(|_| settled(relevance.step(tuning)));
            self.start_from(&relevance.ranking());
        }
    }

    fn is_clear(&self) -> bool {
        self.best.as_ref().is_some_and(|(_, support)| support.is_clear())
    }

    /// Tries ever more starts until two agree, or one leaves no room for doubt.
    fn run(sample: &'a Sample<'a, T>, hints: &Hints) -> Option<(f64, Support<'a, T>)> {
        let most_rows = most_rows(sample.dictionary.size()).min(2 * sample.dictionary.length());
        let mut search = Self { sample, nonnegative: hints.nonnegative, most_rows, best: None, votes: 0 };
        let mut relevance = Relevance::new(sample, None);
        search.start_from(hints.ranking);
        if !search.is_clear() {
            search.learn(&mut relevance, Tuning::PLAIN, 3e-2);
        }
        if let Some(ranking) = hints.nonnegative.then(|| nonnegative::ranking(sample, most_rows)).flatten() {
            search.start_from(&ranking);
        }
        if search.votes < 2 && !search.is_clear() {
            search.learn(&mut relevance, Tuning::PLAIN, 2e-3);
            search.learn(&mut Relevance::new(sample, None), Tuning { exponent: 0.6, ..Tuning::PLAIN }, 3e-3);
        }
        // Much that is left over may be many rows, which no start that allows for noise will look for.
        if search
            .best
            .as_ref()
            .is_none_or(|(_, support)| !support.is_clear() && support.tableau.misfit > 0.02 * sample.energy)
        {
            let mut quiet = Relevance::new(sample, Some(1e-4 * sample.noise(sample.energy)));
            search.learn(&mut quiet, Tuning { exponent: 0.6, learns_noise: false, ..Tuning::PLAIN }, 3e-3);
            search.start_from(&Support::best_pair(sample, hints.nonnegative).unwrap_or_default());
        }
        search.best
    }
}

/// σ² under the best support.
pub(super) fn noise<T: Scalar>(sample: &Sample<T>) -> Option<f64> {
    let (_, support) = Search::run(sample, &Hints::default())?;
    Some(sample.noise(support.tableau.misfit))
}

/// The posterior, and whether the search was complete. It is zero if nothing beats noise alone.
pub(super) fn explain<T: Scalar>(sample: &Sample<T>, hints: &Hints) -> Option<(Average<T>, bool)> {
    let (length, size) = (sample.dictionary.length(), sample.dictionary.size());
    let (mean, power) = (Mat::zeros(sample.columns(), size), sample.noise(sample.energy));
    let zero = Average { mean, probability: vec![0.0; size], noise: power, error: 0.0 };
    if sample.energy == 0.0 {
        return Some((zero, true));
    }
    let (score, mut support) = Search::run(sample, hints)?;
    let complete = support.rows().len() < most_rows(size) || most_rows(size) == size;
    let mut ridge = ridge::best(sample, None);
    let dense_score = ridge.as_ref().map_or(f64::NEG_INFINITY, |ridge| ridge.score + DENSE_BONUS);
    if score.max(dense_score) < SIGNIFICANT {
        // Where the rows of S are orthogonal, a signal with many rows looks like noise, unless the noise is known.
        let spread = (length as f64 * sample.weight()).sqrt().recip();
        let Some(noise) = hints.noise.filter(|noise| power > noise * (2.0 + 4.0 * spread)) else {
            return Some((zero, true));
        };
        let ratio = (power / noise - 1.0) * length as f64 / size as f64;
        ridge = ridge::best(sample, Some(Prior::new(size, sample.weight()).reaching(ratio)));
    } else if score >= SIGNIFICANT && score + DENSE_BONUS >= dense_score {
        ridge = None;
    }
    let mut average = match ridge {
        Some(ridge) if most_rows(size) < size => Average {
            mean: dense::transpose(&ridge.mean),
            probability: vec![1.0; size],
            noise: ridge.noise,
            error: 0.0,
        },
        ridge => {
            // A few zeros keep a sparse chain on a small problem from passing the noise off as many weak rows.
            let zeros = if ridge.is_some() { 0.0 } else { 4.0 };
            let seen: Vec<usize> = (0..size).filter(|&row| sample.dictionary.energies[row] > 0.0).collect();
            support = ridge
                .and_then(|ridge| Support::new(sample, &seen, ridge.state, hints.nonnegative))
                .unwrap_or(support);
            let pass = (size * support.rows().len().max(1).pow(2)) as f64;
            let passes = ((UPDATES / pass) as usize).clamp(2, 64);
            sampler::average(support, (passes, sampler::PASSES_PER_DOUBT), most_rows(size), zeros)
        }
    };
    if hints.nonnegative {
        let likely: Vec<usize> = (0..size).filter(|&row| average.probability[row] > 0.5).collect();
        nonnegative::project(
            sample,
            &mut average.mean,
            if likely.len() <= most_rows(size) { &likely } else { &[] },
        );
    }
    Some((average, complete))
}
