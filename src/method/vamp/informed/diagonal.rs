//! A learned class that is a mixture of Gaussians whose covariances are diagonal.

use std::sync::Arc;

use burn::tensor::Tensor;
use burn::tensor::activation::log_softmax;

use super::axial::{Class, Moments, Seen};
use super::fit::{Settings, Task};
use super::packing::planes;
use crate::Result;
use crate::kernel::singular::Components;
use crate::method::Setup;
use crate::observer::Watcher;
use crate::parameter::{Block, Layer, LearnedBlock, Prefit, Rows, Sharing};
use crate::tensor::host;

const COMPONENTS: usize = 64;

/// The log-weight of a component that too few rows leave unused.
const UNUSED: f32 = -1e4;

pub(super) struct Diagonal {
    /// The logarithms of the weights `[K]` and of the variances `[K, M]`.
    mixture: LearnedBlock,
    components: usize,
}

#[derive(Debug)]
struct Start(Settings);

impl Prefit for Start {
    fn fit(&self, rows: &Rows, blocks: &mut [Vec<f32>], seed: u64, watcher: &Watcher) -> Result<()> {
        let (axes, mixture) = Task::new(&self.0, rows, seed, watcher).diagonal()?;
        blocks[0] = planes(&axes, self.0.parts).collect();
        let (weights, variances) = blocks[1].split_at_mut(self.0.components);
        weights.fill(UNUSED);
        weights.iter_mut().zip(&mixture.weights).for_each(|(value, weight)| *value = weight.ln() as f32);
        let entries = mixture.variances.col_iter().flat_map(|column| column.iter());
        variances.iter_mut().zip(entries).for_each(|(value, variance)| *value = variance.ln() as f32);
        Ok(())
    }
}

impl Diagonal {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        let settings = Settings::read(setup, COMPONENTS)?;
        let (components, columns) = (settings.components, setup.dimensions().columns);
        let tensors = vec![
            ("log_weights".into(), vec![components]),
            ("log_variances".into(), vec![components, columns]),
        ];
        let block = Block { tensors, initial: vec![0.0; components * (1 + columns)] };
        setup.learned.prefit = Some(Arc::new(Start(settings)));
        Ok(Self { mixture: setup.learned.add_block(block, Sharing::AllLayers), components })
    }
}

impl Class for Diagonal {
    const LEAST_GAIN: f64 = 0.0;

    fn components(&self, layer: &Layer) -> Option<Components> {
        let (values, count) =
            (Some(layer.block(self.mixture)).filter(|values| !values.is_autodiff())?, self.components);
        Some(Components {
            log_weights: host(log_softmax(values.clone().narrow(0, 0, count), 0)),
            variances: host(values.exp()).split_off(count),
            first_shares: super::FIRST_SHARES.map(|share| share as f32),
        })
    }

    fn judge(
        &self,
        seen: &Seen,
        gain: Tensor<4>,
        layer: &Layer,
    ) -> (Tensor<4>, impl FnOnce(Tensor<4>) -> Moments) {
        let (values, count, columns) = (layer.block(self.mixture), self.components, seen.energy.dims()[2]);
        let priors = log_softmax(values.clone().narrow(0, 0, count), 0).reshape([1, 1, count, 1]);
        let variances = values.narrow(0, count, count * columns).exp().reshape([1, 1, count, columns]);
        let (gains, logits) = seen.compare(variances * gain, priors);
        let top = logits.clone().without_autodiff().max_dim(2);
        // The floor keeps out subnormal numbers, which would slow all that follows.
        let weights = (logits - top.clone()).clamp_min(-30.0).exp();
        let total = weights.clone().sum_dim(2);
        (top + total.clone().log(), move |own: Tensor<4>| seen.moments(gains, weights * (own / total)))
    }
}
