//! Proximal maps and denoisers.

pub(crate) mod discrete;
mod group;
pub(crate) mod statistical;

use burn::tensor::Tensor;

pub(crate) use group::CONCAVITY;
pub use group::{GroupLasso, GroupMcp, Grouping};

use crate::parameter::{Layer, Parameter};
use crate::tensor::{inner, probe};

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

    /// The groups that it shrinks, and whether as the MCP does, if it is one of the two that are fused.
    #[doc(hidden)]
    fn shrinkage(&self) -> Option<(Grouping, bool)> {
        None
    }
}

/// Estimates X from X plus white Gaussian noise, as [`Amp`](crate::Amp) and [`Vamp`](crate::Vamp) need.
pub trait Denoiser: Send + Sync {
    /// `noisy` is `[T, M, P, N]`; `variance`, `[T, 1, 1, 1]`, is the noise in each real number of it.
    fn denoise(&self, noisy: Tensor<4>, variance: Tensor<4>, layer: &Layer) -> Denoised;

    /// The scalars that it reads from the layer.
    fn parameters(&self) -> Vec<Parameter> {
        Vec::new()
    }
}

/// What a [`Denoiser`] gives.
#[derive(Debug, Clone)]
pub struct Denoised {
    pub(crate) signal: Tensor<4>,
    pub(crate) divergence: Tensor<4>,
    pub(crate) probability: Option<Tensor<4>>,
}

impl Denoised {
    /// The estimate, `[T, M, P, N]`, and the mean derivative of an output by its own input, `[T, 1, 1, 1]`.
    pub fn new(signal: Tensor<4>, divergence: Tensor<4>) -> Self {
        Self { signal, divergence, probability: None }
    }

    /// Applies `map` twice: for the estimate, and to a slightly moved copy to measure its divergence
    /// (Ramani, Blu and Unser). The move is the same for every sample, so results repeat.
    pub fn probed(noisy: Tensor<4>, variance: Tensor<4>, map: impl Fn(Tensor<4>) -> Tensor<4>) -> Self {
        let [_, columns, parts, rows] = noisy.dims();
        let signs = probe(0, [1, columns, parts, rows], &noisy.device().without_autodiff());
        let (signal, length) = (map(noisy.clone()), variance.clamp_min(1e-10).sqrt() * 0.1);
        let change = map(noisy + signs.clone() * length.clone()) - signal.clone();
        Self::new(signal, inner(change, signs) / (length * (columns * parts * rows) as f64))
    }

    /// Adds the probability that each row is active, `[T, 1, 1, N]`.
    #[must_use]
    pub fn with_probability(self, probability: Tensor<4>) -> Self {
        Self { probability: Some(probability), ..self }
    }
}

/// Hands the denoiser each of a sample's `groups` of columns as a sample of its own.
pub(crate) fn denoise_apart(
    denoiser: &dyn Denoiser,
    groups: usize,
    noisy: Tensor<4>,
    variance: Tensor<4>,
    layer: &Layer,
) -> Denoised {
    let (dims @ [samples, columns, parts, rows], width) = (noisy.dims(), variance.dims()[3]);
    let denoised = denoiser.denoise(
        noisy.reshape([samples * groups, columns / groups, parts, rows]),
        variance.reshape([samples * groups, 1, 1, width]),
        layer,
    );
    Denoised {
        signal: denoised.signal.reshape(dims),
        divergence: denoised.divergence.reshape([samples, groups, 1, 1]),
        ..denoised
    }
}
