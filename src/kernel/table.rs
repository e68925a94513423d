//! A table whose entries are each a function of one raw parameter, as one op.
//!
//! Tensor code takes twenty small ops for it, which would be a sixth of a training step.

use std::sync::Arc;

use burn::tensor::Tensor;

use super::linear::is_host;
use super::{CpuOp, Output, Pullback};
use crate::tensor::{host, tensor};

/// An entry's value, and the place and derivative of the raw parameter that it depends on.
pub(crate) type Entry = (f32, Option<(usize, f32)>);

struct Table<F> {
    dims: [usize; 2],
    entry: F,
}

impl<F: Fn(&[f32], [usize; 2]) -> Entry + Send + Sync> CpuOp for Table<F> {
    fn forward(&self, _: &[f32], raw: &[f32], _: [bool; 2]) -> Output {
        let ([rows, columns], count) = (self.dims, raw.len());
        let (values, slopes): (Vec<f32>, Vec<_>) =
            (0..rows * columns).map(|at| (self.entry)(raw, [at / columns, at % columns])).unzip();
        let pullback: Pullback = Arc::new(move |gradient| {
            let mut by_raw = vec![0.0; count];
            for (slope, gradient) in slopes.iter().zip(gradient) {
                slope.iter().for_each(|&(at, slope)| by_raw[at] += slope * gradient);
            }
            [Vec::new(), by_raw]
        });
        Output { dims: [rows, columns, 1, 1], values, pullback: Some(pullback) }
    }
}

/// The table of `entry(raw, [row, column])`. On a GPU no gradient flows through it.
pub(crate) fn table(
    raw: Tensor<2>,
    dims: [usize; 2],
    entry: impl Fn(&[f32], [usize; 2]) -> Entry + Send + Sync,
) -> Tensor<2> {
    let (op, device) = (Table { dims, entry }, raw.device().without_autodiff());
    if !is_host(&device) {
        return tensor(op.forward(&[], &host(raw), [false; 2]).values, dims, &device);
    }
    super::run(&op, Tensor::zeros([1; 4], &device), raw).reshape(dims)
}
