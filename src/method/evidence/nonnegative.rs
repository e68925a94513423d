//! The two steps that differ when X is real and not negative.

use faer::Mat;

use super::dictionary::Sample;
use super::tableau::Tableau;
use crate::tensor::dense::{self, Scalar};

/// A prior so wide that the fit is least squares.
const RATIO: f64 = 1e7;

/// The rows of the non-negative least-squares fit (Lawson and Hanson), largest first. It fits the sum of
/// the columns of Y, whose X has the same support.
pub(super) fn ranking<T: Scalar>(sample: &Sample<T>, most_rows: usize) -> Option<Vec<usize>> {
    let (dictionary, ones) = (sample.dictionary, Mat::full(sample.columns(), 1, T::from(1.0)));
    let mut sum = Sample::new(dictionary, dense::product(sample.measured.as_ref(), ones.as_ref()));
    // A slight ℓ1 penalty picks a sparse fit where there are many exact ones.
    let correlations = sum.matched.col_as_slice_mut(0);
    let penalty = 1e-3 * correlations.iter().map(|value| value.re()).fold(0.0, f64::max);
    correlations.iter_mut().for_each(|value| *value -= T::from(penalty));
    let (mut tableau, mut point) = (Tableau::new(&sum, &[])?, vec![0.0; dictionary.size()]);
    for _ in 0..4 * most_rows {
        let open = (0..point.len()).filter(|&row| tableau.ratios[row] == 0.0);
        let best = open.map(|row| (row, tableau.values(row)[0].re())).max_by(|a, b| a.1.total_cmp(&b.1));
        let room = tableau.support.len() < most_rows;
        let Some((row, _)) = best.filter(|&(_, pull)| room && pull > 1e-6 * sum.energy.sqrt()) else {
            break;
        };
        tableau.set(row, RATIO);
        // Moves towards the new fit, and drops each row that reaches zero on the way.
        loop {
            let target = |row: usize| tableau.values(row)[0].re();
            let falling = tableau.support.iter().filter(|&&row| target(row) < 0.0);
            let first = falling
                .map(|&row| (row, point[row] / (point[row] - target(row))))
                .min_by(|a, b| a.1.total_cmp(&b.1));
            let share = first.map_or(1.0, |(_, share)| share);
            tableau.support.iter().for_each(|&row| point[row] += share * (target(row) - point[row]));
            let Some((row, _)) = first else {
                break;
            };
            point[row] = 0.0;
            tableau.set(row, 0.0);
        }
    }
    let mut rows = tableau.support;
    rows.sort_by(|&a, &b| point[b].total_cmp(&point[a]));
    Some(rows)
}

/// Raises the negative entries of `mean`, `[M, N]`, to zero. Where such an entry is in one of the `rows`
/// that matter, the others among them move so that S X changes least.
pub(super) fn project<T: Scalar>(sample: &Sample<T>, mean: &mut Mat<T>, rows: &[usize]) {
    let gram = sample.dictionary.gram(rows);
    for column in 0..mean.nrows() {
        let pulls = dense::product(
            gram.as_ref(),
            Mat::from_fn(rows.len(), 1, |at, _| mean[(column, rows[at])]).as_ref(),
        );
        let mut free: Vec<usize> = (0..rows.len()).collect();
        while let Some(worst) =
            (0..free.len()).filter(|&at| mean[(column, rows[free[at]])].re() < 0.0).min_by(|&a, &b| {
                mean[(column, rows[free[a]])].re().total_cmp(&mean[(column, rows[free[b]])].re())
            })
        {
            mean[(column, rows[free.remove(worst)])] = T::from(0.0);
            // A slight pull to where they are keeps the rest put when they outnumber the measurements.
            let part = Mat::from_fn(free.len(), free.len(), |i, j| gram[(free[i], free[j])]);
            let Some(factor) = dense::cholesky(part, |_| 1e-4).filter(|_| rows.len() - free.len() <= 16)
            else {
                break;
            };
            let right = Mat::from_fn(free.len(), 1, |at, _| {
                pulls[(free[at], 0)] + mean[(column, rows[free[at]])].times(1e-4)
            });
            let moved = dense::solve_factored(&factor, right);
            free.iter().enumerate().for_each(|(at, &place)| mean[(column, rows[place])] = moved[(at, 0)]);
        }
        (0..mean.ncols()).for_each(|row| mean[(column, row)] = mean[(column, row)].re().max(0.0).into());
    }
}
