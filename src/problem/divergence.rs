//! The one definition of divergence, which needs no ground truth.

/// An estimate has diverged if its residual has this many times the energy of a blind guess's.
/// Its error is then charged at the same multiple of its signal's energy, so that a sample never
/// scores better for blowing up further.
pub(crate) const LOST: f64 = 4.0;

/// It has also diverged if it has this many times the energy of the measurements. Single precision
/// cannot resolve an X that S weakens so much.
const BLOW_UP: f64 = 1e6;

/// The energies that tell whether one sample's estimate is sound, in normalised units.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Energies {
    /// ‖X̂‖².
    pub estimate: f64,
    /// ‖Y − S X̂‖².
    pub residual: f64,
    /// ‖Y‖².
    pub measured: f64,
    /// The residual's energy for the guess that is made without looking at Y: zero, or a prior's mean.
    pub blind: f64,
}

impl Energies {
    /// True too if any energy is not a number.
    pub fn diverged(self) -> bool {
        // Lets rounding pass when Y is zero.
        let slack = 1e-24;
        let sound = self.residual <= LOST * self.blind + slack
            && self.estimate <= BLOW_UP * self.measured.max(self.blind) + slack;
        !sound
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::problem::{Estimate, Solution, metric};
    use crate::tensor::Runtime;
    use crate::testing::{batch, study};

    #[test]
    fn a_larger_blow_up_never_scores_better() {
        let runtime = Runtime::default();
        let config =
            json!({ "scenario": { "pilot_length": 23, "devices": 40, "active": 4 }, "methods": ["vamp"] });
        let batch = batch(&study(config, runtime.clone()), 1, &runtime);
        let outcomes = [1.0, 1.5, 2.9, 3.1, 1e3, 1e7, 1e9, 1e30, f32::NAN].map(|factor| {
            let estimate = Estimate::new(batch.truth.signal.to_tensor(runtime.device()) * factor);
            let solution = Solution::new(estimate, &batch.problem, None);
            (metric::NMSE.tally(&batch, &solution).ratio().unwrap(), solution.diverged[0])
        });
        assert!(outcomes.is_sorted_by(|a, b| a.0 <= b.0), "{outcomes:?}");
        assert_eq!(outcomes.iter().position(|outcome| outcome.1), Some(3));
        assert!(outcomes[3..].iter().all(|outcome| outcome.1));
    }
}
