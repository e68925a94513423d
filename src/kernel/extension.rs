//! The bridge from a computation on slices to a differentiable Burn op on the CPU backends.

// Burn deprecates its ndarray backend, which proxfold still offers.
#![allow(deprecated)]

use std::sync::Arc;

use burn::backend::autodiff::checkpoint::base::Checkpointer;
use burn::backend::autodiff::checkpoint::strategy::CheckpointStrategy;
use burn::backend::autodiff::grads::Gradients;
use burn::backend::autodiff::ops::{Backward, Ops, OpsKind};
use burn::backend::flex::FlexTensor;
use burn::backend::ndarray::NdArrayTensor;
use burn::backend::tensor::FloatTensor;
use burn::backend::{Autodiff, Backend, Dispatch, Flex, NdArray, TensorMetadata, backend_extension};
use burn::tensor::{Shape, Tensor, TensorData};

/// Maps the gradient of an op's output to the gradients of its two inputs. The entry of an input
/// that was not tracked is ignored.
pub(crate) type Pullback = Arc<dyn Fn(&[f32]) -> [Vec<f32>; 2] + Send + Sync>;

/// What a forward pass gives.
pub(crate) struct Output {
    pub dims: [usize; 4],
    pub values: Vec<f32>,
    /// Needed when an input is tracked.
    pub pullback: Option<Pullback>,
}

/// A computation on a batch of signals and a table of coefficients, both in C order.
pub(crate) trait CpuOp: Send + Sync {
    /// `tracked` tells which of the two inputs will be asked for a gradient.
    fn forward(&self, signal: &[f32], coefficients: &[f32], tracked: [bool; 2]) -> Output;
}

/// Runs `op` as one node of Burn's graph. The tensors must be on flex or ndarray.
pub(crate) fn run(op: &dyn CpuOp, signal: Tensor<4>, coefficients: Tensor<2>) -> Tensor<4> {
    let (signal, coefficients) = (signal.into_dispatch(), coefficients.into_dispatch());
    Tensor::from_dispatch(<Dispatch as Fused>::fused(signal, coefficients, op))
}

#[backend_extension(Flex, NdArray, Autodiff)]
trait Fused: Backend {
    fn fused(signal: FloatTensor<Self>, coefficients: FloatTensor<Self>, op: &dyn CpuOp)
    -> FloatTensor<Self>;
}

/// A backend whose tensors live in ordinary memory.
trait Host: Backend {
    fn read<R>(tensor: &FloatTensor<Self>, reader: impl FnOnce(&[f32]) -> R) -> R;
    fn write(values: Vec<f32>, shape: Shape) -> FloatTensor<Self>;

    fn forward(
        op: &dyn CpuOp,
        inputs: [&FloatTensor<Self>; 2],
        tracked: [bool; 2],
    ) -> (FloatTensor<Self>, Option<Pullback>) {
        let output = Self::read(inputs[0], |a| Self::read(inputs[1], |b| op.forward(a, b, tracked)));
        (Self::write(output.values, output.dims.into()), output.pullback)
    }
}

const ONLY_F32: &str = "proxfold creates f32 tensors only";

impl Host for Flex {
    fn read<R>(tensor: &FlexTensor, reader: impl FnOnce(&[f32]) -> R) -> R {
        reader(tensor.to_contiguous().as_slice().expect(ONLY_F32))
    }

    fn write(values: Vec<f32>, shape: Shape) -> FlexTensor {
        FlexTensor::from_data(TensorData::new(values, shape))
    }
}

impl Host for NdArray {
    fn read<R>(tensor: &NdArrayTensor, reader: impl FnOnce(&[f32]) -> R) -> R {
        let NdArrayTensor::F32(storage) = tensor else { panic!("{ONLY_F32}") };
        reader(storage.view().as_standard_layout().as_slice().expect("a standard layout is contiguous"))
    }

    fn write(values: Vec<f32>, shape: Shape) -> NdArrayTensor {
        NdArrayTensor::from_data(TensorData::new(values, shape))
    }
}

impl Fused for Flex {
    fn fused(signal: FlexTensor, coefficients: FlexTensor, op: &dyn CpuOp) -> FlexTensor {
        Self::forward(op, [&signal, &coefficients], [false; 2]).0
    }
}

impl Fused for NdArray {
    fn fused(signal: NdArrayTensor, coefficients: NdArrayTensor, op: &dyn CpuOp) -> NdArrayTensor {
        Self::forward(op, [&signal, &coefficients], [false; 2]).0
    }
}

impl<B: Host, C: CheckpointStrategy> Fused for Autodiff<B, C> {
    fn fused(
        signal: FloatTensor<Self>,
        coefficients: FloatTensor<Self>,
        op: &dyn CpuOp,
    ) -> FloatTensor<Self> {
        let tracked = [signal.is_tracked(), coefficients.is_tracked()];
        let nodes = [signal.node(), coefficients.node()];
        let inputs = [signal.into_primitive(), coefficients.into_primitive()];
        let (output, pullback) = B::forward(op, inputs.each_ref(), tracked);
        let prepared = <Node as Backward<B, 2>>::prepare::<C>(Node, nodes);
        match prepared.compute_bound().stateful() {
            OpsKind::UnTracked(node) => node.finish(output),
            OpsKind::Tracked(node) => {
                let pullback = pullback.expect("a tracked op records its pullback");
                let shapes = inputs.map(|input| input.shape());
                node.finish(Recorded { pullback, shapes }, output)
            }
        }
    }
}

#[derive(Debug)]
struct Node;

#[derive(Clone)]
struct Recorded {
    pullback: Pullback,
    shapes: [Shape; 2],
}

impl std::fmt::Debug for Recorded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Recorded").field(&self.shapes).finish()
    }
}

impl<B: Host> Backward<B, 2> for Node {
    type State = Recorded;

    fn backward(self, ops: Ops<Recorded, 2>, gradients: &mut Gradients, _: &mut Checkpointer) {
        let Recorded { pullback, shapes } = ops.state;
        let results = B::read(&gradients.consume::<B>(&ops.node), |output| pullback(output));
        for ((parent, values), shape) in ops.parents.into_iter().zip(results).zip(shapes) {
            if let Some(parent) = parent {
                gradients.register::<B>(parent.id, B::write(values, shape));
            }
        }
    }
}
