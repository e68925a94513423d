//! A model as a Burn module.

use std::sync::Arc;

use burn::module::Module;
use burn::tensor::{Device, Tensor};
use serde_json::json;

use super::Workbench;
use crate::error::ensure;
use crate::method::Solver;
use crate::model::Model;
use crate::parameter::Network;
use crate::problem::{Dimensions, Estimate, Operator, Problem, System};
use crate::scenario::IN_MEMORY;
use crate::tensor::{Matrix, host, tensor};
use crate::{Array, Error, Result};

/// Any unrolled method as a Burn module. It can be a field of a larger one, and be trained by any optimiser.
///
/// Its tensors are in the units of the model's data, and gradients reach its parameters, Y and S.
///
/// ```
/// use proxfold::burn::tensor::Device;
/// use proxfold::{Model, Workbench};
///
/// let (workbench, device) = (Workbench::new(), Device::flex().autodiff());
/// let model = Model::load("models/alpgm-mm.safetensors")?;
/// let network = workbench.module(&model, &device)?;
/// let y = workbench.generate(&model.config(), 2)?[1].1.to_signal(&device)?.require_grad();
/// let gradients = network.forward(y.clone())?.square().sum().backward();
/// assert_eq!(y.grad(&gradients).unwrap().dims(), [2, 6, 2, 125]);
/// # Ok::<(), proxfold::Error>(())
/// ```
#[derive(Module, Debug)]
pub struct Unrolled {
    network: Network,
    #[module(skip)]
    fixed: Arc<Fixed>,
}

/// What training leaves alone.
struct Fixed {
    model: Model,
    system: Arc<System>,
    solver: Solver,
    device: Device,
}

impl std::fmt::Debug for Fixed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} for {}", self.model.method(), self.system.dimensions)
    }
}

/// What an [`Unrolled`] module is given.
#[derive(Debug, Clone)]
pub struct Inputs {
    measurements: Tensor<4>,
    sensing: Option<Tensor<4>>,
    noise_var: Option<Tensor<4>>,
}

impl Inputs {
    /// Y, `[T, M, P, L]`.
    pub fn new(measurements: Tensor<4>) -> Self {
        Self { measurements, sensing: None, noise_var: None }
    }

    /// An S in place of the model's: `[K, P, L, N]`, with K = 1 or, for a model whose S varies, T or T·M.
    /// All that the method derives from S follows it, gradients included.
    #[must_use]
    pub fn with_sensing(self, sensing: Tensor<4>) -> Self {
        Self { sensing: Some(sensing), ..self }
    }

    /// The variance of one entry of the noise, `[1 or T, 1, 1, 1]`, for the methods that use it. No gradient
    /// flows through the estimate that some make without it.
    #[must_use]
    pub fn with_noise_var(self, noise_var: Tensor<4>) -> Self {
        Self { noise_var: Some(noise_var), ..self }
    }
}

impl Workbench {
    /// A model as a Burn module on `device`, which must be this workbench's, with or without autodiff.
    pub fn module(&self, model: &Model, device: &Device) -> Result<Unrolled> {
        ensure!(
            device.clone().without_autodiff() == *self.runtime.device(),
            "the module's device is not the workbench's; choose that with `with_runtime`"
        );
        let solver = self.solver_of(model)?;
        ensure!(
            solver.method().is_trainable() || solver.iteration::<crate::ProximalGradient>().is_some(),
            "{} has no unrolled form, so no gradient flows through it",
            model.method()
        );
        let network = solver.network.trainable(device);
        let (system, device) = (Arc::new(model.system.clone()), self.runtime.device().clone());
        Ok(Unrolled { network, fixed: Arc::new(Fixed { model: model.clone(), system, solver, device }) })
    }
}

impl Unrolled {
    /// X̂, `[T, M, P, N]`, from Y, `[T, M, P, L]`.
    pub fn forward(&self, measurements: Tensor<4>) -> Result<Tensor<4>> {
        Ok(self.estimate(Inputs::new(measurements))?.signal)
    }

