//! Scores of hard decisions: each entry of an estimate counts as its nearest symbol.

use crate::problem::metric::{Metric, NMSE, Ratio, Scored, Tally, Unit};
use crate::problem::{Batch, Solution};

/// The metrics of any problem with an alphabet.
pub(in crate::scenario) const METRICS: &[&dyn Metric] = &[SYMBOL_ERRORS, SUCCESS, NMSE];

/// The share of wrong symbols. A complex symbol is wrong if either part is.
pub(super) const SYMBOL_ERRORS: &dyn Metric = &ByVector {
    key: "ser",
    label: "Symbol error rate",
    unit: Unit::ErrorRate,
    score: |errors, symbols| (errors as f64, symbols as f64),
};

/// The share of vectors without a wrong symbol.
const SUCCESS: &dyn Metric = &ByVector {
    key: "success",
    label: "Success rate",
    unit: Unit::Share,
    score: |errors, _| (f64::from(errors == 0), 1.0),
};

/// A metric of the number of wrong symbols in a vector, and of its length.
struct ByVector {
    key: &'static str,
    label: &'static str,
    unit: Unit,
    score: fn(usize, usize) -> Ratio,
}

impl ByVector {
    fn each(&self, &Scored { batch, solution, t }: &Scored) -> Vec<Ratio> {
        let score = |errors| (self.score)(errors, solution.signal.rows());
        errors_by_vector(batch, solution, t).into_iter().map(score).collect()
    }
}

impl Metric for ByVector {
    fn key(&self) -> &str {
        self.key
    }

    fn label(&self) -> &str {
        self.label
    }

    fn unit(&self) -> Unit {
        self.unit
    }

    fn score(&self, sample: &Scored) -> Ratio {
        Tally::of(&self.each(sample)).total()
    }

    /// The vectors of a sample are independent, unless they share a matrix that other samples do not.
    fn parts(&self, sample: &Scored) -> Vec<Ratio> {
        match sample.batch.problem.system.matrices_per_sample {
            1 => vec![self.score(sample)],
            _ => self.each(sample),
        }
    }
}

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
