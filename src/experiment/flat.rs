//! The parameters of a module as plain numbers, for the optimiser of another framework.

use burn::module::{Module, ModuleMapper, ModuleVisitor, Param};
use burn::tensor::{Gradients, Tensor};

use super::{Unrolled, Workbench};
use crate::error::ensure;
use crate::model::Model;
use crate::tensor::{Matrix, host, tensor};
use crate::{Array, Result};

/// Collects the values of all tensors or, given gradients, those.
struct Reader<'a>(Vec<f32>, Option<&'a Gradients>);

impl ModuleVisitor for Reader<'_> {
    fn visit_float<const D: usize>(&mut self, param: &Param<Tensor<D>>) {
        let value = param.val();
        match self.1.map_or(Some(value.clone()), |gradients| value.grad(gradients)) {
            Some(found) => self.0.extend(host(found)),
            None => self.0.resize(self.0.len() + value.dims().iter().product::<usize>(), 0.0),
        }
    }
}

/// Hands out its values to one tensor after another.
struct Writer<'a>(&'a [f32]);

impl ModuleMapper for Writer<'_> {
    fn map_float<const D: usize>(&mut self, param: Param<Tensor<D>>) -> Param<Tensor<D>> {
        let old = param.val();
        let (own, rest) = self.0.split_at(old.dims().iter().product());
        self.0 = rest;
        let new = tensor(own.to_vec(), old.dims(), &old.device());
        Param::initialized(param.id, if old.is_require_grad() { new.require_grad() } else { new })
    }
}

impl Unrolled {
    /// Every parameter in one list, in the free form that training moves. The scalars come first, layer
    /// after layer in the order of [`Workbench::scalars`], and any learned matrices and modules follow.
    ///
    /// ```
    /// use proxfold::burn::tensor::Device;
    /// use proxfold::{Model, Workbench};
    ///
    /// let (workbench, device) = (Workbench::new(), Device::flex().autodiff());
    /// let model = Model::load("models/alpgm-mm.safetensors")?;
    /// let network = workbench.module(&model, &device)?;
    /// let y = workbench.generate(&model.config(), 2)?[1].1.to_signal(&device)?;
    /// let slopes = network.flat_gradients(&network.forward(y)?.square().sum().backward());
    /// let moved: Vec<f32> = network.flat_parameters().iter().zip(slopes).map(|(p, g)| p - 1e-4 * g).collect();
    /// assert_eq!(network.with_flat_parameters(&moved)?.flat_parameters(), moved);
    /// # Ok::<(), proxfold::Error>(())
    /// ```
    pub fn flat_parameters(&self) -> Vec<f32> {
        self.read(None)
    }

    /// The gradient of each of the [`flat_parameters`](Self::flat_parameters).
    pub fn flat_gradients(&self, gradients: &Gradients) -> Vec<f32> {
        self.read(Some(gradients))
    }

    fn read(&self, gradients: Option<&Gradients>) -> Vec<f32> {
        let mut reader = Reader(Vec::new(), gradients);
        self.visit(&mut reader);
        reader.0
    }

    /// The module with other [`flat_parameters`](Self::flat_parameters).
    pub fn with_flat_parameters(&self, values: &[f32]) -> Result<Self> {
        let count = self.num_params();
        ensure!(values.len() == count, "the module has {count} parameters, not {}", values.len());
        ensure!(
            values.iter().all(|value| value.is_finite()),
            "the module's parameters are not finite; train it at a lower rate"
        );
        Ok(self.clone().map(&mut Writer(values)))
    }
}

impl Workbench {
    /// The name of each of a model's scalars, with its value in every layer.
    pub fn scalars(&self, model: &Model) -> Result<Vec<(String, Vec<f64>)>> {
        Ok(self.solver_of(model)?.values(model.system.units.scale))
    }
}

impl Model {
    /// S in the user's units, `[L, N]`, if all samples share a matrix.
    pub fn matrix(&self) -> Option<Array> {
        let (matrix, units) = (self.system.matrix.as_ref()?, &self.system.units);
        Matrix::stack(&[matrix], &[], |column| units.column_norm(column)).ok()
    }
}
