//! Arrays that are read or written one row at a time, a row being one index of the first axis.

use std::fs::{self, File};
use std::io::{BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};

use num_complex::Complex64;
use tempfile::NamedTempFile;

use super::Array;
use super::atomic::{cannot_write, folder_of, sync, temporary_in};
use super::element::{Part, encode};
use super::npy::{self, Header};
use crate::{Error, Result};

/// The rows of an array, in order.
pub(crate) struct RowReader {
    shape: Vec<usize>,
    done: usize,
    source: Source,
}

enum Source {
    Memory(std::sync::Arc<Array>),
    /// The header describes one row.
    Disk(PathBuf, Header, BufReader<File>),
}

impl RowReader {
    pub(crate) fn of(array: std::sync::Arc<Array>) -> Self {
        Self { shape: array.shape().to_vec(), done: 0, source: Source::Memory(array) }
    }

    /// Reads from disk as it goes, if `path` is a sound npy file in C order.
    pub(crate) fn streaming(path: &Path) -> Option<Self> {
        let length = fs::metadata(path).ok().filter(fs::Metadata::is_file)?.len();
        let mut file = BufReader::new(File::open(path).ok()?);
        let mut header = Header::read(&mut file, length).ok()?;
        let shape = header.shape.clone();
        header.shape = shape.get(1..).filter(|_| header.has_separate_rows())?.to_vec();
        Some(Self { shape, done: 0, source: Source::Disk(path.to_owned(), header, file) })
    }

    /// The shape of the whole array.
    pub(crate) fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The entries of the next row, in C order.
    pub(crate) fn next_row(&mut self) -> Result<Vec<Complex64>> {
        if self.shape.first().is_none_or(|&rows| self.done >= rows) {
            return Err(Error::failure("an array was read past its last row"));
        }
        let size: usize = self.shape[1..].iter().product();
        let first = self.done * size;
        self.done += 1;
        match &mut self.source {
            Source::Memory(array) => Ok((first..first + size).map(|at| array.get(at)).collect()),
            Source::Disk(path, header, file) => {
                let row = header.read_array(file).map_err(|e| e.in_file(path))?;
                Ok((0..size).map(|at| row.get(at)).collect())
            }
        }
    }
}

/// An npy file that grows row by row, and gets its name only once it is whole.
pub(crate) struct RowWriter {
    path: PathBuf,
    /// How many rows the header announces, until it is written.
    rows: Option<usize>,
    file: BufWriter<NamedTempFile>,
}

impl RowWriter {
    pub(crate) fn create(path: PathBuf, rows: usize) -> Result<Self> {
        let folder = folder_of(&path);
        let file = fs::create_dir_all(folder).and_then(|()| temporary_in(folder));
        Ok(Self {
            file: BufWriter::new(file.map_err(|error| cannot_write(&path, &error))?),
            rows: Some(rows),
            path,
        })
    }

    /// Every row must have the shape and number type of the first.
    pub(crate) fn push(&mut self, row: &Array) -> Result<()> {
        let header = |rows| npy::header_bytes(row, &[&[rows], row.shape()].concat());
        let mut bytes = self.rows.take().map(header).unwrap_or_default();
        encode(row, Part::Interleaved, &mut bytes);
        let written = self.file.write_all(&bytes);
        written.map_err(|error| cannot_write(&self.path, &error))
    }

    pub(crate) fn finish(self) -> Result<PathBuf> {
        let commit = || {
            let file = self.file.into_inner()?;
            sync(file.as_file())?;
            file.persist(&self.path)?;
            Ok(())
        };
        commit().map_err(|error| cannot_write(&self.path, &error))?;
        Ok(self.path)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_make_the_file_that_the_whole_array_does_and_come_back_in_order() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("rows.npy");
        let values: Vec<_> = (0..12).map(|i| Complex64::new(i.into(), -1.0)).collect();
        let mut writer = RowWriter::create(path.clone(), 3).unwrap();
        for row in values.chunks(4) {
            writer.push(&Array::new([2, 2], row.to_vec()).unwrap()).unwrap();
        }
        assert!(!path.exists());
        writer.finish().unwrap();
        let whole = Array::new([3, 2, 2], values.clone()).unwrap();
        assert_eq!(fs::read(&path).unwrap(), npy::to_bytes(&whole));
        for mut reader in [RowReader::streaming(&path).unwrap(), RowReader::of(whole.into())] {
            assert_eq!(reader.shape(), [3, 2, 2]);
            values.chunks(4).for_each(|row| assert_eq!(reader.next_row().unwrap(), row));
            assert!(reader.next_row().is_err());
        }
    }
}
