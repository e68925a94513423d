//! The posterior on a support, kept up to date while single rows enter, leave or change variance.
//!
//! This is the sweep operator on Sᴴ S + diag(1/g). With A the support and Σ = (S_Aᴴ S_A + diag(1/g))⁻¹,
//! each change is one rank-one update of an N × |A| table, from which the worth of every further
//! change can be read.

use faer::{Mat, MatRef};

use super::dictionary::Sample;
use crate::tensor::dense::{self, Scalar};

#[derive(Clone)]
pub(super) struct Tableau<'a, T> {
    pub sample: &'a Sample<'a, T>,
    /// A, in the order of the columns of `links`.
    pub support: Vec<usize>,
    /// g of every row, which is 0 off the support.
    pub ratios: Vec<f64>,
    /// Sᴴ S_A Σ off the support, and −Σ on it.
    links: Mat<T>,
    /// `[M, N]`: the row's correlation with the residual off the support, and its posterior mean on it.
    values: Mat<T>,
    /// sᴴ C⁻¹ s off the support, and the diagonal of −Σ on it.
    diagonal: Vec<f64>,
    /// tr(Yᴴ C⁻¹ Y).
    pub misfit: f64,
    /// ln det C.
    complexity: f64,
}

/// What the other rows leave to one row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Cavity {
    /// sᴴ C⁻¹ s, ‖sᴴ C⁻¹ Y‖² and tr(Yᴴ C⁻¹ Y), all with the row left out of C.
    pub room: f64,
    pub pull: f64,
    pub misfit: f64,
    /// What takes the row's `values` to sᴴ C⁻¹ Y.
    pub scale: f64,
}

impl Cavity {
    /// The posterior variance of the row's entries, over σ², if its ratio is g.
    pub fn spread(&self, ratio: f64) -> f64 {
        ratio / (1.0 + ratio * self.room)
    }
}

impl<'a, T: Scalar> Tableau<'a, T> {
    /// From rows with their g. `None` if they are too alike to factorise.
    pub fn new(sample: &'a Sample<'a, T>, rows: &[(usize, f64)]) -> Option<Self> {
        let dictionary = sample.dictionary;
        let support: Vec<usize> = rows.iter().map(|&(row, _)| row).collect();
        let factor = dense::cholesky(dictionary.gram(&support), |at| rows[at].1.recip())?;
        let inverse = dense::invert_lower(&factor);
        // With Σ = Wᴴ W, everything follows from W S_Aᴴ S and W S_Aᴴ Y.
        let overlaps =
            dense::product(inverse.as_ref(), dense::adjoint(&dictionary.gram_columns(&support)).as_ref());
        let whitened = dense::product(inverse.as_ref(), sample.matched_rows(&support).as_ref());
        let [covariance, mean] =
            [&inverse, &whitened].map(|b| dense::adjoint_product(inverse.as_ref(), b.as_ref()));
        let explained = dense::adjoint_product(overlaps.as_ref(), whitened.as_ref());
        let mut this = Self {
            links: dense::adjoint_product(overlaps.as_ref(), inverse.as_ref()),
            values: Mat::from_fn(sample.columns(), dictionary.size(), |m, n| {
                sample.matched[(n, m)] - explained[(n, m)]
            }),
            diagonal: (0..dictionary.size())
                .map(|n| dictionary.energies[n] - dense::energy(overlaps.col_as_slice(n)))
                .collect(),
            ratios: vec![0.0; dictionary.size()],
            misfit: sample.residual_energy(&support, mean.as_ref()),
            complexity: 0.0,
            support,
            sample,
        };
        for (at, &(row, ratio)) in rows.iter().enumerate() {
            (0..rows.len()).for_each(|k| this.links[(row, k)] = -covariance[(at, k)]);
            (0..sample.columns()).for_each(|m| this.values[(m, row)] = mean[(at, m)]);
            (this.ratios[row], this.diagonal[row]) = (ratio, -covariance[(at, at)].re());
            this.misfit += dense::energy(this.values(row)) / ratio;
            this.complexity += (ratio * factor[(at, at)].power()).ln();
        }
        Some(this)
    }

    /// The same state without the rounding that updates have gathered.
    pub fn refreshed(&self) -> Option<Self> {
        Self::new(self.sample, &self.support.iter().map(|&row| (row, self.ratios[row])).collect::<Vec<_>>())
    }

    pub fn evidence(&self) -> f64 {
        self.sample.evidence(self.misfit, self.complexity)
    }

    /// The posterior mean of a row on the support, or its correlation with the residual off it.
    pub fn values(&self, row: usize) -> &[T] {
        self.values.col_as_slice(row)
    }

    fn place(&self, row: usize) -> Option<usize> {
        self.support.iter().position(|&known| known == row)
    }

    pub fn cavity(&self, row: usize) -> Cavity {
        let (energy, ratio) = (dense::energy(self.values(row)), self.ratios[row]);
        if ratio == 0.0 {
            return Cavity {
                room: self.diagonal[row].max(0.0),
                pull: energy,
                misfit: self.misfit,
                scale: 1.0,
            };
        }
        let scale = -self.diagonal[row].recip();
        Cavity {
            room: (scale - ratio.recip()).max(0.0),
            pull: energy * scale * scale,
            misfit: self.misfit + energy * scale,
            scale,
        }
    }

