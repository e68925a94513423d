//! Trained models for NumPy, MATLAB and ONNX.

use std::path::{Path, PathBuf};

use crate::method::Solver;
use crate::model::Model;
use crate::{Error, Result};

/// Writes the model in the format that the extension names, and returns the files written.
/// `solver` is the model's own, on the model's system.
pub(crate) fn write(_model: &Model, _solver: &Solver, _path: &Path) -> Result<Vec<PathBuf>> {
    Err(Error::input("no export format is available"))
}
