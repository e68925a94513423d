//! All the layers of a proximal-gradient network as one op that visits only non-zero rows.
//!
//! With G = B S computed once and B Y once per sample, a layer is
//!
//! ```text
//! U = B Y − G[:, A] X[A],    V = X + γ U + β (X − X_previous),    X ← shrink(V)
//! ```
//!
//! where A is the sample's support. When A is large, or G would not fit, U is taken as
//! B (Y − S[:, A] X[A]) instead. The backward pass touches only the supports of adjacent layers.
//!
//! The guard needs G times the layer's move, which is the difference of two successive U. So it
//! costs no product but a small one after the last layer.
//!
//! Once the other rows provably stay zero, layers run on the support alone. While many
//! rows are active, they run on all rows at once.
//!
//! Samples are independent, so neither their grouping nor the thread count changes a bit.

mod backward;
mod forward;
mod guard;
mod lanes;
mod layers;
mod narrow;
mod op;
mod rows;
mod shrink;
mod tape;
mod wide;

pub(crate) use forward::{Outcome, Workspace};
pub(crate) use guard::{SETTLED, TINY};
pub(crate) use op::Unrolled;

use std::sync::Arc;

use super::panels::Panels;
use super::simd::InstructionSet;
use crate::tensor::Matrix;

/// The largest G worth keeping, in floats: 256 MB.
const MOST_GRAM: usize = 1 << 26;

/// γ, θ, κ, β and the guard's reach in one layer. Under the adaptive rule: 1, cθ, cη, cβ and the reach.
pub(crate) type Coefficients = [f32; COEFFICIENTS];
pub(crate) const COEFFICIENTS: usize = 5;

/// Takes θ, κ and β from each sample's state: (29) to (32) of Zou et al.
#[derive(Debug, Clone)]
pub(crate) struct Adaptive {
    /// The factor that takes each row of U to S†(Y − S X).
    pub leverage: Vec<f32>,
    pub concavity_cap: f32,
    pub momentum_cap: f32,
}

/// What is fixed about a network's layers.
#[derive(Debug, Clone)]
pub(crate) struct Form {
    /// M · P.
    pub lines: usize,
    /// Groups in a row: 1, or 2 when real and imaginary parts shrink apart.
    pub groups: usize,
    /// Whether B is Sᴴ.
    pub matched: bool,
    /// Whether the residual is taken at the extrapolated point.
    pub nesterov: bool,
    /// Whether a move that overshoots is shortened. It does not go with `nesterov`.
    pub guarded: bool,
    pub adaptive: Option<Adaptive>,
    /// P, if X is real and not negative.
    pub nonnegative: Option<usize>,
    /// The factor on each row's threshold.
    pub row_weights: Option<Vec<f32>>,
}

impl Form {
    /// Whether a layer is the same shrinkage on every row and sample.
    fn is_uniform(&self) -> bool {
        self.adaptive.is_none() && self.nonnegative.is_none() && self.row_weights.is_none()
    }

    /// Whether it also takes the residual at X.
    fn is_plain(&self) -> bool {
        self.is_uniform() && !self.nesterov
    }
}

/// The packed matrices of one network.
#[derive(Debug)]
pub(crate) struct Plan {
    set: InstructionSet,
    form: Form,
    sensing: Arc<Panels>,
    weights: Arc<Panels>,
    gram: Option<Arc<Panels>>,
    /// The mean square of the entries of G off its diagonal.
    coupling: f32,
}

