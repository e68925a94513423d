//! What a method's constructor may look at.

use std::cell::Cell;
use std::sync::Arc;

use burn::module::Module;
use burn::tensor::Device;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::Fit;
use crate::error::ensure;
use crate::parameter::{Learned, LearnedMatrix, LearnedModule, Sharing, initialised};
use crate::problem::{Alphabet, Covariances, Dimensions, System};
use crate::tensor::{Matrix, Runtime};
use crate::{Array, Error, Result, settings};

/// The sizes of the problem and the keys of the method's `[method.NAME]` table.
pub struct Setup<'a> {
    pub(crate) system: &'a System,
    pub(crate) runtime: &'a Runtime,
    /// How the parameters will be found.
    pub(crate) fit: Fit,
    pub(crate) layers: usize,
    /// Whether that number is the user's own, and not the method's default.
    pub(super) depth_is_given: bool,
    pub(super) given: Map<String, Value>,
    /// Every key that was asked for, with the value that it took.
    pub(super) resolved: Map<String, Value>,
    pub(super) history: &'a History,
    /// The keys whose values fitting is to choose.
    pub(super) open: Vec<Open>,
    /// The keys that are newer than the history, with the values that it implies.
    pub(super) implied: Map<String, Value>,
    pub(crate) learned: Learned,
    /// Decides the initial values of modules.
    pub(super) seed: u64,
    /// Set when the method asks for a matrix that is not formed.
    pub(super) lacks_matrix: &'a Cell<bool>,
}

/// What is known of a solver from an earlier fit.
#[derive(Debug, Clone, Default)]
pub(crate) struct History {
    /// The options that it was fitted under, which hold every key that existed then.
    pub options: Option<Map<String, Value>>,
    /// The values that were chosen for keys set to `auto`.
    pub chosen: Vec<(String, f64)>,
}

/// A key that changes how a solver is built, so that each value costs a fit of its own.
#[derive(Debug, Clone)]
pub(crate) struct Open {
    pub key: &'static str,
    /// At least 0, and a decade apart. The first stands in until one is chosen.
    pub candidates: Vec<f64>,
}

impl<'a> Setup<'a> {
    /// L, N, M and P.
    pub fn dimensions(&self) -> Dimensions {
        self.system.dimensions
    }

    /// The value of a key of the method's table, or `default`. A key that no one asks for is
    /// reported to the user as unknown.
    pub fn option<T: Serialize + DeserializeOwned>(&mut self, key: &str, default: T) -> Result<T> {
        let value = match self.given.get(key) {
            Some(value) => settings::parse(value, key)?,
            None => default,
        };
        self.resolved.insert(key.to_owned(), settings::tree(&value));
        Ok(value)
    }

    /// [`option`](Self::option) for a key that is newer than some stored models. Those lack it, and
    /// run as `before`.
    pub(crate) fn newer_option<T: Serialize + DeserializeOwned>(
        &mut self,
        key: &str,
        default: T,
        before: T,
    ) -> Result<T> {
        let older = self.history.options.as_ref().is_some_and(|options| !options.contains_key(key));
        if older {
            self.implied.insert(key.to_owned(), settings::tree(&before));
        }
        self.option(key, if older { before } else { default })
    }

    /// A number of 0 or more. By default the key is `auto`, and fitting chooses among `candidates`.
    pub(crate) fn choice(
        &mut self,
        key: &'static str,
        before: f64,
        candidates: impl FnOnce(&Self) -> Result<Vec<f64>>,
    ) -> Result<f64> {
        let value = self.newer_option(key, Value::from("auto"), Value::from(before))?;
        if value != "auto" {
            let refusal =
                || Error::input(format!("{key} is {value}; it must be \"auto\" or a number, 0 or more"));
            let number = value.as_f64().filter(|&number| number >= 0.0).ok_or_else(refusal)?;
            self.resolved.insert(key.to_owned(), number.into());
            return Ok(number);
        }
        if let Some((_, chosen)) = self.history.chosen.iter().find(|(known, _)| known == key) {
            return Ok(*chosen);
        }
        let candidates = candidates(self)?;
        let first = candidates.first().copied().unwrap_or(before);
        self.open.push(Open { key, candidates });
        Ok(first)
    }

