//! Models and checkpoints as safetensors files. `docs/models.md` describes the format.

use std::path::Path;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Model, Record};
use crate::error::ensure;
use crate::io::{Array, Container};
use crate::parameter::{Domain, Network};
use crate::problem::{Alphabet, Covariances, Dimensions, System, Units};
use crate::tensor::{Matrix, host, tensor};
use crate::{Error, Result, settings};

/// Version 2 has the guard and the choices of its record. A file of version 1 lacks their keys, and
/// so runs without them.
const FORMAT_VERSION: u64 = 2;

/// A checkpoint is a model whose training is not finished.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Model,
    Checkpoint,
}

#[derive(Serialize, Deserialize)]
struct Header {
    kind: Kind,
    format_version: u64,
    proxfold_version: String,
    settings: Value,
    dimensions: Dimensions,
    matrices_per_sample: usize,
    knows_noise: bool,
    scale: f64,
    level: f64,
    parameters: Vec<(String, Domain)>,
    detection_threshold: Option<f32>,
    record: Record,
}

fn array_of<const D: usize>(tensor: Tensor<D>) -> Result<Array> {
    Array::new(tensor.dims(), host(tensor))
}

fn real_values(array: &Array) -> impl Iterator<Item = f64> {
    (0..array.len()).map(|at| array.get(at).re)
}

fn tensor_of<const D: usize>(array: &Array) -> Result<Tensor<D>> {
    let dims = array.shape().try_into().ok().filter(|_| !array.is_empty());
    let dims = dims.ok_or_else(|| Error::input("an array of parameters has the wrong shape"))?;
    Ok(tensor(real_values(array).map(|value| value as f32).collect(), dims, &Device::flex()))
}

impl Model {
    /// Writes the model as one safetensors file, atomically.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        self.write(path.as_ref(), Kind::Model)
    }

    /// Reads a model that [`Model::save`] or `proxfold train` wrote.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let (model, kind) = Self::read(path)?;
        ensure!(
            kind == Kind::Model,
            "{}: this is the checkpoint of an unfinished run; finish it with `proxfold train --resume`",
            path.display()
        );
        Ok(model)
    }

    pub(crate) fn write(&self, path: &Path, kind: Kind) -> Result<()> {
        let system = &self.system;
        let mut arrays = vec![("parameters".to_owned(), array_of(self.network.table.val())?)];
        let mut add = |name: &str, array: Array| arrays.push((name.to_owned(), array));
        for (index, matrix) in self.network.matrices.iter().enumerate() {
            add(&format!("learned.{index}"), array_of(matrix.val())?);
        }
        for (name, matrix) in &self.derived {
            add(&format!("derived.{name}"), matrix.to_array()?);
        }
        if let Some(matrix) = &system.matrix {
            add("S", matrix.to_array()?);
        }
        if let Some(covariances) = &system.covariances {
            add("R", covariances.to_array(|_| 1.0)?);
        }
        if let Some(alphabet) = &system.alphabet {
            let [symbols, probabilities] = alphabet.to_arrays()?;
            add("alphabet", symbols);
            add("probabilities", probabilities);
        }
        if !system.units.column_norms.is_empty() {
            add("column_norms", Array::new([system.dimensions.devices], system.units.column_norms.clone())?);
        }
        let header = Header {
            kind,
            format_version: FORMAT_VERSION,
            proxfold_version: env!("CARGO_PKG_VERSION").to_owned(),
            settings: self.settings.clone(),
            dimensions: system.dimensions,
            matrices_per_sample: system.matrices_per_sample,
            knows_noise: system.knows_noise,
            scale: system.units.scale,
            level: self.level,
            parameters: self.parameters.clone(),
            detection_threshold: self.detection_threshold,
            record: self.record.clone(),
        };
        Container { metadata: settings::tree(&header), arrays }.write(path)
    }

    pub(crate) fn read(path: &Path) -> Result<(Self, Kind)> {
        let container = Container::read(path)?;
        let version = container.metadata["format_version"].as_u64().unwrap_or(0);
        ensure!(
            version <= FORMAT_VERSION,
            "{}: it has model format {version}, and this proxfold reads up to {FORMAT_VERSION}; upgrade proxfold",
            path.display()
        );
        Self::decode(&container).map_err(|error| {
            Error::input(format!("not a usable model ({error}); make one with `proxfold train`"))
                .in_file(path)
        })
    }

    fn decode(container: &Container) -> Result<(Self, Kind)> {
        let header: Header = settings::parse(&container.metadata, "")?;
        let Dimensions { pilot_length, devices, columns, parts } = header.dimensions;
        ensure!(
            pilot_length.min(devices).min(columns) > 0 && (1..=2).contains(&parts),
            "its sizes are out of range"
        );
        ensure!(header.scale > 0.0 && header.level > 0.0, "its scale is not positive");
        container.arrays.iter().try_for_each(|(name, array)| array.check_finite(name))?;
        let shaped = |name: &str, shape: &[usize]| match container.get(name) {
            Some(array) if array.shape() != shape => Err(Error::input(format!("{name} has the wrong shape"))),
            found => Ok(found),
        };
        let matrix = |array: &Array| Arc::new(Matrix::from_array(array, 0, |_| 1.0));

        let table =
            tensor_of(container.get("parameters").ok_or_else(|| Error::input("it has no parameters"))?)?;
        ensure!(table.dims()[1] == header.parameters.len().max(1), "its parameters do not match their names");
        let learned = (0..).map_while(|index| container.get(&format!("learned.{index}")));
        let network = Network::from_parts(table, learned.map(tensor_of).collect::<Result<_>>()?);
        let mut derived = Vec::new();
        for (name, array) in &container.arrays {
            if let Some(name) = name.strip_prefix("derived.") {
                ensure!(array.shape().len() == 2, "the matrix {name} has the wrong shape");
                derived.push((name.to_owned(), matrix(array)));
            }
        }
        let alphabet = container.get("alphabet").map(|array| {
            let probabilities = container.get("probabilities").map(|array| real_values(array).collect());
            Alphabet::new((0..array.len()).map(|at| array.get(at)).collect(), probabilities)
        });
        let covariances =
            shaped("R", &[devices, columns, columns])?.map(|array| Covariances::from_array(array, |_| 1.0));
        let column_norms = shaped("column_norms", &[devices])?.into_iter().flat_map(real_values).collect();
        let system = System {
            dimensions: header.dimensions,
            matrix: shaped("S", &[pilot_length, devices])?.map(matrix),
            matrices_per_sample: header.matrices_per_sample,
            knows_noise: header.knows_noise,
            covariances: covariances.transpose()?.map(Arc::new),
            alphabet: alphabet.transpose()?,
            units: Units { scale: header.scale, column_norms },
        };
        let Header { kind, settings, level, parameters, detection_threshold, record, .. } = header;
        Ok((
            Self { settings, system, level, parameters, network, derived, detection_threshold, record },
            kind,
        ))
    }
}
