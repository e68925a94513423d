//! Arrays of a file, handed out snapshot by snapshot.

use std::path::PathBuf;
use std::sync::Arc;

use num_complex::Complex64;

use crate::error::ensure;
use crate::io::{self, Array, ArrayFile, RowReader};
use crate::{Error, Result};

/// An array that can be read from its start any number of times.
pub(super) enum Stored {
    Disk(PathBuf, Vec<usize>),
    Memory(Arc<Array>),
}

impl Stored {
    /// An npy file in C order stays on disk. Any other file is opened whole, and returned too.
    pub fn open(spec: &str, usual: &[&str], flag: &str) -> Result<(Self, Option<ArrayFile>)> {
        let (path, mut name) = io::split_spec(spec);
        if let Some(reader) = RowReader::streaming(&path) {
            return Ok((Self::Disk(path, reader.shape().to_vec()), None));
        }
        let file = ArrayFile::open_named(&path, &mut name)?;
        let array = file.read(&file.choose(name.as_deref(), usual, flag)?)?;
        Ok((Self::Memory(array.into()), Some(file)))
    }

    pub fn shape(&self) -> &[usize] {
        match self {
            Self::Disk(_, shape) => shape,
            Self::Memory(array) => array.shape(),
        }
    }

    pub fn whole(&self) -> Result<Arc<Array>> {
        match self {
            Self::Disk(path, _) => io::read_array(&path.to_string_lossy(), &[]).map(Arc::new),
            Self::Memory(array) => Ok(array.clone()),
        }
    }

    pub fn transposed(&self) -> Result<Self> {
        Ok(Self::Memory(self.whole()?.permute(&[1, 0]).into()))
    }

    /// Each snapshot's `size` entries. A row holds several snapshots, `interleaved` or in turn.
    pub fn entries(
        &self,
        size: usize,
        interleaved: bool,
    ) -> Result<impl FnMut() -> Result<Vec<Complex64>> + use<>> {
        let mut reader = match self {
            Self::Memory(array) => RowReader::of(array.clone()),
            Self::Disk(path, shape) => RowReader::streaming(path)
                .filter(|reader| reader.shape() == shape)
                .ok_or_else(|| Error::input("the file changed while it was read").in_file(path))?,
        };
        let (mut row, mut taken) = (Vec::new(), 0);
        Ok(move || {
            if taken * size == row.len() {
                (row, taken) = (reader.next_row()?, 0);
            }
            let (first, stride) = if interleaved { (taken, row.len() / size) } else { (taken * size, 1) };
            taken += 1;
            let entries: Vec<Complex64> = row[first..].iter().step_by(stride).take(size).copied().collect();
            ensure!(
                entries.iter().all(|value| value.is_finite()),
                "a value is NaN or infinite; remove or replace it"
            );
            Ok(entries)
        })
    }
}
