//! An operator from two functions on arrays.

use std::sync::Arc;

use super::{LinearOperator, on_the_host};
use crate::Array;
use crate::kernel::linear::HostMap;
use crate::tensor::Signals;

type Function = Box<dyn Fn(Array) -> Option<Array> + Send + Sync>;

/// A [`LinearOperator`] from two functions on arrays in memory, such as those of another library.
/// Gradients flow through it on the CPU backends.
#[derive(Debug, Clone)]
pub struct FunctionOperator(Arc<Functions>);

struct Functions {
    shape: [usize; 2],
    complex: bool,
    maps: [Function; 2],
}

impl std::fmt::Debug for Functions {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.shape.fmt(f)
    }
}

impl FunctionOperator {
    /// For S of `shape` `[L, N]`, `apply` takes `[N, K]` to `[L, K]` and `adjoint` takes `[L, K]` to
    /// `[N, K]`, for any K. The arrays are complex only if S is. A function that fails returns `None`,
    /// and the samples then count as diverged.
    pub fn new(
        shape: [usize; 2],
        complex: bool,
        apply: impl Fn(Array) -> Option<Array> + Send + Sync + 'static,
        adjoint: impl Fn(Array) -> Option<Array> + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(Functions { shape, complex, maps: [Box::new(apply), Box::new(adjoint)] }))
    }
}

impl HostMap for Functions {
    fn shape(&self) -> [usize; 2] {
        self.shape
    }

    fn map(&self, adjoint: bool, _: usize, input: &[f32], out: &mut [f32]) {
        let [to, from] = [adjoint, !adjoint].map(|side| self.shape[usize::from(side)]);
        let parts = 1 + usize::from(self.complex);
        let count = input.len() / (parts * from);
        let image = || {
            let signals = Signals { dims: [1, count, parts, from], values: input.to_vec() };
            let block = Signals::to_array(&[&signals], |_, _| 1.0).ok()?.reshape([from, count]).ok()?;
            let image =
                self.maps[usize::from(adjoint)](block).filter(|image| image.shape() == [to, count])?;
            Some(Signals::from_array(&image.reshape([1, to, count]).ok()?, &[0], parts, |_, _| 1.0))
        };
        match image() {
            Some(image) => out.copy_from_slice(&image.values),
            None => out.fill(f32::NAN),
        }
    }
}

impl LinearOperator for FunctionOperator {
    on_the_host!();

    fn is_complex(&self) -> bool {
        self.0.complex
    }
}
