//! A model's forward and backward passes, for PyTorch's autograd. Tensors are in the library's layout.

use std::sync::{Arc, Mutex};

use numpy::{PyArrayDyn, PyUntypedArrayMethods};
use proxfold::burn::tensor::{Device, Tensor, TensorData};
use proxfold::{Error, Inputs, Result, Unrolled};
use pyo3::prelude::*;

use crate::arrays::{entries, shaped};
use crate::call::{Call, WORKBENCH, lock};
use crate::model::Model;

type Floats<'py> = Bound<'py, PyArrayDyn<f32>>;

/// A tensor on its way to or from a worker.
struct Block(Vec<usize>, Vec<f32>);

impl Block {
    fn read(array: &Floats<'_>) -> PyResult<Self> {
        Ok(Self(array.shape().to_vec(), entries(array)?))
    }

    fn of(tensor: Tensor<4>) -> Result<Self> {
        let shape = tensor.dims().to_vec();
        Ok(Self(shape, tensor.try_into_vec_as().map_err(|error| Error::failure(format!("{error:?}")))?))
    }

    fn tensor(self, device: &Device, wanted: bool) -> Tensor<4> {
        let tensor = Tensor::from_data(TensorData::new(self.1, self.0), device);
        if wanted { tensor.require_grad() } else { tensor }
    }

    fn numpy(self, py: Python<'_>) -> PyResult<Bound<'_, PyAny>> {
        shaped(py, &self.0, self.1)
    }
}

/// The module without gradients, and with them.
#[pyclass(frozen, module = "proxfold._native")]
pub struct Network(Arc<[Unrolled; 2]>);

fn device(recording: bool) -> Device {
    if recording { Device::flex().autodiff() } else { Device::flex() }
}

#[pymethods]
impl Network {
    #[new]
    fn new(call: Call<'_>, model: &Model) -> PyResult<Self> {
        model.run(&call, |model| {
            let module = |recording| WORKBENCH.module(model, &device(recording));
            Ok(Self(Arc::new([module(false)?, module(true)?])))
        })
    }

    fn parameters<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyAny>> {
        let values = self.0[0].flat_parameters();
        shaped(py, &[values.len()], values)
    }

    /// `wanted` says whether Y and S need gradients. Without it nothing is recorded.
    fn forward<'py>(
        &self,
        call: Call<'py>,
        parameters: Floats<'_>,
        measurements: Floats<'_>,
        sensing: Option<Floats<'_>>,
        noise_var: Option<Floats<'_>>,
        wanted: Option<[bool; 2]>,
    ) -> PyResult<(Bound<'py, PyAny>, Tape)> {
        let (modules, parameters, y) = (self.0.clone(), entries(&parameters)?, Block::read(&measurements)?);
        let [s, noise_var] = [sensing, noise_var].map(|array| array.as_ref().map(Block::read).transpose());
        let (s, noise_var, recording) = (s?, noise_var?, wanted.is_some());
        let (signal, tape) = call.run(move || {
            let module = modules[usize::from(recording)].with_flat_parameters(&parameters)?;
            let (device, [by_y, by_s]) = (device(recording), wanted.unwrap_or_default());
            let (y, s) = (y.tensor(&device, by_y), s.map(|s| s.tensor(&device, by_s)));
            let inputs = s.clone().into_iter().fold(Inputs::new(y.clone()), Inputs::with_sensing);
            let noise_var = noise_var.map(|variance| variance.tensor(&device, false));
            let signal =
                module.estimate(noise_var.into_iter().fold(inputs, Inputs::with_noise_var))?.signal();
            let leaves = [by_y.then_some(y), s.filter(|_| by_s)];
            let graph = recording.then(|| Graph { module, leaves, signal: signal.clone() });
            Ok((Block::of(signal)?, Tape(Mutex::new(graph))))
        })?;
        Ok((signal.numpy(call.py())?, tape))
    }

    fn to_model(
        &self,
        call: Call<'_>,
        parameters: Floats<'_>,
        sensing: Option<Floats<'_>>,
    ) -> PyResult<Model> {
        let (modules, parameters) = (self.0.clone(), entries(&parameters)?);
        let sensing = sensing.as_ref().map(Block::read).transpose()?;
        call.run(move || {
            let sensing = sensing.map(|s| s.tensor(&Device::flex(), false));
            modules[0].with_flat_parameters(&parameters)?.to_model(sensing).map(Model::from)
        })
    }
}

struct Graph {
    module: Unrolled,
    leaves: [Option<Tensor<4>>; 2],
    signal: Tensor<4>,
}

/// What a forward pass recorded. It serves one backward pass.
#[pyclass(frozen, module = "proxfold._native")]
pub struct Tape(Mutex<Option<Graph>>);

#[pymethods]
impl Tape {
    /// The gradients of the parameters, Y and S from that of X̂, or `None` if the tape is used up.
    fn backward<'py>(
        &self,
        call: Call<'py>,
        gradient: Floats<'_>,
    ) -> PyResult<Option<Vec<Option<Bound<'py, PyAny>>>>> {
        let Some(Graph { module, leaves, signal }) = lock(&self.0).take() else { return Ok(None) };
        let gradient = Block::read(&gradient)?;
        let blocks = call.run(move || {
            let gradients = (signal * gradient.tensor(&device(true), false)).sum().backward();
            let flat = module.flat_gradients(&gradients);
            let [y, s] = leaves.map(|leaf| leaf?.grad(&gradients).map(Block::of)).map(Option::transpose);
            Ok([Some(Block(vec![flat.len()], flat)), y?, s?])
        })?;
        let arrays = blocks.into_iter().map(|block| block.map(|block| block.numpy(call.py())).transpose());
        arrays.collect::<PyResult<_>>().map(Some)
    }
}

impl Drop for Tape {
    fn drop(&mut self) {
        if lock(&self.0).take().is_some() {
            // Burn frees a graph that was never used only in the course of some backward pass.
            drop(Tensor::<1>::ones([1], &device(true)).require_grad().sum().backward());
        }
    }
}
