//! The guard that keeps a learned or searched step from overshooting on any one sample.
//!
//! A layer proposes to move X by D, having seen U = B (Y − S X). Along D the data term is a parabola
//! of curvature q = Re⟨D, B S D⟩. The move is safe if its step is stable there, γ q < 2‖D‖², or if it
//! ends lower on the parabola than it began, q < 2 Re⟨U, D⟩. So the layer takes the share
//!
//! t = min(1, 2 · reach · max(‖D‖² / γ, Re⟨U, D⟩) / q)
//!
//! of it. Since B S D is the difference of U before and after the move, and the next layer needs the
//! latter anyway, the guard costs next to nothing. It is continuous in every input, leaves the fixed
//! points as they are, and needs to know nothing of the penalty.

use burn::tensor::Tensor;

use crate::Result;
use crate::kernel::unrolled::{SETTLED, TINY};
use crate::method::Setup;
use crate::parameter::Parameter;
use crate::tensor::{inner, sample_energy};

/// The longest step that the guard allows, as a share of the limit of stability. At one half the
/// step is that of an exact line search.
pub(crate) const REACH: Parameter = Parameter::fraction("reach", 0.8);

/// Soft thresholding gains much from steps that overshoot in one layer and make up for it in the next, so
/// its reach may grow past the limit.
pub(crate) const LONG_REACH: Parameter = Parameter { ceiling: 6.0, ..Parameter::positive("reach", 0.8) };

/// A step under the guard. The guard forgives any length, so layer-by-layer training would let it grow
/// without end, for a small gain in that layer and a large loss in all later ones.
pub(super) fn bounded(step: Parameter, guarded: bool) -> Parameter {
    Parameter { ceiling: if guarded { 12.0 } else { f64::INFINITY }, ..step }
}

/// Whether the method's table asks for the guard.
pub(super) fn wanted(setup: &mut Setup) -> Result<bool> {
    setup.newer_option("guard", true, false)
}

/// A move that a layer proposes. All are `[T, M, P, N]`.
pub(crate) struct Move {
    /// X.
    pub from: Tensor<4>,
    /// X + D.
    pub to: Tensor<4>,
    /// U at X.
    pub update: Tensor<4>,
    /// B S D.
    pub image: Tensor<4>,
}

impl Move {
    /// X + t D, and U there. An absent step is 1.
    pub fn guarded(self, step: Option<Tensor<4>>, reach: Tensor<4>) -> (Tensor<4>, Tensor<4>) {
        let Self { from, to, update, image } = self;
        let moved = to.clone() - from.clone();
        let length = sample_energy(moved.clone()) + sample_energy(from.without_autodiff()) * SETTLED + TINY;
        let stable = step.into_iter().fold(length, |length, step| length / step);
        let allowed = stable.max_pair(inner(moved.clone(), update.clone())) * (reach * 2.0);
        let share = (inner(moved.clone(), image.clone()) / allowed).clamp_min(1.0).recip();
        // Written so that a full move leaves exact zeros.
        (to - moved * (1f32 - share.clone()), update - image * share)
    }
}