impl Plan {
    /// `sensing` is S, `[L, N]`, and `weights` is B, `[N, L]`; both are real or both complex.
    pub fn new(sensing: &Matrix, weights: &Matrix, form: Form, set: InstructionSet) -> Self {
        /// G and its coupling, which are kept with B.
        struct Gram(InstructionSet, Option<Arc<Panels>>, f32);

        let [packed_sensing, packed] = [sensing, weights].map(|matrix| matrix.kept(|| Panels::new(matrix)));
        let multiply = || {
            let fits = sensing.columns().pow(2) * packed.planes <= MOST_GRAM;
            let gram = fits.then(|| Arc::new(packed.times(sensing, form.matched, set).with_gaps()));
            let coupling = gram.as_ref().map_or(f32::INFINITY, |gram| gram.mean_square_off_diagonal());
            Gram(set, gram, coupling)
        };
        let kept = weights.kept(multiply);
        let Gram(_, gram, coupling) = &*if kept.0.name() == set.name() { kept } else { Arc::new(multiply()) };
        Self { set, form, sensing: packed_sensing, weights: packed, gram: gram.clone(), coupling: *coupling }
    }

    /// The plan that a matrix too large for G would get.
    #[cfg(test)]
    pub fn without_gram(self) -> Self {
        Self { gram: None, ..self }
    }

    /// Whether the backward pass covers this form.
    pub fn is_differentiable(&self) -> bool {
        self.form.is_plain()
    }

    fn devices(&self) -> usize {
        self.sensing.columns
    }

    fn pilot_length(&self) -> usize {
        self.sensing.rows
    }

    /// G, if its entries among so many rows are quicker to multiply than their whole columns.
    fn gram_among(&self, count: usize) -> Option<&Panels> {
        let is_quicker = |gram: &&Panels| {
            gram.gather_cost(count, rows::width(self.form.lines))
                < gram.cost(count) * (self.form.lines / gram.planes)
        };
        self.gram.as_deref().filter(is_quicker)
    }

    /// G, if multiplying `support` of its columns is cheaper than going through the residual.
    fn gram_for(&self, support: usize) -> Option<&Panels> {
        let through_residual = self.sensing.cost(support) + self.weights.cost(self.pilot_length());
        self.gram.as_deref().filter(|gram| gram.cost(support) <= through_residual)
    }
}

/// Whether a sample may stop, given the energies of its last change and of X after `done` steps.
pub(crate) fn has_settled(tolerance: f32, done: usize, change: f32, size: f32) -> bool {
    /// An X that is still zero after so many steps will stay so.
    const IDLE: usize = 500;
    !change.is_finite() || change < tolerance * tolerance * size || (size + change == 0.0 && done >= IDLE)
}

/// The factor by which the group MCP scales a group, where `gain` is 1 / (1 − κ). NaN stays NaN, so that
/// divergence is not mistaken for an empty support.
#[inline(always)]
fn shrink_factor(threshold_over_norm: f32, gain: f32) -> f32 {
    ((1.0 - threshold_over_norm) * gain).clamp(0.0, 1.0)
}

/// The tensor version keeps norms off zero in the same way.
#[inline(always)]
fn norm(energy: f32) -> f32 {
    if energy < 1e-24 { 1e-24 } else { energy }.sqrt()
}

/// The sum of the squares, in sixteen separate sums that vectorise.
pub(crate) fn energy(values: &[f32]) -> f32 {
    let (whole, rest) = values.as_chunks::<16>();
    let mut sums = [0.0; 16];
    for values in whole {
        (0..16).for_each(|lane| sums[lane] += values[lane] * values[lane]);
    }
    sums.iter().sum::<f32>() + rest.iter().map(|value| value * value).sum::<f32>()
}

/// The squared distance, summed as [`energy`] is.
#[inline(always)]
pub(crate) fn distance(a: &[f32], b: &[f32]) -> f32 {
    let (((a, a_rest), (b, b_rest)), mut sums) = ((a.as_chunks::<16>(), b.as_chunks::<16>()), [0.0; 16]);
    for (a, b) in a.iter().zip(b) {
        for lane in 0..16 {
            sums[lane] += (a[lane] - b[lane]) * (a[lane] - b[lane]);
        }
    }
    sums.iter().sum::<f32>() + a_rest.iter().zip(b_rest).map(|(a, b)| (a - b).powi(2)).sum::<f32>()
}
