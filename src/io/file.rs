//! One view of every array file: a list of entries, each read on demand.

use std::fmt;
use std::path::{Path, PathBuf};

use super::element::damaged;
use super::item::{Entry, Item, Loaded};
use super::paths::{extension, read_bytes};
use super::{Array, csv, hdf5, mat, npy, npz, safetensors, text};
use crate::error::ensure;
use crate::{Error, Result};

/// Files that are often taken for array files: how each starts, what it is and what to do.
const FOREIGN: [(&[u8], &str); 9] = [
    (b"\x80\x02", PICKLE),
    (b"\x80\x03", PICKLE),
    (b"\x80\x04", PICKLE),
    (b"\x80\x05", PICKLE),
    (b"# Created by Octave", OCTAVE),
    (b"Octave-1-", OCTAVE),
    (b"\x1f\x8b", "compressed with gzip; unpack it first"),
    (b"\xd0\xcf\x11\xe0", "an Excel workbook; save the sheet as CSV"),
    (b"version https://git-lfs", "a Git LFS pointer; fetch the data with `git lfs pull`"),
];
const PICKLE: &str = "a Python pickle, and pickles are never loaded; save it with `numpy.savez`";
const OCTAVE: &str = "in Octave's own format; save it with `save -v7`";

/// An open array file of any supported format.
pub(crate) struct ArrayFile {
    path: PathBuf,
    format: &'static str,
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    items: Vec<Item>,
}

impl ArrayFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::from_bytes(path, read_bytes(path).map_err(|e| e.in_file(path))?)
    }

    /// Opens a file's content; `path` serves for names, messages and as a hint of the format.
    pub(crate) fn from_bytes(path: &Path, mut bytes: Vec<u8>) -> Result<Self> {
        let (format, items) = list(path, &mut bytes).map_err(|e| e.in_file(path))?;
        let entries = items.iter().map(|item| item.entry.clone()).collect();
        Ok(Self { path: path.to_owned(), format, bytes, entries, items })
    }

    pub(super) fn path(&self) -> &Path {
        &self.path
    }

    /// The format's name, such as `npz` or `MAT v7.3`.
    pub(crate) fn format(&self) -> &'static str {
        self.format
    }

    pub(crate) fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// Reads the entry with exactly this name. Of repeated names the last counts, as in MATLAB.
    pub(crate) fn read(&self, name: &str) -> Result<Array> {
        self.read_as_stored(name)?
            .into_dense()
            .map_err(|e| e.context(format!("`{name}`")).in_file(&self.path))
    }

    /// [`read`](Self::read), which leaves a sparse matrix sparse.
    pub(super) fn read_as_stored(&self, name: &str) -> Result<Loaded> {
        match self.items.iter().rfind(|item| item.entry.name == name) {
            Some(item) => item.load_as_stored(&self.bytes),
            None => Err(Error::unknown("array", name, self.entries.iter().map(|e| e.name.as_str()))),
        }
        .map_err(|e| e.in_file(&self.path))
    }
}

impl fmt::Debug for ArrayFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({}): {:?}", self.path.display(), self.format, self.entries)
    }
}

/// Tells the format by content and, failing that, by extension. May take the bytes.
fn list(path: &Path, bytes: &mut Vec<u8>) -> Result<(&'static str, Vec<Item>)> {
    ensure!(!bytes.is_empty(), "the file is empty; copy or save it again");
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    Ok(if bytes.starts_with(npy::MAGIC) {
        ("npy", npy::list(bytes, &stem)?)
    } else if bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"PK\x05\x06") {
        ("npz", npz::list(bytes)?)
    } else if mat::v5::matches(bytes) {
        ("MAT v5-v7", mat::v5::list(bytes)?)
    } else if safetensors::matches(bytes) {
        ("safetensors", safetensors::list(bytes)?)
    } else if hdf5::matches(bytes) {
        hdf5::list(std::mem::take(bytes))?
    } else if mat::v4::matches(bytes) {
        ("MAT v4", mat::v4::list(bytes)?)
    } else {
        if let Some((_, what)) = FOREIGN.iter().find(|(start, _)| bytes.starts_with(start)) {
            return Err(Error::input(format!("this is {what}")));
        }
        let extension = extension(path);
        let binary = ["npy", "npz", "mat", "safetensors", "h5", "hdf5"].contains(&&*extension);
        let table = text::decode(&std::mem::take(bytes)).map_err(|error| match &*extension {
            "csv" | "tsv" | "txt" => error,
            _ => Error::input("this is not an npy, npz, MAT, HDF5, safetensors or CSV file"),
        });
        // MATLAB's `save -ascii` writes text even to a file called .mat.
        match table.and_then(|text| csv::list(path, &text)) {
            Err(_) if binary => {
                return Err(damaged(format!("it does not start as a .{extension} file does")));
            }
            items => ("CSV", items?),
        }
    })
}

/// Every numeric array of a file, with its name: npz, npy, MAT, HDF5, safetensors or CSV.
///
/// ```
/// let arrays = proxfold::read_arrays("datasets/tiny.npz")?;
/// assert_eq!((arrays[0].0.as_str(), arrays[0].1.shape()), ("S", &[125, 250][..]));
/// # Ok::<(), proxfold::Error>(())
/// ```
pub fn read_arrays(path: impl AsRef<Path>) -> Result<Vec<(String, Array)>> {
    let file = ArrayFile::open(path.as_ref())?;
    let numeric = file.entries().iter().filter(|entry| entry.unsupported.is_none());
    numeric.map(|entry| Ok((entry.name.clone(), file.read(&entry.name)?))).collect()
}