    /// Gives each layer a learned matrix, which starts as `initial`, `[rows, columns]`. It is trained,
    /// stored and exported under this name.
    pub fn learn_matrix(&mut self, name: &str, initial: &Array) -> Result<LearnedMatrix> {
        ensure!(
            initial.shape().len() == 2
                && !initial.is_empty()
                && initial.is_complex() <= (self.dimensions().parts == 2),
            "the learned matrix {name} has shape {:?}; it needs two axes, and may be complex only if the data is",
            initial.shape()
        );
        initial.check_finite(name)?;
        Ok(self.learned.add_matrix(name, Arc::new(Matrix::from_array(initial, 0, |_| 1.0))))
    }

    /// Gives the layers a Burn module, whose float tensors are trained, stored and exported under this
    /// name. Burn's random numbers are seeded from the config while `build` runs.
    ///
    /// A layer reads the module and cannot write to it, so running statistics keep their first values.
    pub fn learn_module<M: Module>(
        &mut self,
        name: &str,
        sharing: Sharing,
        build: impl FnOnce(&Device) -> M,
    ) -> Result<LearnedModule<M>> {
        let seed = self.seed.wrapping_mul(1 << 16).wrapping_add(self.learned.names().count() as u64);
        let (module, block) = initialised(name, seed, build);
        ensure!(
            !block.initial.is_empty() && block.initial.iter().all(|value| value.is_finite()),
            "the module {name} must have parameters, and all must be finite"
        );
        let template = module.to_device(self.runtime.device());
        Ok(LearnedModule::new(self.learned.add_block(block, sharing), template))
    }

    /// Sᴴ in normalised units, `[N, L]`, as a start for a learned matrix. Fails unless all samples share a matrix.
    pub fn adjoint_matrix(&self) -> Result<Array> {
        self.matrix()?.adjoint().to_array()
    }

    /// The matrix that all samples share. An operator is filled in for it, if that fits.
    pub(crate) fn matrix(&self) -> Result<&'a Arc<Matrix>> {
        self.lacks_matrix.set(self.system.matrix.is_none());
        self.system.matrix.as_ref().ok_or_else(|| {
            unsuitable("one matrix S shared by all samples, and here S varies or is too large to form")
        })
    }

    /// Fails unless the samples' matrices are explicit, whether shared or not.
    pub(crate) fn require_explicit(&self) -> Result<()> {
        self.lacks_matrix.set(!self.system.is_explicit());
        let refusal = || unsuitable("an explicit matrix S, and here S is never formed");
        self.system.is_explicit().then_some(()).ok_or_else(refusal)
    }

    /// Fails unless S has a spectrum and column norms, as every matrix and operator has.
    pub(crate) fn require_spectrum(&self) -> Result<()> {
        if self.system.operator.is_some() { Ok(()) } else { self.require_explicit() }
    }

    /// The eigenvalues of S Sᴴ that are not zero, in descending order, for an S that all samples share.
    pub(crate) fn eigenvalues(&self) -> Result<Vec<f64>> {
        match &self.system.operator {
            Some(operator) => Ok(operator.distinct_eigenvalues()),
            None => Ok(self.matrix()?.spectrum()?.values.clone()),
        }
    }

    /// Fails unless problems come with their noise variance.
    pub fn require_noise(&self) -> Result<()> {
        let need = "the noise variance: store it with the data, or give option `noise_var`";
        self.system.knows_noise.then_some(()).ok_or_else(|| unsuitable(need))
    }

    pub(crate) fn covariances(&self) -> Result<&'a Arc<Covariances>> {
        self.system.covariances.as_ref().ok_or_else(|| {
            unsuitable(
                "channel covariances: the `correlated` scenario, or `R` of shape [N, M, M] in the file",
            )
        })
    }

    pub(crate) fn alphabet(&self) -> Result<&'a Alphabet> {
        self.system.alphabet.as_ref().ok_or_else(|| {
            unsuitable("an alphabet: the `discrete` scenario, or `alphabet` and `probabilities` in the file")
        })
    }
}

/// The error for a method that does not suit its scenario.
pub(crate) fn unsuitable(need: &str) -> Error {
    Error::input(format!("this method needs {need}; choose another method"))
}
