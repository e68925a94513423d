//! What a method's constructor may look at.

use std::sync::Arc;

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::Fit;
use crate::problem::{Alphabet, Covariances, Dimensions, System};
use crate::tensor::{Matrix, Runtime};
use crate::{Error, Result, settings};

/// The sizes of the problem and the keys of the method's `[method.NAME]` table.
pub struct Setup<'a> {
    pub(crate) system: &'a System,
    pub(crate) runtime: &'a Runtime,
    /// How the parameters will be found.
    pub(crate) fit: Fit,
    pub(crate) layers: usize,
    pub(super) given: Map<String, Value>,
    /// Every key that was asked for, with the value that it took.
    pub(super) resolved: Map<String, Value>,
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

    /// The matrix that all samples share.
    pub(crate) fn matrix(&self) -> Result<&'a Arc<Matrix>> {
        self.system.matrix.as_ref().ok_or_else(|| {
            unsuitable("one matrix S shared by all samples, and here S varies or is never formed")
        })
    }

    /// Fails unless the samples' matrices are explicit, whether shared or not.
    pub(crate) fn require_explicit(&self) -> Result<()> {
        let explicit = self.system.matrix.is_some() || self.system.matrices_per_sample > 0;
        explicit.then_some(()).ok_or_else(|| unsuitable("an explicit matrix S, and here S is never formed"))
    }

    pub(crate) fn require_noise(&self) -> Result<()> {
        let need = "the noise variance: store `noise_var` in the file or pass --noise-var";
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
    Error::input(format!("this method needs {need}; `proxfold methods` lists the others"))
}
