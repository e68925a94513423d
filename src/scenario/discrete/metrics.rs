//! Scores of hard decisions: each entry of an estimate counts as its nearest symbol.

use crate::problem::metric::{Builtin, Metric, NMSE, Unit};
use crate::problem::{Batch, Solution};

/// The metrics of any problem with an alphabet.
pub(in crate::scenario) const METRICS: &[&dyn Metric] = &[SYMBOL_ERRORS, SUCCESS, NMSE];

/// The share of wrong symbols. A complex symbol is wrong if either part is.
pub(super) const SYMBOL_ERRORS: &dyn Metric = &Builtin {
    key: "ser",
    label: "Symbol error rate",
    unit: Unit::ErrorRate,
    score: |batch, solution, t| {
        let errors = errors_by_vector(batch, solution, t);
        let symbols = errors.len() * solution.signal.rows();
        (errors.iter().sum::<usize>() as f64, symbols as f64)
    },
};

/// The share of vectors without a wrong symbol.
const SUCCESS: &dyn Metric = &Builtin {
    key: "success",
    label: "Success rate",
    unit: Unit::Share,
    score: |batch, solution, t| {
        let errors = errors_by_vector(batch, solution, t);
        let perfect = errors.iter().filter(|&&count| count == 0).count();
        (perfect as f64, errors.len() as f64)
    },
};

/// The wrong symbols in each column of a sample. A sample that diverged has none right.
fn errors_by_vector(batch: &Batch, solution: &Solution, t: usize) -> Vec<usize> {
    let (truth, system) = (&batch.truth.signal, &batch.problem.system);
    let alphabet = system.alphabet.as_ref().filter(|_| !solution.diverged[t]);
    let errors = |column| {
        let wrong = |&row: &usize| {
            alphabet.is_none_or(|alphabet| {
                alphabet.nearest(solution.signal.get(t, row, column))
                    != alphabet.nearest(truth.get(t, row, column))
            })
        };
        (0..truth.rows()).filter(wrong).count()
    };
    (0..system.dimensions.columns).map(errors).collect()
}
