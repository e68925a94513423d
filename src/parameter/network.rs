//! The Burn module that holds a method's parameters, one set per layer.

use burn::module::{Module, ModuleMapper, Param, ParamId};
use burn::tensor::{Device, Tensor};

use super::{Block, Domain, Learned, Parameter};
use crate::tensor::{Matrix, host, tensor};

/// The parameters of every layer.
///
/// The scalars share one tensor so that an optimiser step costs the same few ops at any depth.
#[derive(Module, Debug)]
pub(crate) struct Network {
    /// Raw scalars, `[layers, max(parameters, 1)]`.
    pub table: Param<Tensor<2>>,
    /// Learned matrices as planes `[parts, rows, columns]`, layer after layer.
    pub matrices: Vec<Param<Tensor<3>>>,
    /// The numbers of each module that differs by layer, `[layers, count]`, and of each that does not.
    pub per_layer: Vec<Param<Tensor<2>>>,
    pub shared: Vec<Param<Tensor<1>>>,
}

pub(crate) fn params<const D: usize>(tensors: impl IntoIterator<Item = Tensor<D>>) -> Vec<Param<Tensor<D>>> {
    tensors.into_iter().map(|tensor| Param::initialized(ParamId::new(), tensor)).collect()
}

/// The ways in which all tensors of a network are copied.
enum Duplicate<'a> {
    Tracked,
    Untracked,
    On(&'a Device),
    Trainable(&'a Device),
}

impl ModuleMapper for Duplicate<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let value = param.val().without_autodiff();
        match *self {
            Self::Tracked => Param::initialized(param.id, value.autodiff().require_grad()),
            Self::Untracked => Param::initialized(param.id, value),
            Self::On(device) if value.device() == *device => Param::initialized(ParamId::new(), value),
            Self::On(device) => {
                Param::initialized(ParamId::new(), Tensor::from_data(value.into_data(), device))
            }
            Self::Trainable(device) => Param::from_data(value.into_data(), device),
        }
    }
}

impl Network {
    pub fn from_parts(table: Tensor<2>, matrices: Vec<Tensor<3>>) -> Self {
        let table = Param::initialized(ParamId::new(), table);
        Self { table, matrices: params(matrices), per_layer: Vec::new(), shared: Vec::new() }
    }

    /// `layers` equal layers with the given raw scalars, and the initial values of all else.
    pub fn uniform(raw: &[f64], learned: &Learned, layers: usize, device: &Device) -> Self {
        let width = raw.len().max(1);
        let row = (0..width).map(|i| raw.get(i).map_or(0.0, |&v| v as f32));
        let table = tensor(row.cycle().take(layers * width).collect(), [layers, width], device);
        let planes: Vec<_> = learned.matrices.iter().map(|(_, m)| planes(m, device)).collect();
        let rows =
            |block: &Block| tensor(block.initial.repeat(layers), [layers, block.initial.len()], device);
        let once = |block: &Block| tensor(block.initial.clone(), [block.initial.len()], device);
        Self {
            per_layer: params(learned.per_layer.iter().map(rows)),
            shared: params(learned.shared.iter().map(once)),
            ..Self::from_parts(table, planes.iter().cycle().take(layers * planes.len()).cloned().collect())
        }
    }

    /// The network with other scalars.
    pub fn with_table(&self, table: Tensor<2>) -> Self {
        Self { table: Param::initialized(ParamId::new(), table), ..self.clone() }
    }

    pub fn is_finite(&self) -> bool {
        fn finite<const D: usize>(tensors: &[Param<Tensor<D>>]) -> bool {
            tensors.iter().all(|tensor| host(tensor.val()).iter().all(|value| value.is_finite()))
        }
        finite(std::slice::from_ref(&self.table))
            && finite(&self.matrices)
            && finite(&self.per_layer)
            && finite(&self.shared)
    }

    /// Whether it holds exactly what a method has declared.
    pub fn holds(&self, learned: &Learned) -> bool {
        let (layers, count) = (self.layers(), |block: &Block| block.initial.len());
        let planes =
            learned.matrices.iter().map(|(_, m)| [1 + usize::from(m.is_complex()), m.rows(), m.columns()]);
        self.matrices.iter().map(|m| m.val().dims()).eq(planes.cycle().take(learned.matrices.len() * layers))
            && self
                .per_layer
                .iter()
                .map(|m| m.val().dims())
                .eq(learned.per_layer.iter().map(|b| [layers, count(b)]))
            && self.shared.iter().map(|m| m.val().dims()[0]).eq(learned.shared.iter().map(count))
    }

