//! Linear maps that are applied without forming their matrix.

mod convolution;
mod function;
mod grid;
pub(crate) mod krylov;
mod sparse;
pub(crate) mod stored;
#[cfg(test)]
mod tests;
mod transform;

use std::fmt::Debug;

use burn::tensor::{Device, Tensor};

pub use convolution::{Boundary, Convolution};
pub use function::FunctionOperator;
pub use sparse::SparseMatrix;
pub use transform::PartialTransform;

use crate::error::ensure;
use crate::tensor::{host, inner, probe, sample_energy};
use crate::{Array, Result};

/// S as a pair of functions, for problems whose matrix is too large or too structured to form.
///
/// Signals are `[T, M, P, rows]`. A real operator acts on the P parts one by one; a complex one
/// always gets P = 2. Make any constant tensor on the device of the signal.
///
/// ```
/// use proxfold::LinearOperator;
/// use proxfold::burn::tensor::Tensor;
///
/// /// Adds the second half of X to the first.
/// #[derive(Debug)]
/// struct Fold(usize);
///
/// impl LinearOperator for Fold {
///     fn shape(&self) -> [usize; 2] {
///         [self.0, 2 * self.0]
///     }
///     fn apply(&self, x: Tensor<4>) -> Tensor<4> {
///         x.clone().narrow(3, 0, self.0) + x.narrow(3, self.0, self.0)
///     }
///     fn adjoint(&self, r: Tensor<4>) -> Tensor<4> {
///         Tensor::cat(vec![r.clone(), r], 3)
///     }
/// }
///
/// Fold(8).check_adjoint()?;
/// # Ok::<(), proxfold::Error>(())
/// ```
pub trait LinearOperator: Debug + Send + Sync + 'static {
    /// L and N.
    fn shape(&self) -> [usize; 2];

    /// S X: `[T, M, P, N]` to `[T, M, P, L]`.
    fn apply(&self, signal: Tensor<4>) -> Tensor<4>;

    /// Sᴴ R: `[T, M, P, L]` to `[T, M, P, N]`.
    fn adjoint(&self, residual: Tensor<4>) -> Tensor<4>;

    /// Whether S has complex entries.
    fn is_complex(&self) -> bool {
        false
    }

    /// The X that minimises ‖R − S X‖² + s‖X‖², which is Sᴴ (S Sᴴ + s I)⁻¹ R. The `shift` s is above
    /// 0, and has length 1 on the last two axes. By default it is found by conjugate gradients.
    fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        krylov::regularised(self, residual, shift)
    }

    /// The norm of each column, for an operator whose columns differ much. Methods then work on
    /// columns of unit norm, as they do with a matrix, and always solve by conjugate gradients.
    fn column_norms(&self) -> Option<Vec<f64>> {
        None
    }

    /// The eigenvalues of the smaller of S Sᴴ and Sᴴ S, each with the number of times that it occurs.
    /// By default they are estimated by Lanczos quadrature.
    fn spectrum(&self) -> Option<Vec<(f64, f64)>> {
        None
    }

    /// The arrays from which a file can rebuild a built-in operator.
    #[doc(hidden)]
    fn arrays(&self) -> Option<Vec<(&'static str, Array)>> {
        None
    }

    /// Fails unless both maps have the right shapes and ⟨S X, R⟩ = ⟨X, Sᴴ R⟩ on random signals.
    fn check_adjoint(&self) -> Result<()> {
        let ([length, size], device) = (self.shape(), Device::flex());
        ensure!(length > 0 && size > 0, "the operator has shape [{length}, {size}], and so is empty");
        let parts = 1 + usize::from(self.is_complex());
        let signal = probe(1, [2, 1, parts, size], &device);
        let image = self.apply(signal.clone());
        let expected = [2, 1, parts, length];
        ensure!(
            image.dims() == expected,
            "the operator gives shape {:?}, and {expected:?} is due",
            image.dims()
        );
        let level = (sample_energy(image.clone()) / (parts * length) as f64).sqrt();
        // The image in R makes the products large, so that a wrong scale shows at any size.
        let residual = probe(2, expected, &device) * level + image.clone();
        let back = self.adjoint(residual.clone());
        let expected = signal.dims();
        ensure!(
            back.dims() == expected,
            "the adjoint gives shape {:?}, and {expected:?} is due",
            back.dims()
        );
        for (forward, backward) in host(inner(image, residual)).into_iter().zip(host(inner(signal, back))) {
            ensure!(
                forward.is_finite() && backward.is_finite() && forward != 0.0,
                "the operator gives zeros, or numbers that are not finite in single precision; rescale it"
            );
            ensure!(
                (forward - backward).abs() <= 2e-3 * forward.abs(),
                "the operator's adjoint is wrong: ⟨S x, r⟩ is {forward:.4e} and ⟨x, Sᴴ r⟩ is {backward:.4e}; \
                 it must be the conjugate transpose, at the same scale"
            );
        }
        Ok(())
    }
}

/// Implements the two maps of [`LinearOperator`] for a type whose field 0 is a shared `HostMap`.
macro_rules! on_the_host {
    () => {
        fn shape(&self) -> [usize; 2] {
            $crate::kernel::linear::HostMap::shape(&*self.0)
        }

        fn apply(&self, signal: burn::tensor::Tensor<4>) -> burn::tensor::Tensor<4> {
            $crate::kernel::linear::apply(self.0.clone(), false, signal)
        }

        fn adjoint(&self, residual: burn::tensor::Tensor<4>) -> burn::tensor::Tensor<4> {
            $crate::kernel::linear::apply(self.0.clone(), true, residual)
        }
    };
}
use on_the_host;
