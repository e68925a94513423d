//! A network's values as an iteration reads them.

use std::ops::Range;
use std::sync::OnceLock;

use burn::module::{Module, Param};
use burn::tensor::Tensor;

use super::{Domain, LearnedBlock, LearnedMatrix, LearnedModule, Network, Parameter, Sharing};
use crate::kernel::table::table;
use crate::tensor::{host, real_form};

/// The values of every parameter in every layer, mapped into their domains.
#[derive(Debug, Clone)]
pub struct Schedule {
    /// The raw scalars, `[layers, parameters]`.
    raw: Tensor<2>,
    /// `[layers, 1, 1, 1]` for each parameter, once it has been read.
    columns: Vec<(&'static str, Domain, OnceLock<Tensor<4>>)>,
    /// Real forms of the learned matrices, layer after layer.
    matrices: Vec<Tensor<2>>,
    per_layer: Vec<Tensor<2>>,
    shared: Vec<Tensor<1>>,
    layers: usize,
    frozen: usize,
}

/// A column of [`Schedule::table`].
#[derive(Clone, Copy)]
pub(crate) enum Column<'a> {
    Of(&'a Parameter),
    AtMost(&'a Parameter, f32),
    Constant(f32),
}

impl Schedule {
    /// The first `frozen` layers receive no gradient.
    pub(crate) fn new(network: &Network, parameters: &[Parameter], frozen: usize) -> Self {
        let layers = network.layers();
        let columns = parameters.iter().map(|parameter| (parameter.name, parameter.domain, OnceLock::new()));
        let first_live = frozen * network.matrices_per_layer();
        let matrices = network.matrices.iter().enumerate().map(|(at, planes)| {
            real_form::of_planes(if at < first_live { constant(planes.val()) } else { planes.val() })
        });
        Self {
            raw: network.table.val(),
            columns: columns.collect(),
            matrices: matrices.collect(),
            per_layer: network.per_layer.iter().map(Param::val).collect(),
            shared: network.shared.iter().map(Param::val).collect(),
            layers,
            frozen,
        }
    }

    pub(crate) fn layers(&self) -> usize {
        self.layers
    }

    pub(crate) fn frozen(&self) -> usize {
        self.frozen
    }

    fn position(&self, parameter: &Parameter) -> usize {
        let Some(position) = self.columns.iter().position(|(known, ..)| *known == parameter.name) else {
            panic!("the parameter `{}` is read but missing from `parameters()`", parameter.name);
        };
        position
    }

    fn column(&self, parameter: &Parameter) -> &Tensor<4> {
        let (position, layers, frozen) = (self.position(parameter), self.layers, self.frozen);
        let (_, domain, values) = &self.columns[position];
        values.get_or_init(|| {
            let mut raw = self.raw.clone().narrow(1, position, 1);
            if frozen > 0 {
                let live = raw.clone().narrow(0, frozen, layers - frozen);
                raw = Tensor::cat(vec![constant(raw).narrow(0, 0, frozen), live], 0);
            }
            domain.values(raw.reshape([layers, 1, 1, 1]))
        })
    }

    /// A row of these columns for each layer, for a fused op.
    pub(crate) fn table(&self, columns: &[Column]) -> Tensor<2> {
        let width = self.raw.dims()[1];
        table(self.raw.clone(), [self.layers, columns.len()], |raw, [layer, column]| {
            let (parameter, most) = match columns[column] {
                Column::Constant(value) => return (value, None),
                Column::Of(parameter) => (parameter, f32::INFINITY),
                Column::AtMost(parameter, most) => (parameter, most),
            };
            let position = self.position(parameter);
            let (at, domain) = (layer * width + position, self.columns[position].1);
            let value = domain.value(raw[at].into());
            match value as f32 > most {
                true => (most, None),
                false => (value as f32, (layer >= self.frozen).then(|| (at, domain.slope(value) as f32))),
            }
        })
    }

    /// A parameter's value in every layer, unless a gradient is to flow to it.
    pub(crate) fn constants(&self, parameter: &Parameter) -> Option<Vec<f32>> {
        Some(self.all().get(parameter)).filter(|values| !values.is_autodiff()).map(host)
    }

    pub(crate) fn layer(&self, index: usize) -> Layer<'_> {
        Layer { schedule: self, range: index..index + 1, replaced: None }
    }

    /// Every layer at once: [`Layer::get`] then gives `[layers, 1, 1, 1]`.
    pub(crate) fn all(&self) -> Layer<'_> {
        Layer { schedule: self, range: 0..self.layers, replaced: None }
    }
}

fn constant<const D: usize>(tensor: Tensor<D>) -> Tensor<D> {
    tensor.without_autodiff()
}

/// The parameters of one layer, or of one iteration of a classical solver.
#[derive(Debug, Clone)]
pub struct Layer<'a> {
    schedule: &'a Schedule,
    range: Range<usize>,
    replaced: Option<(&'static str, Tensor<4>)>,
}

impl Layer<'_> {
    /// The parameter's value as a `[1, 1, 1, 1]` tensor, which broadcasts over signals and carries
    /// the gradient in training.
    ///
    /// # Panics
    /// If the iteration or penalty did not declare the parameter.
    pub fn get(&self, parameter: &Parameter) -> Tensor<4> {
        if let Some((_, value)) = self.replaced.iter().find(|(known, _)| *known == parameter.name) {
            return value.clone();
        }
        let column = self.schedule.column(parameter);
        if self.range.len() == self.schedule.layers {
            return column.clone();
        }
        let value = column.clone().narrow(0, self.range.start, self.range.len());
        if self.range.end <= self.schedule.frozen { constant(value) } else { value }
    }

    /// The parameter's value as a plain number, through which no gradient flows.
    pub fn value(&self, parameter: &Parameter) -> f32 {
        host(self.get(parameter))[0]
    }

    /// The layer's position, from 0.
    pub fn index(&self) -> usize {
        self.range.start
    }

    pub(crate) fn indices(&self) -> Range<usize> {
        self.range.clone()
    }

    /// The layer with one parameter supplied by the iteration itself, possibly per sample.
    pub(crate) fn with(&self, parameter: &Parameter, value: Tensor<4>) -> Self {
        Self { replaced: Some((parameter.name, value)), ..self.clone() }
    }

    /// Multiplies each sample by this layer's value of a learned matrix: `[T, M, P, columns]` to `[T, M, P, rows]`.
    pub fn multiply(&self, matrix: LearnedMatrix, signal: Tensor<4>) -> Tensor<4> {
        let each = self.schedule.matrices.len() / self.schedule.layers;
        real_form::apply(self.schedule.matrices[self.index() * each + matrix.0].clone(), signal)
    }

    /// A learned module with this layer's values, which carry the gradient in training.
    pub fn module<M: Module>(&self, module: &LearnedModule<M>) -> M {
        module.filled(self.block(module.block))
    }

    pub(crate) fn block(&self, LearnedBlock { slot, sharing }: LearnedBlock) -> Tensor<1> {
        if sharing == Sharing::AllLayers {
            return self.schedule.shared[slot].clone();
        }
        let row = self.schedule.per_layer[slot].clone().narrow(0, self.index(), 1).squeeze_dim(0);
        if self.index() < self.schedule.frozen { constant(row) } else { row }
    }
}
