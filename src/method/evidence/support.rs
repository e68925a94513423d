//! A support with its rows' variances, and the search for the one with the best evidence.

use super::dictionary::Sample;
use super::prior::Prior;
use super::tableau::{Cavity, Tableau};
use crate::tensor::dense::{self, Scalar};

/// A change must gain this much, so that rounding cannot keep a search going.
const LEAST_GAIN: f64 = 1e-3;
/// Rows whose squared partial correlation is above this may take each other's place.
const LIKENESS: f64 = 0.1;
/// A climb passes over the support at most this often.
const MOST_ROUNDS: usize = 12;

#[derive(Clone)]
pub(super) struct Support<'a, T> {
    pub tableau: Tableau<'a, T>,
    pub prior: Prior,
    /// Whether the prior of a row is the positive half of its Gaussian.
    pub nonnegative: bool,
}

impl<'a, T: Scalar> Support<'a, T> {
    /// These rows, all in one state of the prior.
    pub fn new(sample: &'a Sample<'a, T>, rows: &[usize], state: usize, nonnegative: bool) -> Option<Self> {
        let mut prior = Prior::new(sample.dictionary.size(), sample.weight());
        rows.iter().for_each(|&row| prior.set(row, state));
        let rows: Vec<_> = rows.iter().map(|&row| (row, prior.ratios[state])).collect();
        Some(Self { tableau: Tableau::new(sample, &rows)?, prior, nonnegative })
    }

    /// The best leading part of a ranking. One Cholesky factor scores all of them at one variance.
    pub fn leading(sample: &'a Sample<'a, T>, ranking: &[usize], nonnegative: bool) -> Option<Self> {
        let prior = Prior::new(sample.dictionary.size(), sample.weight());
        let (gram, matched) = (sample.dictionary.gram(ranking), sample.matched_rows(ranking));
        let costs: Vec<f64> = (1..=ranking.len()).map(|count| prior.of_support(count)).collect();
        let mut best = (0.0, 0, 0);
        let stride = (10f64.ln() / (prior.ratios[2] / prior.ratios[1]).ln()).round().max(1.0) as usize;
        for (state, &ratio) in prior.ratios.iter().enumerate().skip(1).step_by(stride) {
            let Some(factor) = dense::cholesky(gram.clone(), |_| ratio.recip()) else {
                break;
            };
            let explained = dense::row_energies(&dense::solve_lower(&factor, matched.clone()));
            let (mut misfit, mut complexity) = (sample.energy, 0.0);
            for (at, explained) in explained.into_iter().enumerate() {
                misfit -= explained;
                complexity += (ratio * factor[(at, at)].power()).ln();
                let score = sample.evidence(misfit, complexity) + costs[at];
                if score > best.0 {
                    best = (score, at + 1, state);
                }
            }
        }
        Self::new(sample, &ranking[..best.1], best.2, nonnegative)
    }

    /// The two rows that explain most, of those pairs whose first is among the strongest alone. Two similar
    /// columns with opposite signs hide each other from any search that adds one row at a time.
    pub fn best_pair(sample: &'a Sample<'a, T>, nonnegative: bool) -> Option<Vec<usize>> {
        let energies = dense::row_energies(&sample.matched);
        let mut rows: Vec<usize> = (0..energies.len()).collect();
        rows.sort_by(|&a, &b| energies[b].total_cmp(&energies[a]));
        let empty = Self::new(sample, &[], 0, nonnegative)?;
        let pair = |&first: &usize| {
            let (mut support, state) = (empty.clone(), empty.prior.reaching(1e4));
            support.set(first, state);
            support.set(support.most_promising(&[])?, state);
            Some(support.tableau)
        };
        rows.iter()
            .take(24)
            .filter_map(pair)
            .min_by(|a, b| a.misfit.total_cmp(&b.misfit))
            .map(|best| best.support)
    }

    pub fn rows(&self) -> &[usize] {
        &self.tableau.support
    }

    /// Whether a few rows, none of them like another, explain nearly all of Y.
    pub fn is_clear(&self) -> bool {
        let (tableau, sample) = (&self.tableau, self.tableau.sample);
        let distinct = |&row: &usize| tableau.partner(row).is_none_or(|(_, likeness)| likeness < LIKENESS);
        6 * self.rows().len() <= sample.dictionary.length()
            && tableau.misfit < 0.05 * sample.energy
            && self.rows().iter().all(distinct)
    }

    /// The log-probability of this explanation of Y, above that of noise alone.
    pub fn score(&self) -> f64 {
        let signs =
            |&row: &usize| self.sign_evidence(row, &self.tableau.cavity(row), self.tableau.ratios[row]);
        self.tableau.evidence() + self.prior.log_probability() + self.rows().iter().map(signs).sum::<f64>()
    }

    /// What a row's evidence gains from its prior being one-sided: twice the chance that each entry is positive.
    /// That ignores the other rows' signs, which would let a weak row profit from their errors, so the
    /// gain is held to that of one entry.
    fn sign_evidence(&self, row: usize, cavity: &Cavity, ratio: f64) -> f64 {
        if !self.nonnegative {
            return 0.0;
        }
        let (tableau, spread) = (&self.tableau, cavity.spread(ratio));
        let noise =
            tableau.sample.noise((cavity.misfit - cavity.pull * spread).max(tableau.sample.least_misfit()));
        let scale = cavity.scale * (spread / (2.0 * noise)).sqrt();
        let term = |value: &T| match -value.re() * scale {
            z if z > 20.0 => -z * z,
            z => libm::erfc(z).ln(),
        };
        tableau.values(row).iter().map(term).sum::<f64>().min(std::f64::consts::LN_2)
    }

