//! The two figures of Djelouat, Leinonen and Juntti, Section VI-B.

use crate::problem::metric::{Builtin, Decided, Metric, Unit, squared_error};

/// The NMSE of the truly active rows alone, which false alarms do not raise.
pub(super) const NASE: &dyn Metric = &Builtin {
    key: "nase",
    label: "NASE",
    unit: Unit::Decibel,
    score: |batch, solution, t| {
        let active = batch.truth.active(t);
        squared_error(batch, solution, t, |row| active[row])
    },
};

/// The support recovery rate, averaged over samples.
pub(super) const SRR: &dyn Metric = &Decided(Builtin {
    key: "srr",
    label: "SRR",
    unit: Unit::Share,
    score: |batch, solution, t| (recovery(&batch.truth.active(t), solution.active(t)), 1.0),
});

/// Detected active devices over active devices plus wrong decisions. An empty frame that is found
/// empty scores 1.
fn recovery(truth: &[bool], detected: &[bool]) -> f64 {
    let count = |counts: fn(bool, bool) -> bool| {
        let pairs = truth.iter().zip(detected);
        pairs.filter(|&(&a, &b)| counts(a, b)).count()
    };
    match count(|active, _| active) + count(|active, found| active != found) {
        0 => 1.0,
        total => count(|active, found| active && found) as f64 / total as f64,
    }
}

#[cfg(test)]
mod tests {
    use super::recovery;

    #[test]
    fn misses_and_false_alarms_both_enlarge_the_denominator() {
        let truth = [true, true, true, false, false];
        assert_eq!(recovery(&truth, &[true, true, false, true, false]), 0.4);
        assert_eq!(recovery(&truth, &truth), 1.0);
        assert_eq!(recovery(&[false; 2], &[false; 2]), 1.0);
        assert_eq!(recovery(&[false; 2], &[true, false]), 0.0);
    }
}
