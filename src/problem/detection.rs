//! Missed detection against false alarm, as the threshold moves.

use std::collections::BTreeMap;

use super::{Batch, Solution};

/// Counts of inactive and of active devices by score, in bins about 4% wide, so that the memory
/// does not grow with the samples.
#[derive(Debug, Default)]
pub(crate) struct DetectionCurve(BTreeMap<u32, [u64; 2]>);

impl DetectionCurve {
    pub fn new(batch: &Batch, solution: &Solution) -> Self {
        let mut bins = BTreeMap::<u32, [u64; 2]>::new();
        let truth = (0..batch.problem.samples()).flat_map(|t| batch.truth.active(t));
        for (&score, active) in solution.score.iter().zip(truth) {
            // Odds spread the probabilities near 1 as the floats already spread those near 0.
            let score = if solution.is_probability { score / (1.0 - score).max(0.0) } else { score };
            // Non-negative floats are ordered like their bits; four bits of mantissa are kept.
            bins.entry(score.max(0.0).abs().to_bits() >> 19).or_default()[usize::from(active)] += 1;
        }
        Self(bins)
    }

    pub fn add(&mut self, other: Self) {
        for (bin, [inactive, active]) in other.0 {
            let counts = self.0.entry(bin).or_default();
            *counts = [counts[0] + inactive, counts[1] + active];
        }
    }

    /// (false-alarm rate, missed-detection rate) for a threshold above each bin, from the highest
    /// threshold to the lowest. Points that lie within 10% of the last on both axes are left out.
    pub fn points(&self) -> Vec<(f64, f64)> {
        let [inactive, active] = [0, 1].map(|state| self.0.values().map(|counts| counts[state]).sum::<u64>());
        let (mut alarms, mut misses) = (0, active);
        let mut points: Vec<(f64, f64)> = Vec::new();
        for counts in self.0.values().rev().filter(|_| inactive > 0 && active > 0) {
            let point = (alarms as f64 / inactive as f64, misses as f64 / active as f64);
            if points.last().is_none_or(|last| point.0 > 1.1 * last.0 || 1.1 * point.1 < last.1) {
                points.push(point);
            }
            (alarms, misses) = (alarms + counts[0], misses - counts[1]);
        }
        points
    }
}