    /// The evidence of a row in a state, above that of the row at zero.
    pub fn gain(&self, row: usize, cavity: &Cavity, state: usize) -> f64 {
        match self.prior.ratios[state] {
            0.0 => 0.0,
            ratio => self.tableau.gain(cavity, ratio) + self.sign_evidence(row, cavity, ratio),
        }
    }

    pub fn set(&mut self, row: usize, state: usize) {
        self.prior.set(row, state);
        self.tableau.set(row, self.prior.ratios[state]);
    }

    /// The best state for a row, and what moving it there gains.
    fn best_state(&self, row: usize) -> (usize, f64) {
        let cavity = self.tableau.cavity(row);
        let worth = |state| (state, self.gain(row, &cavity, state) + self.prior.chance(row, state).ln());
        let best =
            (0..self.prior.ratios.len()).map(worth).max_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or_default();
        (best.0, best.1 - worth(self.prior.states[row]).1)
    }

    /// The rows that could take the place of one on the support, with what each would gain over it.
    pub fn swaps(&self, row: usize) -> Vec<(usize, f64)> {
        let (tableau, ratio) = (&self.tableau, self.tableau.ratios[row]);
        let own = tableau.gain(&tableau.cavity(row), ratio);
        let rivals = tableau.rivals(row, LIKENESS, self.nonnegative).into_iter();
        rivals.map(|(rival, cavity)| (rival, tableau.gain(&cavity, ratio) - own)).collect()
    }

    /// Moves a row's state to another row.
    pub fn swap(&mut self, row: usize, rival: usize) {
        let state = self.prior.states[row];
        self.set(rival, state);
        self.set(row, 0);
    }

    /// The row off the support that would explain most.
    fn most_promising(&self, barred: &[usize]) -> Option<usize> {
        let (tableau, typical) = (&self.tableau, self.prior.ratios[self.prior.top().max(1)]);
        let promise = |row: usize| {
            let cavity = tableau.cavity(row);
            let positive = || tableau.values(row).iter().map(|value| value.re().max(0.0).powi(2)).sum();
            (row, cavity.spread(typical) * if self.nonnegative { positive() } else { cavity.pull })
        };
        let open =
            (0..tableau.ratios.len()).filter(|row| tableau.ratios[*row] == 0.0 && !barred.contains(row));
        open.map(promise).max_by(|a, b| a.1.total_cmp(&b.1)).map(|(row, _)| row)
    }

    /// Adds, drops, swaps and rescales single rows until none of that gains. `barred` rows stay out.
    pub fn climb(&mut self, barred: &[usize], most_rows: usize) {
        for _ in 0..MOST_ROUNDS {
            let mut moved = false;
            for row in self.rows().iter().rev().copied().collect::<Vec<_>>() {
                let open = self
                    .swaps(row)
                    .into_iter()
                    .filter(|(rival, gain)| *gain > LEAST_GAIN && !barred.contains(rival));
                let rival = open.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(rival, _)| rival);
                rival.inspect(|&rival| self.swap(row, rival));
                moved |= self.settle(rival.unwrap_or(row)) || rival.is_some();
            }
            while self.rows().len() < most_rows
                && self.most_promising(barred).is_some_and(|row| self.settle(row))
            {
                moved = true;
            }
            if !moved {
                break;
            }
        }
    }

    /// Moves a row to its best state, and tells whether that is another.
    fn settle(&mut self, row: usize) -> bool {
        let (state, gain) = self.best_state(row);
        if gain > LEAST_GAIN {
            self.set(row, state);
        }
        gain > LEAST_GAIN
    }

    /// Among similar columns, two or three wrong rows can stand in for one or two right ones so well
    /// that no single change helps. This takes out each such pair, and keeps what a new climb finds if
    /// it is better.
    pub fn untangle(&mut self, most_rows: usize, mut attempts: usize) {
        let mut tried = Vec::new();
        loop {
            let pair = |&row: &usize| {
                let (partner, likeness) = self.tableau.partner(row)?;
                Some(([row.min(partner), row.max(partner)], likeness))
            };
            let pairs = self
                .rows()
                .iter()
                .filter_map(pair)
                .filter(|(pair, likeness)| *likeness > LIKENESS && !tried.contains(pair));
            let Some((pair, _)) = pairs.max_by(|a, b| a.1.total_cmp(&b.1)).filter(|_| attempts > 0) else {
                return;
            };
            tried.push(pair);
            attempts -= 1;
            let start = self.clone();
            for barred in [&pair[..], &pair[..1], &pair[1..]] {
                let mut other = start.clone();
                pair.iter().for_each(|&row| other.set(row, 0));
                other.climb(barred, most_rows);
                other.climb(&[], most_rows);
                if other.score() > self.score() + LEAST_GAIN {
                    *self = other;
                }
            }
        }
    }
}
