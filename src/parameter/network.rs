//! The Burn module that holds a method's parameters, one set per layer.

use burn::module::{Module, Param};
use burn::tensor::{Device, Tensor};

use super::{Domain, Parameter};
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
}

impl Network {
    pub fn from_parts(table: Tensor<2>, matrices: Vec<Tensor<3>>) -> Self {
        let id = burn::module::ParamId::new;
        Self {
            table: Param::initialized(id(), table),
            matrices: matrices.into_iter().map(|m| Param::initialized(id(), m)).collect(),
        }
    }

    /// `layers` equal layers with the given raw scalars and matrices.
    pub fn uniform(raw: &[f64], matrices: &[&Matrix], layers: usize, device: &Device) -> Self {
        let width = raw.len().max(1);
        let row = (0..width).map(|i| raw.get(i).map_or(0.0, |&v| v as f32));
        let table = tensor(row.cycle().take(layers * width).collect(), [layers, width], device);
        let planes: Vec<_> = matrices.iter().map(|m| planes(m, device)).collect();
        Self::from_parts(table, planes.iter().cycle().take(layers * planes.len()).cloned().collect())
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
        Self::from_parts(tensor(values, [layers, width], &device), matrices)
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
        fn leaf<const D: usize>(param: &Param<Tensor<D>>) -> Param<Tensor<D>> {
            Param::initialized(param.id, param.val().without_autodiff().autodiff().require_grad())
        }
        Self { table: leaf(&self.table), matrices: self.matrices.iter().map(leaf).collect() }
    }

    /// A copy under the same parameter ids that records no graph.
    pub fn untracked(&self) -> Self {
        fn plain<const D: usize>(param: &Param<Tensor<D>>) -> Param<Tensor<D>> {
            Param::initialized(param.id, param.val().without_autodiff())
        }
        Self { table: plain(&self.table), matrices: self.matrices.iter().map(plain).collect() }
    }

    /// A copy on `device` that records no graph.
    pub fn constant(&self, device: &Device) -> Self {
        fn plain<const D: usize>(param: &Param<Tensor<D>>, device: &Device) -> Tensor<D> {
            let value = param.val().without_autodiff();
            if value.device() == *device { value } else { Tensor::from_data(value.into_data(), device) }
        }
        let matrices = self.matrices.iter().map(|m| plain(m, device)).collect();
        Self::from_parts(plain(&self.table, device), matrices)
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
