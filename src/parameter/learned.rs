//! What a layer may learn beside its scalars: matrices, and any Burn module.

use std::sync::{Arc, Mutex, PoisonError};

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::tensor::{Device, Tensor};

use super::Prefit;
use crate::tensor::{Matrix, host};

/// Names a matrix that each layer learns. [`Setup::learn_matrix`](crate::Setup::learn_matrix) makes one, and
/// [`Layer::multiply`](crate::Layer::multiply) applies it.
#[derive(Debug, Clone, Copy)]
pub struct LearnedMatrix(pub(crate) usize);

/// Names a Burn module that the layers learn. [`Setup::learn_module`](crate::Setup::learn_module) makes one,
/// and [`Layer::module`](crate::Layer::module) gives it with a layer's values.
#[derive(Debug)]
pub struct LearnedModule<M> {
    pub(super) block: LearnedBlock,
    /// Burn's modules need not be `Sync`.
    template: Mutex<M>,
}

/// Names some learned numbers.
#[derive(Debug, Clone, Copy)]
pub(crate) struct LearnedBlock {
    pub(super) slot: usize,
    pub(super) sharing: Sharing,
}

/// Whether each layer has a module of its own.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Sharing {
    /// Each layer learns its own values, and a new layer starts from the last one's.
    PerLayer,
    /// One set of values serves all layers.
    AllLayers,
}

/// The numbers of one module, one tensor after another.
#[derive(Debug, Clone, Default)]
pub(crate) struct Block {
    /// The name and shape of each tensor.
    pub tensors: Vec<(String, Vec<usize>)>,
    pub initial: Vec<f32>,
}

/// All that a method has declared, with its initial values.
#[derive(Debug, Clone, Default)]
pub(crate) struct Learned {
    pub matrices: Vec<(String, Arc<Matrix>)>,
    pub per_layer: Vec<Block>,
    pub shared: Vec<Block>,
    /// What finds the values of the shared blocks before training, if they follow from the data.
    pub prefit: Option<Arc<dyn Prefit>>,
}

impl Learned {
    pub fn add_matrix(&mut self, name: &str, initial: Arc<Matrix>) -> LearnedMatrix {
        self.matrices.push((name.to_owned(), initial));
        LearnedMatrix(self.matrices.len() - 1)
    }

    pub fn add_block(&mut self, block: Block, sharing: Sharing) -> LearnedBlock {
        let list = if sharing == Sharing::PerLayer { &mut self.per_layer } else { &mut self.shared };
        list.push(block);
        LearnedBlock { slot: list.len() - 1, sharing }
    }

    /// The names of all matrices and tensors.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        let tensors = self.per_layer.iter().chain(&self.shared).flat_map(|block| &block.tensors);
        self.matrices.iter().map(|(name, _)| &**name).chain(tensors.map(|(name, _)| &**name))
    }

    /// The floats that a network of this depth holds.
    pub fn floats(&self, layers: usize) -> f64 {
        let size = |blocks: &[Block]| blocks.iter().map(|block| block.initial.len()).sum::<usize>() as f64;
        let matrices: usize = self.matrices.iter().map(|(_, m)| 2 * m.rows() * m.columns()).sum();
        (matrices as f64 + size(&self.per_layer)) * layers as f64 + size(&self.shared)
    }
}

/// Reads a module's tensors in order.
struct Flatten {
    path: Vec<String>,
    block: Block,
}

impl ModuleVisitor for Flatten {
    fn enter_module(&mut self, name: &str, _: &str) {
        self.path.push(name.to_owned());
    }

    fn exit_module(&mut self, _: &str, _: &str) {
        self.path.pop();
    }

    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        self.block.tensors.push((self.path.join("."), param.val().dims().to_vec()));
        self.block.initial.extend(host(param.val()));
    }
}

/// Puts consecutive parts of a tensor in their place. They stay in its graph.
struct Fill {
    values: Tensor<1>,
    taken: usize,
}

impl ModuleMapper for Fill {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let dims = param.val().dims();
        let (first, count) = (self.taken, dims.iter().product());
        self.taken += count;
        Param::initialized(param.id, self.values.clone().narrow(0, first, count).reshape(dims))
    }
}

/// Builds a module on the CPU, with Burn's random numbers seeded, and reads its values.
pub(crate) fn initialised<M: Module>(name: &str, seed: u64, build: impl FnOnce(&Device) -> M) -> (M, Block) {
    // Burn has one generator for the whole process.
    static GENERATOR: Mutex<()> = Mutex::new(());
    let _turn = GENERATOR.lock().unwrap_or_else(PoisonError::into_inner);
    let device = Device::flex();
    device.seed(seed);
    let (module, mut flatten) =
        (build(&device), Flatten { path: vec![name.to_owned()], block: Block::default() });
    module.visit(&mut flatten);
    (module, flatten.block)
}

impl<M: Module> LearnedModule<M> {
    pub(crate) fn new(block: LearnedBlock, template: M) -> Self {
        Self { block, template: Mutex::new(template) }
    }

    /// The module with these values, one tensor after another.
    pub(crate) fn filled(&self, values: Tensor<1>) -> M {
        let template = self.template.lock().unwrap_or_else(PoisonError::into_inner).clone();
        template.map(&mut Fill { values, taken: 0 })
    }
}