    /// The evidence that a row gains by having this g in place of 0.
    pub fn gain(&self, cavity: &Cavity, ratio: f64) -> f64 {
        let sample = self.sample;
        let left = (cavity.misfit - cavity.pull * cavity.spread(ratio)).max(0.0);
        let floor = sample.least_misfit();
        let fit = ((left + floor) / (cavity.misfit.max(0.0) + floor)).ln();
        -sample.weight() * (sample.dictionary.length() as f64 * fit + (1.0 + ratio * cavity.room).ln())
    }

    /// The rows off the support that could stand in for one on it, each with its cavity once that
    /// one has left. They are those whose partial correlation with it is above √`likeness`.
    pub fn rivals(&self, row: usize, likeness: f64, nonnegative: bool) -> Vec<(usize, Cavity)> {
        let (Some(place), own) = (self.place(row), self.cavity(row)) else {
            return Vec::new();
        };
        let rival = |(other, link): (usize, &T)| {
            let (room, regained) = (self.diagonal[other].max(0.0), link.power() * own.scale);
            (self.ratios[other] == 0.0 && regained > likeness * (room + regained)).then(|| {
                let (link, pairs) = (link.times(own.scale), self.values(other).iter().zip(self.values(row)));
                let values = pairs.map(|(&residual, &mean)| residual + link * mean);
                let pull = values.filter(|value| !nonnegative || value.re() > 0.0).map(Scalar::power).sum();
                (other, Cavity { room: room + regained, pull, ..own })
            })
        };
        self.links.col_as_slice(place).iter().enumerate().filter_map(rival).collect()
    }

    /// The row of the support whose posterior error is most like that of `row`, and their squared correlation.
    pub fn partner(&self, row: usize) -> Option<(usize, f64)> {
        let links = self.links.col_as_slice(self.place(row)?);
        let others = self.support.iter().filter(|&&other| other != row);
        let likeness =
            others.map(|&other| (other, links[other].power() / (self.diagonal[other] * self.diagonal[row])));
        likeness.max_by(|a, b| a.1.total_cmp(&b.1))
    }

    /// Adds `factor` times the outer product of a column of the whole table, whose own row is `row`.
    fn update(&mut self, row: usize, column: &[T], factor: f64) {
        let across: Vec<T> = self.support.iter().map(|&other| column[other].conjugated()).collect();
        let own = self.values(row).to_vec();
        let tall = |values| MatRef::from_column_major_slice(values, <[T]>::len(values), 1);
        dense::add_product(self.links.as_mut(), factor, tall(column), tall(&across).transpose());
        for (other, &link) in column.iter().enumerate() {
            let weight = link.times(factor);
            self.values
                .col_as_slice_mut(other)
                .iter_mut()
                .zip(&own)
                .for_each(|(value, &own)| *value += weight * own);
            self.diagonal[other] += factor * link.power();
        }
        self.misfit += factor * dense::energy(&own);
    }

    /// The update by which a row enters (`sign` 1) or leaves (−1), around its `pivot`.
    fn sweep(&mut self, row: usize, column: &[T], pivot: f64, sign: f64) {
        let own: Vec<T> = self.values(row).iter().map(|value| value.times(sign / pivot)).collect();
        self.update(row, column, -pivot.recip());
        for (place, &other) in self.support.iter().enumerate() {
            self.links[(row, place)] = column[other].conjugated().times(sign / pivot);
        }
        self.values.col_as_slice_mut(row).copy_from_slice(&own);
        self.diagonal[row] = -pivot.recip();
    }

    /// Gives a row another g; 0 takes it off the support.
    pub fn set(&mut self, row: usize, ratio: f64) {
        let (old, size) = (std::mem::replace(&mut self.ratios[row], ratio), self.ratios.len());
        if old == ratio {
            return;
        }
        let Some(place) = self.place(row) else {
            return self.add(row, ratio);
        };
        let (column, variance) = (self.links.col_as_slice(place).to_vec(), -self.diagonal[row]);
        if ratio == 0.0 {
            let last = self.links.col_as_slice(self.support.len() - 1).to_vec();
            self.links.col_as_slice_mut(place).copy_from_slice(&last);
            self.support.swap_remove(place);
            self.links.truncate(size, self.support.len());
            self.sweep(row, &column, -variance, -1.0);
            self.diagonal[row] -= old.recip();
            self.complexity -= (old / variance).ln();
        } else {
            let change = ratio.recip() - old.recip();
            let growth = (1.0 + change * variance).max(variance / ratio);
            self.update(row, &column, change / growth);
            self.complexity += (growth * ratio / old).ln();
        }
    }

    fn add(&mut self, row: usize, ratio: f64) {
        let mut column = self.sample.dictionary.gram_columns(&[row]);
        let overlaps = Mat::from_fn(self.support.len(), 1, |at, _| column[(self.support[at], 0)]);
        dense::add_product(column.as_mut(), -1.0, self.links.as_ref(), overlaps.as_ref());
        let column = column.col_as_slice_mut(0);
        for (place, &other) in self.support.iter().enumerate() {
            column[other] = self.links[(row, place)].conjugated();
        }
        let pivot = self.diagonal[row].max(0.0) + ratio.recip();
        self.sweep(row, column, pivot, 1.0);
        column[row] = (-1.0).into();
        self.support.push(row);
        if self.links.ncols().is_multiple_of(16) {
            self.links.reserve(column.len(), self.support.len() + 16);
        }
        self.links
            .resize_with(column.len(), self.support.len(), |other, _| column[other].times(pivot.recip()));
        self.complexity += (ratio * pivot).ln();
    }
}
