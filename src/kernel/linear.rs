//! A linear map on slices as a differentiable op.

use std::sync::Arc;

use burn::tensor::{Device, Tensor};

use super::{CpuOp, Output, Pullback};
use crate::tensor::{host, tensor};

/// A map from N rows to L rows that runs on the host.
pub(crate) trait HostMap: Send + Sync + 'static {
    /// L and N.
    fn shape(&self) -> [usize; 2];

    /// Writes the map, or its adjoint, of each column `[P, rows]` of `input` to the zeros of `out`.
    fn map(&self, adjoint: bool, parts: usize, input: &[f32], out: &mut [f32]);
}

/// Whether the tensors of a device live in ordinary memory.
pub(crate) fn is_host(device: &Device) -> bool {
    #[allow(deprecated)]
    [Device::flex(), Device::ndarray()].contains(&device.clone().without_autodiff())
}

/// The map or its adjoint. The backward pass of each is the other.
#[derive(Clone)]
struct Pass {
    map: Arc<dyn HostMap>,
    adjoint: bool,
    dims: [usize; 4],
}

impl Pass {
    fn dims(&self, adjoint: bool) -> [usize; 4] {
        let [samples, columns, parts, _] = self.dims;
        [samples, columns, parts, self.map.shape()[usize::from(adjoint)]]
    }

    fn run(&self, adjoint: bool, input: &[f32]) -> Vec<f32> {
        let mut out = vec![0.0; self.dims(adjoint).iter().product()];
        self.map.map(adjoint, self.dims[2], input, &mut out);
        out
    }
}

impl CpuOp for Pass {
    fn forward(&self, signal: &[f32], _: &[f32], _: [bool; 2]) -> Output {
        let pass = self.clone();
        let pullback: Pullback =
            Arc::new(move |gradient: &[f32]| [pass.run(!pass.adjoint, gradient), vec![0.0]]);
        Output {
            dims: self.dims(self.adjoint),
            values: self.run(self.adjoint, signal),
            pullback: Some(pullback),
        }
    }
}

/// Applies the map or its adjoint to `[T, M, P, rows]`. On a GPU no gradient flows through it.
pub(crate) fn apply(map: Arc<dyn HostMap>, adjoint: bool, input: Tensor<4>) -> Tensor<4> {
    let (pass, device) = (Pass { map, adjoint, dims: input.dims() }, input.device());
    assert_eq!(pass.dims, pass.dims(!adjoint), "the signal does not fit the operator");
    if !is_host(&device) {
        return tensor(pass.run(adjoint, &host(input)), pass.dims(adjoint), &device);
    }
    super::run(&pass, input, Tensor::zeros([1, 1], &device))
}
