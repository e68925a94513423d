//! Penalties on the norms of groups of entries: the group lasso and the group MCP.

use burn::tensor::Tensor;
use serde::{Deserialize, Serialize};

use super::Penalty;
use crate::parameter::{Layer, Parameter};
use crate::tensor::row_energy;

/// Which entries of X shrink together.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Grouping {
    /// A whole row: N groups of 2M real numbers.
    #[default]
    Device,
    /// The real and the imaginary part of a row apart, as Zou et al. have it: 2N groups of M.
    Part,
}

impl Grouping {
    /// The squared norm of each group: `[T, 1, 1, N]` or `[T, 1, P, N]`.
    pub(crate) fn energy(self, v: Tensor<4>) -> Tensor<4> {
        match self {
            Self::Device => row_energy(v),
            Self::Part => v.square().sum_dim(1),
        }
    }

    /// The norm of each group, kept off zero, where its gradient is undefined.
    pub(crate) fn norm(self, v: Tensor<4>) -> Tensor<4> {
        self.energy(v).clamp_min(1e-24).sqrt()
    }
}

/// g(X) = Σ‖x‖ over groups x. Its map scales each group by max(1 − θ/‖v‖, 0).
#[derive(Debug, Clone, Copy, Default)]
pub struct GroupLasso(pub Grouping);

impl Penalty for GroupLasso {
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, _: &Layer) -> Tensor<4> {
        let factor: Tensor<4> = 1.0 - threshold / self.0.norm(v.clone());
        v * factor.clamp_min(0.0)
    }

    fn shrinkage(&self) -> Option<(Grouping, bool)> {
        Some((self.0, false))
    }
}

/// κ = 2θη, where η is the MCP's curvature. The map is well defined for κ < 1.
pub(crate) const CONCAVITY: Parameter = Parameter::fraction("concavity", 0.3).searched(0.03, 0.8);

/// The minimax concave penalty on group norms, (8) to (12) of Zou et al. Its map scales each group
/// by clamp((1 − θ/‖v‖) / (1 − κ), 0, 1), so strong groups pass unshrunk. The parameter
/// `concavity` is κ = 2θη: 0 gives the group lasso and 1 hard thresholding.
#[derive(Debug, Clone, Copy, Default)]
pub struct GroupMcp(pub Grouping);

impl GroupMcp {
    /// Holds κ below 1 even where the sigmoid rounds up to it.
    pub(crate) const MOST_CONCAVITY: f32 = 0.999;

    /// κ.
    pub(crate) fn concavity(layer: &Layer) -> Tensor<4> {
        layer.get(&CONCAVITY).clamp_max(Self::MOST_CONCAVITY)
    }
}

impl Penalty for GroupMcp {
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, layer: &Layer) -> Tensor<4> {
        let factor: Tensor<4> = (1.0 - threshold / self.0.norm(v.clone())) / (1.0 - Self::concavity(layer));
        v * factor.clamp(0.0, 1.0)
    }

    fn parameters(&self) -> Vec<Parameter> {
        vec![CONCAVITY]
    }

    fn shrinkage(&self) -> Option<(Grouping, bool)> {
        Some((self.0, true))
    }
}
