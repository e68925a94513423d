//! Trained models for NumPy, MATLAB and ONNX. `docs/models.md` lists the exported names.

mod arrays;
mod graph;
mod onnx;
mod proximal;

use std::path::{Path, PathBuf};

use crate::method::Solver;
use crate::model::Model;
use crate::{Error, Result, io};

/// Writes the model in the format that the extension names, and returns the files written.
/// `solver` is the model's own, on the model's system.
pub(crate) fn write(model: &Model, solver: &Solver, path: &Path) -> Result<Vec<PathBuf>> {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let bytes = match extension.as_str() {
        "onnx" => onnx::encode(model, solver).map_err(|error| error.in_file(path))?,
        "json" => format!("{}\n", arrays::to_json(model, &arrays::collect(model, solver)?)).into_bytes(),
        "npz" | "mat" | "safetensors" | "csv" => {
            let arrays = arrays::collect(model, solver)?;
            let named: Vec<_> = arrays.iter().map(|(name, array)| (name.as_str(), array)).collect();
            return io::write_arrays(path, &named);
        }
        other => {
            return Err(Error::unknown(
                "export format",
                other,
                ["npz", "mat", "json", "safetensors", "csv", "onnx"],
            )
            .in_file(path));
        }
    };
    io::write_atomic(path, &bytes)?;
    Ok(vec![path.to_owned()])
}
