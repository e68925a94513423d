//! One view of every array file: a list of entries, each read on demand.

use std::fmt;
use std::path::{Path, PathBuf};

use super::csv::{Doubt, Evidence, Form, Remarks};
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

/// What a file holds.
pub(super) struct Contents {
    pub format: &'static str,
    pub items: Vec<Item>,
    /// Other names for some items, which can be read but are not listed.
    pub aliases: Vec<Item>,
}

impl Contents {
    pub(super) fn new(format: &'static str, items: Vec<Item>) -> Self {
        Self { format, items, aliases: Vec::new() }
    }
}

/// An open array file of any supported format.
pub(crate) struct ArrayFile {
    path: PathBuf,
    format: &'static str,
    bytes: Vec<u8>,
    entries: Vec<Entry>,
    items: Vec<Item>,
    remarks: Remarks,
}

impl ArrayFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        Self::from_bytes(path, read_bytes(path).map_err(|e| e.in_file(path))?)
    }

    /// Opens the `FILE` of `FILE:NAME`. For a table, a name such as `heading=yes` says how to read
    /// it, and is taken out of `name`.
    pub(crate) fn open_named(path: &Path, name: &mut Option<String>) -> Result<Self> {
        Self::open_as(path, name.as_deref().and_then(Form::parse).unwrap_or_default(), name)?.settled()
    }

    /// Opens a table in this form, even if [`doubts`](Self::doubts) remain.
    pub(super) fn open_as(path: &Path, form: Form, name: &mut Option<String>) -> Result<Self> {
        let file = Self::new(path, read_bytes(path).map_err(|e| e.in_file(path))?, form)?;
        name.take_if(|name| file.format == "CSV" && Form::parse(name).is_some());
        Ok(file)
    }

    /// Opens a file's content; `path` serves for names, messages and as a hint of the format.
    pub(crate) fn from_bytes(path: &Path, bytes: Vec<u8>) -> Result<Self> {
        Self::new(path, bytes, Form::default())?.settled()
    }

    fn new(path: &Path, mut bytes: Vec<u8>, form: Form) -> Result<Self> {
        let mut remarks = Remarks::new(path, form);
        let contents = list(path, &mut bytes, &mut remarks).map_err(|e| e.in_file(path))?;
        Ok(Self { bytes, remarks, ..Self::on_disk(path, contents) })
    }

    /// Arrays that stand in for a file of this name.
    pub(crate) fn in_memory(name: &str, arrays: &[(String, Array)]) -> Self {
        let items = arrays.iter().map(|(name, array)| Item::loaded(name, array.clone()));
        Self::on_disk(Path::new(name), Contents::new("memory", items.collect()))
    }

    /// A file whose items fetch their own bytes.
    pub(super) fn on_disk(path: &Path, Contents { format, items, aliases }: Contents) -> Self {
        let entries = items.iter().map(|item| item.entry.clone()).collect();
        let items = aliases.into_iter().chain(items).collect();
        Self { path: path.to_owned(), format, bytes: Vec::new(), entries, items, remarks: Remarks::default() }
    }

    /// Puts another item in the place of the one with this name.
    pub(super) fn replace(&mut self, name: &str, other: impl FnOnce(&Entry) -> Item) {
        if let Some(entry) = self.entries.iter_mut().rfind(|entry| entry.name == name) {
            let item = other(entry);
            entry.clone_from(&item.entry);
            self.items.push(item);
        }
    }

    /// Refuses a table that can be read in more than one way.
    fn settled(self) -> Result<Self> {
        let open = self.doubts().iter().find(|doubt| doubt.evidence == Evidence::Open).map(Doubt::refusal);
        open.map_or(Ok(self), Err)
    }

    pub(super) fn doubts(&self) -> &[Doubt] {
        &self.remarks.doubts
    }

    /// Adds the file, and for a table the line, to the error about an entry that is not finite.
    pub(super) fn place_not_finite(&self, mut error: Error) -> Error {
        if let Some(line) = self.remarks.not_finite {
            error = error.context(format!("line {line}"));
        }
        error.in_file(&self.path)
    }

    /// One sentence, starting with the file's name, for each row or column that was passed over.
    pub(crate) fn notes(&self) -> &[String] {
        &self.remarks.notes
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
fn list(path: &Path, bytes: &mut Vec<u8>, remarks: &mut Remarks) -> Result<Contents> {
    ensure!(!bytes.is_empty(), "the file is empty; copy or save it again");
    let stem = path.file_stem().unwrap_or_default().to_string_lossy();
    let (format, items) = if bytes.starts_with(npy::MAGIC) {
        ("npy", npy::list(bytes, &stem)?)
    } else if npz::matches(bytes) {
        ("npz", npz::list(bytes)?)
    } else if mat::v5::matches(bytes) {
        ("MAT v5-v7", mat::v5::list(bytes)?)
    } else if safetensors::matches(bytes) {
        ("safetensors", safetensors::list(bytes)?)
    } else if hdf5::matches(bytes) {
        return hdf5::list(std::mem::take(bytes));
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
        match table.and_then(|text| csv::list(path, &text, remarks)) {
            Err(_) if binary => {
                return Err(damaged(format!("it does not start as a .{extension} file does")));
            }
            items => ("CSV", items?),
        }
    };
    Ok(Contents::new(format, items))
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