    /// X̂, with whatever else the method tells.
    pub fn estimate(&self, Inputs { measurements, sensing, noise_var }: Inputs) -> Result<Estimate> {
        let Fixed { system, solver, device, .. } = &*self.fixed;
        let (samples, scale) = (measurements.dims()[0], system.units.scale);
        ensure!(
            samples > 0 && measurements.dims() == system.dimensions.measurements(samples),
            "Y has shape {:?}, and the model, with {}, takes [T, M, P, L]",
            measurements.dims(),
            system.dimensions
        );
        let given = noise_var.as_ref().map_or([1; 4], Tensor::dims);
        ensure!(
            [[1; 4], [samples, 1, 1, 1]].contains(&given),
            "the noise variance has shape {given:?}, not [1 or T, 1, 1, 1]"
        );
        let (system, operator, norms) = match sensing {
            Some(planes) => self.sensed(planes, samples)?,
            None => {
                let shared = system
                    .shared_operator()
                    .filter(|_| system.operator.as_ref().is_none_or(|s| !s.is_absent()));
                let operator = shared.ok_or_else(|| {
                    Error::input("the model holds no S; pass one with `Inputs::with_sensing`")
                })?;
                (system.clone(), operator, self.stored_norms())
            }
        };
        let scaled = |values: Tensor<4>, factor: f64| if factor == 1.0 { values } else { values * factor };
        let problem = Problem {
            system,
            operator,
            measurements: scaled(measurements, scale.recip()),
            noise_var: noise_var.map(|given| {
                scaled(given.without_autodiff(), scale.powi(-2)) + Tensor::zeros([samples, 1, 1, 1], device)
            }),
        };
        let found = solver.estimate(&problem, &self.network, 0)?;
        Ok(Estimate {
            signal: scaled(norms.into_iter().fold(found.signal, |signal, norms| signal / norms), scale),
            noise_var: found.noise_var.map(|variance| scaled(variance, scale * scale)),
            misfit: None,
            ..found
        })
    }

    fn stored_norms(&self) -> Option<Tensor<4>> {
        let norms: Vec<f32> = self.fixed.system.units.column_norms.iter().map(|&norm| norm as f32).collect();
        let dims = [1, 1, 1, norms.len()];
        (!norms.is_empty()).then(|| tensor(norms, dims, &self.fixed.device))
    }

    /// The system and the operator of a given S, and the norms that its columns are divided by.
    fn sensed(
        &self,
        planes: Tensor<4>,
        samples: usize,
    ) -> Result<(Arc<System>, Operator, Option<Tensor<4>>)> {
        let (own, [count, parts, rows, columns]) = (&*self.fixed.system, planes.dims());
        let Dimensions { pilot_length, devices, .. } = own.dimensions;
        let shares = own.shared_operator().is_some();
        ensure!(
            (rows, columns) == (pilot_length, devices)
                && (1..=own.dimensions.parts).contains(&parts)
                && (count == 1 || !shares && [samples, samples * own.dimensions.columns].contains(&count)),
            "S has shape {:?}, and the model, with {}, takes [{}, P, L, N]",
            planes.dims(),
            own.dimensions,
            if shares { "1" } else { "1, T or T·M" }
        );
        let norms = if shares && own.alphabet.is_none() {
            Some(planes.clone().square().sum_dims(&[1, 2]).clamp_min(1e-30).sqrt())
        } else {
            self.stored_norms()
        };
        let planes = norms.iter().fold(planes, |planes, norms| planes / norms.clone());
        let values = Array::from_signal(planes.clone().permute([0, 3, 1, 2]))?;
        values.check_finite("S")?;
        let mut matrices: Vec<Matrix> =
            (0..count).map(|at| Matrix::from_array(&values, at, |_| 1.0)).collect();
        let matrix = if count == 1 { matrices.pop().map(Arc::new) } else { None };
        let matrices_per_sample = matrices.len() / samples;
        let system =
            System { matrix, matrices_per_sample, operator: None, antenna_array: false, ..own.clone() };
        let value =
            system.shared_operator().unwrap_or_else(|| Operator::varying(matrices, matrices_per_sample));
        Ok((Arc::new(system), value.tracking(planes)?, norms))
    }

    /// The model with the module's present parameters, to solve with, save or export. If the module was
    /// trained with an S of its own, `[1, P, L, N]`, pass that too.
    pub fn to_model(&self, sensing: Option<Tensor<4>>) -> Result<Model> {
        let network = self.network.constant(&Device::flex());
        ensure!(network.is_finite(), "the module's parameters are not finite; train it at a lower rate");
        let mut model = Model { network, ..self.fixed.model.clone() };
        // No config reproduces it any more.
        model.settings["train"] = json!("by the user's own optimiser");
        if let Some(planes) = sensing {
            ensure!(planes.dims()[0] == 1, "a model holds one S for all samples, [1, P, L, N]");
            let (system, _, norms) = self.sensed(planes.without_autodiff(), 1)?;
            model.system = System::clone(&system);
            model.system.units.column_norms = norms.into_iter().flat_map(host).map(f64::from).collect();
            model.settings["scenario"] = json!({ "kind": IN_MEMORY });
            model.derived.clear();
        }
        Ok(model)
    }
}
