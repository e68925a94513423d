//! The slopes Q with which soft thresholding needs the fewest measurements.

use super::normal;
use crate::penalty::discrete::SymbolLevels;

/// Neighbouring slopes that share one value.
struct Pool {
    /// The probabilities of the symbols just below these slopes, summed, and of those just above.
    below: f64,
    above: f64,
    slopes: usize,
}

impl Pool {
    /// The zero of Σ F_ℓ(Q) over the pool, an increasing function: (47).
    fn root(&self) -> f64 {
        if (self.below - self.above).abs() <= 1e-12 * self.below {
            return 0.0;
        }
        let derivative = |q: f64| {
            self.below * (q * normal::below(-q) - normal::density(q))
                + self.above * (q * normal::below(q) + normal::density(q))
        };
        let (mut low, mut high) = (-40.0, 40.0);
        for _ in 0..60 {
            let middle = (low + high) / 2.0;
            *if derivative(middle) < 0.0 { &mut low } else { &mut high } = middle;
        }
        (low + high) / 2.0
    }
}

/// Q₁ = −∞, Q₂ ≤ … ≤ Q_L, Q_{L+1} = ∞: the unique minimiser of (13) of Hayakawa and Hayashi.
///
/// The objective is a sum of convex terms, one for each slope, so it is enough to pool neighbours
/// that are out of order. The paper's Algorithm 2 forms the same pools from the other end.
pub(crate) fn optimal_slopes(levels: &SymbolLevels) -> Vec<f64> {
    let mut pools: Vec<Pool> = Vec::new();
    for pair in levels.probabilities.windows(2) {
        let mut pool = Pool { below: pair[0], above: pair[1], slopes: 1 };
        while let Some(last) = pools.pop_if(|last| last.root() >= pool.root()) {
            pool.below += last.below;
            pool.above += last.above;
            pool.slopes += last.slopes;
        }
        pools.push(pool);
    }
    let finite = pools.iter().flat_map(|pool| vec![pool.root(); pool.slopes]);
    let from_below = std::iter::once(f64::NEG_INFINITY).chain(finite);
    from_below.chain([f64::INFINITY]).collect()
}
