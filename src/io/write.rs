//! Writing arrays in the format that the file's extension names.

use std::path::{Path, PathBuf};

use super::atomic::Staged;
use super::memory::check_room;
use super::paths::extension;
use super::{Array, FORMAT_NAME, check_writable, csv, hdf5, mat, npy, npz, safetensors};
use crate::error::ensure;
use crate::{Error, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    Npy,
    Npz,
    Mat,
    Hdf5,
    Safetensors,
    Csv,
}

impl Format {
    pub(super) fn of(path: &Path) -> Result<Self> {
        match extension(path).as_str() {
            "npy" => Ok(Self::Npy),
            "npz" => Ok(Self::Npz),
            "mat" => Ok(Self::Mat),
            "h5" | "hdf5" => Ok(Self::Hdf5),
            "safetensors" => Ok(Self::Safetensors),
            "csv" => Ok(Self::Csv),
            _ => Err(Error::input(
                "the extension names no format that proxfold writes arrays in; \
                 use .npz, .mat, .csv, .h5, .safetensors or .npy",
            )
            .in_file(path)),
        }
    }

    /// The name under which the format can store an array.
    pub(super) fn stored_name(self, name: &str) -> String {
        match self {
            Self::Mat | Self::Csv => {
                let prefix = if name.starts_with(|c: char| c.is_ascii_alphabetic()) { "" } else { "x" };
                let plain = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '_' });
                prefix.chars().chain(plain).take(63).collect()
            }
            Self::Hdf5 => name.replace('/', "_"),
            Self::Npy | Self::Npz | Self::Safetensors => name.to_owned(),
        }
    }

    /// The files to write, each with its bytes.
    fn encode(self, path: &Path, arrays: &[(&str, &Array)]) -> Result<Vec<(PathBuf, Vec<u8>)>> {
        let names: Vec<String> = arrays.iter().map(|entry| self.stored_name(entry.0)).collect();
        for (i, name) in names.iter().enumerate() {
            ensure!(!names[..i].contains(name), "two arrays would both be called `{name}`; rename one");
        }
        let arrays: Vec<(&str, &Array)> =
            names.iter().zip(arrays).map(|(name, entry)| (&**name, entry.1)).collect();
        let numbers = |array: &Array| array.len() as f64 * if array.is_complex() { 2.0 } else { 1.0 };
        let size = |array: &Array| match self {
            Self::Csv => 24.0 * numbers(array),
            _ => 2.0 * array.bytes() as f64,
        };
        check_room(arrays.iter().map(|entry| size(entry.1)).sum(), "writing the file")?;

        // A file of one array has no room for the format mark.
        let content: Vec<_> = arrays.iter().filter(|entry| entry.0 != FORMAT_NAME).collect();
        let bytes = match (self, &content[..]) {
            (Self::Npy, [(_, array)]) => npy::to_bytes(array),
            (Self::Npy, _) => {
                return Err(too_many_for_npy(
                    &content.iter().map(|entry| entry.0.to_owned()).collect::<Vec<_>>(),
                ));
            }
            (Self::Csv, [(_, array)]) => csv::to_text(array).into_bytes(),
            (Self::Csv, _) => return Ok(csv::to_files(path, &arrays)),
            (Self::Npz, _) => npz::to_bytes(&arrays)?,
            (Self::Mat, _) => mat::write::to_bytes(&arrays)?,
            (Self::Hdf5, _) => hdf5::to_bytes(&arrays)?,
            (Self::Safetensors, _) => safetensors::to_bytes(&arrays, Default::default(), None)?,
        };
        Ok(vec![(path.to_owned(), bytes)])
    }
}

pub(super) fn too_many_for_npy(names: &[String]) -> Error {
    let (count, names) = (names.len(), names.join(", "));
    Error::input(format!(
        "an npy file holds one array, and there are {count} to write ({names}); use .npz or .mat"
    ))
}

/// Refuses an unknown extension or an unwritable place, so that no work is lost to it later.
pub(crate) fn check_array_output(path: &Path) -> Result<()> {
    Format::of(path)?;
    check_writable(path)
}

/// Writes the arrays in the format that the extension names, and returns the files written. Equal
/// arrays give equal bytes.
///
/// Several arrays in CSV become one file each, with an index at `path`. No old file is replaced
/// until all the new ones are on disk.
pub fn write_arrays(path: impl AsRef<Path>, arrays: &[(&str, &Array)]) -> Result<Vec<PathBuf>> {
    let path = path.as_ref();
    let files = Format::of(path)?.encode(path, arrays).map_err(|e| e.in_file(path))?;
    let staged: Result<Vec<_>> = files.iter().map(|(path, bytes)| Staged::new(path, bytes)).collect();
    staged?.into_iter().try_for_each(Staged::commit)?;
    Ok(files.into_iter().map(|(path, _)| path).collect())
}
