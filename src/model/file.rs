//! Models and checkpoints as safetensors files. `docs/models.md` describes the format.

use std::path::Path;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Model, Record};
use crate::error::ensure;
use crate::io::{Array, Container};
use crate::operator::{LinearOperator, stored};
use crate::parameter::{Domain, Network, params};
use crate::problem::{Alphabet, Covariances, Dimensions, Implicit, System, Units};
use crate::tensor::{Matrix, host, tensor};
use crate::{Error, Result, settings};

/// Version 2 has the guard, the choices of its record, modules and operators. A file of version 1 lacks
/// their keys, and so runs without them.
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
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    antenna_array: bool,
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

/// The arrays `NAME.0`, `NAME.1` and so on.
fn numbered<const D: usize>(container: &Container, name: &str) -> Result<Vec<Tensor<D>>> {
    (0..).map_while(|index| container.get(&format!("{name}.{index}"))).map(tensor_of).collect()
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
            "{}: this is the checkpoint of an unfinished run; train again with option `resume` to finish it",
            path.display()
        );
        Ok(model)
    }

    /// The bytes that [`Model::save`] writes.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        self.encode(Kind::Model)?.to_bytes()
    }

    /// Reads what [`Model::to_bytes`] gave.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (model, kind) = Self::open(&Container::from_bytes(bytes)?)?;
        ensure!(kind == Kind::Model, "this is the checkpoint of an unfinished run, not a model");
        Ok(model)
    }

    pub(crate) fn write(&self, path: &Path, kind: Kind) -> Result<()> {
        self.encode(kind)?.write(path)
    }

    fn encode(&self, kind: Kind) -> Result<Container> {
        let system = &self.system;
        let mut arrays = vec![("parameters".to_owned(), array_of(self.network.table.val())?)];
        let mut add = |name: &str, array: Array| arrays.push((name.to_owned(), array));
        for (index, matrix) in self.network.matrices.iter().enumerate() {
            add(&format!("learned.{index}"), array_of(matrix.val())?);
        }
        for (index, rows) in self.network.per_layer.iter().enumerate() {
            add(&format!("per_layer.{index}"), array_of(rows.val())?);
        }
        for (index, values) in self.network.shared.iter().enumerate() {
            add(&format!("shared.{index}"), array_of(values.val())?);
        }
        if let Some(operator) = &system.operator {
            let described = stored::describe(&*operator.given);
            let arrays = if described.is_empty() { operator.remains()?.into() } else { described };
            arrays.into_iter().for_each(|(name, array)| add(name, array));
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
        match &system.units.column_norms[..] {
            [] => {}
            // An operator may have millions of columns, all of one norm.
            [norm, rest @ ..] if system.operator.is_some() && rest.iter().all(|other| other == norm) => {
                add("column_norm", Array::list(vec![*norm]));
            }
            norms => add("column_norms", Array::list(norms.to_vec())),
        }
        let header = Header {
            kind,
            format_version: FORMAT_VERSION,
            proxfold_version: env!("CARGO_PKG_VERSION").to_owned(),
            settings: self.settings.clone(),
            dimensions: system.dimensions,
            matrices_per_sample: system.matrices_per_sample,
            antenna_array: system.antenna_array,
            knows_noise: system.knows_noise,
            scale: system.units.scale,
            level: self.level,
            parameters: self.parameters.clone(),
            detection_threshold: self.detection_threshold,
            record: self.record.clone(),
        };
        Ok(Container { metadata: settings::tree(&header), arrays })
    }

    pub(crate) fn read(path: &Path) -> Result<(Self, Kind)> {
        Self::open(&Container::read(path)?).map_err(|error| error.in_file(path))
    }

    fn open(container: &Container) -> Result<(Self, Kind)> {
        let version = container.metadata["format_version"].as_u64().unwrap_or(0);
        ensure!(
            version <= FORMAT_VERSION,
            "it has model format {version}, and this proxfold reads up to {FORMAT_VERSION}; upgrade proxfold"
        );
        Self::decode(container)
            .map_err(|error| Error::input(format!("not a usable model ({error}); train one")))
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
        let network = Network {
            per_layer: params(numbered(container, "per_layer")?),
            shared: params(numbered(container, "shared")?),
            ..Network::from_parts(table, numbered(container, "learned")?)
        };
        let operator = match (stored::rebuild(&container.arrays)?, container.get("S_signature")) {
            (Some(given), _) => Some(Implicit::new(given, container.get("alphabet").is_some())?),
            (None, signature) => (signature.zip(container.get("S_spectrum")))
                .map(|(signature, spectrum)| Implicit::absent([pilot_length, devices], signature, spectrum)),
        };
        ensure!(
            operator.as_ref().is_none_or(|s| s.shape() == [pilot_length, devices]),
            "its operator has the wrong shape"
        );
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
        let column_norms = match shaped("column_norm", &[1])?.filter(|_| operator.is_some()) {
            Some(norm) => {
                crate::io::check_memory(8.0 * devices as f64, "the model")?;
                vec![norm.get(0).re; devices]
            }
            None => shaped("column_norms", &[devices])?.into_iter().flat_map(real_values).collect(),
        };
        let system = System {
            dimensions: header.dimensions,
            matrix: shaped("S", &[pilot_length, devices])?.map(matrix),
            operator: operator.map(Arc::new),
            // Version 1 does not say, and its only scenario without matrices is that of an array.
            antenna_array: header.antenna_array || header.settings["scenario"]["kind"] == "subspace",
            matrices_per_sample: header.matrices_per_sample,
            knows_noise: header.knows_noise,
            clustered: false,
            covariances: covariances.transpose()?.map(Arc::new),
            alphabet: alphabet.transpose()?,
            units: Units { scale: header.scale, column_norms },
        };
        let Header { kind, settings, level, parameters, detection_threshold, record, .. } = header;
        let method = settings::parse(&settings["method"]["base"], "settings.method.base")?;
        Ok((
            Self {
                method,
                settings,
                system,
                level,
                parameters,
                network,
                derived,
                detection_threshold,
                record,
            },
            kind,
        ))
    }
}
