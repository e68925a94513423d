//! Proximal maps and denoisers.

pub(crate) mod discrete;
mod group;
pub(crate) mod statistical;

use burn::tensor::Tensor;

pub(crate) use group::CONCAVITY;
pub use group::{GroupLasso, GroupMcp, Grouping};

use crate::parameter::{Layer, Parameter};

/// A sparsity penalty g, known through its proximal map.
///
/// ```
/// use proxfold::burn::tensor::Tensor;
/// use proxfold::{Layer, Penalty, row_energy};
///
/// /// The non-negative garrote, which shrinks strong rows less than the group lasso does.
/// struct Garrote;
///
/// impl Penalty for Garrote {
///     fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, _: &Layer) -> Tensor<4> {
///         let energy = row_energy(v.clone()).clamp_min(1e-12);
///         let factor: Tensor<4> = 1.0 - threshold.square() / energy;
///         v * factor.clamp_min(0.0)
///     }
/// }
/// ```
pub trait Penalty: std::any::Any + Send + Sync {
    /// argmin over X of ½‖X − V‖² + θ g(X), for `v` of shape `[T, M, P, N]` and a `threshold` θ
    /// that broadcasts over it.
    fn prox(&self, v: Tensor<4>, threshold: Tensor<4>, layer: &Layer) -> Tensor<4>;

    /// The penalty's own parameters beside the threshold, which it reads from the layer.
    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }
}

/// Estimates X from X plus white Gaussian noise, as message passing needs.
pub(crate) trait Denoiser: Send + Sync {
    /// `noisy` is `[T, M, P, N]`; `variance`, `[T, 1, 1, 1]`, is the noise in each real number of it.
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, layer: &Layer) -> Denoised;

    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }
}

pub(crate) struct Denoised {
    /// `[T, M, P, N]`.
    pub signal: Tensor<4>,
    /// The mean derivative of an output by its own input, `[T, 1, 1, 1]`.
    pub divergence: Tensor<4>,
    /// The probability that each row is active, `[T, 1, 1, N]`, if the denoiser has one.
    pub probability: Option<Tensor<4>>,
}
