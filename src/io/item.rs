//! What every format lists: an entry, and the way to read it.

use std::fmt::Display;

use super::Array;
use super::memory::check_room;
use super::sparse::Sparse;
use crate::error::ensure;
use crate::{Error, Result};

const MAX_ENTRIES: usize = 100_000;
/// Longer names are cut, so that a small compressed file cannot fill memory with them.
const MAX_NAME_BYTES: usize = 512;

/// One variable of a file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Entry {
    /// The variable's name; `s.field` inside a struct; the file's stem for npy and CSV.
    pub name: String,
    pub shape: Vec<usize>,
    /// The stored type, by NumPy's name where it has one.
    pub dtype: String,
    /// Why it cannot be read, if it cannot.
    pub unsupported: Option<String>,
}

/// An array in the form that its file has.
pub(super) enum Loaded {
    Dense(Array),
    Sparse(Sparse),
}

impl From<Array> for Loaded {
    fn from(array: Array) -> Self {
        Self::Dense(array)
    }
}

impl Loaded {
    pub(super) fn into_dense(self) -> Result<Array> {
        match self {
            Self::Dense(array) => Ok(array),
            Self::Sparse(matrix) => matrix.filled(),
        }
    }
}

type Loader = Box<dyn Fn(&[u8]) -> Result<Loaded>>;

/// An entry and the way to get its array from the file's bytes.
pub(super) struct Item {
    pub entry: Entry,
    loader: Option<Loader>,
}

impl Item {
    pub(super) fn numeric<T: Into<Loaded>>(
        name: &str,
        shape: &[usize],
        dtype: String,
        load: impl Fn(&[u8]) -> Result<T> + 'static,
    ) -> Self {
        let entry = Entry { name: printable(name), shape: shape.to_vec(), dtype, unsupported: None };
        Self { entry, loader: Some(Box::new(move |bytes| load(bytes).map(Into::into))) }
    }

    /// An array that listing has already had to read.
    pub(super) fn loaded(name: &str, array: Array) -> Self {
        let (shape, dtype) = (array.shape().to_vec(), array.dtype().to_owned());
        Self::numeric(name, &shape, dtype, move |_| {
            check_room(array.bytes() as f64, "reading the array").map(|()| array.clone())
        })
    }

    pub(super) fn unsupported(name: &str, shape: &[usize], dtype: &str, why: impl Display) -> Self {
        let entry = Entry {
            name: printable(name),
            shape: shape.to_vec(),
            dtype: printable(dtype),
            unsupported: Some(printable(&why.to_string())),
        };
        Self { entry, loader: None }
    }

    pub(super) fn load(&self, bytes: &[u8]) -> Result<Array> {
        self.load_as_stored(bytes)?.into_dense()
    }

    pub(super) fn load_as_stored(&self, bytes: &[u8]) -> Result<Loaded> {
        let Entry { name, dtype, unsupported, .. } = &self.entry;
        match (&self.loader, unsupported.as_deref().unwrap_or_default()) {
            (Some(load), _) => load(bytes).map_err(|e| e.context(format!("`{name}`"))),
            (None, why) => Err(Error::input(format!("cannot read `{name}` ({dtype}): {why}"))),
        }
    }
}

/// Text from a file, of bounded length and without the control characters that a terminal obeys.
pub(super) fn printable(text: &str) -> String {
    text[..text.floor_char_boundary(MAX_NAME_BYTES)].replace(char::is_control, "?")
}

/// Refuses a file that lists more entries than any real one does.
pub(super) fn check_entry_count(count: usize) -> Result<()> {
    ensure!(count < MAX_ENTRIES, "the file has more than {MAX_ENTRIES} entries; save only the arrays needed");
    Ok(())
}
