//! The file behind models and checkpoints: safetensors with JSON metadata and a checksum.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::element::damaged;
use super::paths::read_bytes;
use super::safetensors::{self, Header, METADATA};
use super::{Array, write_atomic};
use crate::error::ensure;
use crate::{Error, Result};

/// The one metadata key.
const KEY: &str = "proxfold";
/// The last tensor of the file: the SHA-256 of every byte before it.
const CHECKSUM: &str = "proxfold_sha256";
const CHECKSUM_BYTES: usize = 32;

/// Named arrays with a JSON description. Both read back exactly, and in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Container {
    pub metadata: Value,
    pub arrays: Vec<(String, Array)>,
}

impl Container {
    pub(crate) fn read(path: &Path) -> Result<Self> {
        read_bytes(path).and_then(|bytes| Self::from_bytes(&bytes)).map_err(|e| e.in_file(path))
    }

    pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let foreign = "this is not a proxfold model or checkpoint; training makes them";
        ensure!(safetensors::matches(bytes), "{foreign}");
        let (header, _) = safetensors::header(bytes)?;
        let text = header.get(METADATA).and_then(|metadata| metadata[KEY].as_str());
        let text = text.ok_or_else(|| Error::input(foreign))?;
        let items = safetensors::list(bytes)?;
        let (content, checksum) = bytes.split_at(bytes.len().saturating_sub(CHECKSUM_BYTES));
        if Sha256::digest(content)[..] != *checksum {
            return Err(damaged("its checksum does not match, so it changed after it was written"));
        }
        let arrays = (items.iter().filter(|item| item.entry.name != CHECKSUM))
            .map(|item| Ok((item.entry.name.clone(), item.load(bytes)?)))
            .collect::<Result<_>>()?;
        let metadata = serde_json::from_str(text).map_err(damaged)?;
        Ok(Self { metadata, arrays })
    }

    pub(crate) fn write(&self, path: &Path) -> Result<()> {
        write_atomic(path, &self.to_bytes().map_err(|e| e.in_file(path))?)
    }

    pub(crate) fn to_bytes(&self) -> Result<Vec<u8>> {
        let arrays: Vec<_> = self.arrays.iter().map(|(name, array)| (name.as_str(), array)).collect();
        let mut header = Header::new();
        header.insert(METADATA.to_owned(), json!({ KEY: self.metadata.to_string() }));
        let mut bytes = safetensors::to_bytes(&arrays, header, Some((CHECKSUM, CHECKSUM_BYTES)))?;
        let checksum = Sha256::digest(&bytes);
        bytes.extend_from_slice(&checksum);
        Ok(bytes)
    }

    pub(crate) fn get(&self, name: &str) -> Option<&Array> {
        self.arrays.iter().find(|entry| entry.0 == name).map(|entry| &entry.1)
    }

    /// Whether the file starts as a container does. [`read`](Self::read) checks the rest.
    pub(crate) fn is_container(path: &Path) -> bool {
        let expected = format!("{{\"{METADATA}\":{{\"{KEY}\":");
        let mut start = vec![0; 8 + expected.len()];
        // Looking into a pipe would take those bytes from whoever reads it next.
        path.is_file()
            && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
            && start.ends_with(expected.as_bytes())
    }
}