    pub fn layers(&self) -> usize {
        self.table.val().dims()[0]
    }

    pub fn matrices_per_layer(&self) -> usize {
        self.matrices.len() / self.layers()
    }

    /// One parameter's raw value in each layer.
    pub fn raw_column(&self, index: usize) -> Vec<f32> {
        host(self.table.val().narrow(1, index, 1))
    }

    /// One learned matrix in each layer.
    pub fn learned(&self, slot: usize) -> Vec<Matrix> {
        let matrix = |planes: &Param<Tensor<3>>| {
            let ([parts, rows, columns], values) = (planes.val().dims(), host(planes.val()));
            let entry = |part: usize, i: usize, j: usize| f64::from(values[(part * rows + i) * columns + j]);
            Matrix::from_fn(rows, columns, parts == 2, |i, j| {
                num_complex::Complex64::new(entry(0, i, j), entry(parts - 1, i, j))
            })
        };
        self.matrices.iter().skip(slot).step_by(self.matrices_per_layer().max(1)).map(matrix).collect()
    }

    /// The first layers alone.
    pub fn first(&self, layers: usize) -> Self {
        let head = |rows: &Param<Tensor<2>>| rows.val().narrow(0, 0, layers);
        Self {
            matrices: self.matrices[..layers * self.matrices_per_layer()].to_vec(),
            per_layer: params(self.per_layer.iter().map(head)),
            ..self.with_table(head(&self.table))
        }
    }

    /// The network with layers added up to `layers`, each started from the one before it and
    /// decayed as `parameters` declare.
    pub fn grown(&self, parameters: &[Parameter], layers: usize) -> Self {
        let table = self.table.val();
        let ([_, width], device) = (table.dims(), table.device());
        let mut values = host(table);
        for at in values.len()..layers * width {
            let decay = match parameters.get(at % width) {
                Some(p) if p.domain == Domain::Positive => p.decay.ln() as f32,
                _ => 0.0,
            };
            values.push(values[at - width] + decay);
        }
        let mut matrices: Vec<_> = self.matrices.iter().map(Param::val).collect();
        let each = self.matrices_per_layer();
        for at in matrices.len()..layers * each {
            matrices.push(matrices[at - each].clone());
        }
        let lengthened = |rows: &Param<Tensor<2>>| {
            let (mut values, [_, count]) = (host(rows.val()), rows.val().dims());
            while values.len() < layers * count {
                values.extend_from_within(values.len() - count..);
            }
            tensor(values, [layers, count], &device)
        };
        Self {
            per_layer: params(self.per_layer.iter().map(lengthened)),
            shared: self.shared.clone(),
            ..Self::from_parts(tensor(values, [layers, width], &device), matrices)
        }
    }

    /// Lowers each scalar that has passed its parameter's ceiling.
    pub fn keep_below_ceilings(&mut self, parameters: &[Parameter]) {
        if parameters.iter().any(|p| p.ceiling.is_finite()) {
            let raw = |p: &Parameter| {
                if p.ceiling.is_finite() { p.domain.raw(p.ceiling.max(p.initial)) as f32 } else { f32::MAX }
            };
            let table = self.table.val();
            let (dims, device) = (table.dims(), table.device());
            let values = host(table)
                .into_iter()
                .zip(parameters.iter().map(raw).cycle())
                .map(|(value, most)| value.min(most));
            self.table = Param::initialized(self.table.id, tensor(values.collect(), dims, &device));
        }
    }

    /// A copy under the same parameter ids whose tensors are fresh leaves of an autodiff graph.
    pub fn tracked(&self) -> Self {
        self.clone().map(&mut Duplicate::Tracked)
    }

    /// A copy under the same parameter ids that records no graph.
    pub fn untracked(&self) -> Self {
        self.clone().map(&mut Duplicate::Untracked)
    }

    /// A copy on `device` that records no graph.
    pub fn constant(&self, device: &Device) -> Self {
        self.clone().map(&mut Duplicate::On(device))
    }

    /// A copy on `device` whose parameters are trainable, as those of a new Burn module are.
    pub fn trainable(&self, device: &Device) -> Self {
        self.clone().map(&mut Duplicate::Trainable(device))
    }
}

fn planes(matrix: &Matrix, device: &Device) -> Tensor<3> {
    let (parts, rows, columns) = (1 + usize::from(matrix.is_complex()), matrix.rows(), matrix.columns());
    let values = (0..parts * rows * columns).map(|i| {
        let value = matrix.column(i % columns)[i / columns % rows];
        if i < rows * columns { value.re } else { value.im }
    });
    tensor(values.collect(), [parts, rows, columns], device)
}
