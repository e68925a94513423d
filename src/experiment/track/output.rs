//! Where the estimates of each window go.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use crate::Result;
use crate::io::{self, Array, RowWriter};

const ARRAY_FILES: [&str; 7] = ["npz", "mat", "h5", "hdf5", "safetensors", "csv", "npy"];

const QUANTITIES: [&str; 8] =
    ["window_end", "gamma", "power", "subspace", "covariance", "eigenvalues", "dominant", "angles_deg"];

#[derive(Clone)]
pub(crate) enum Destination {
    /// An npy file for each quantity, written as the estimates come, beside the report.
    Folder(PathBuf),
    /// One file of arrays, which are gathered in memory first.
    File(PathBuf),
    /// The arrays of one run after another.
    Memory(Arc<Mutex<Vec<Row>>>),
}

impl Destination {
    /// A name with the extension of an array file is a file. Refuses a place that cannot be written.
    pub fn new(path: PathBuf) -> Result<Self> {
        let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
        if !ARRAY_FILES.contains(&&*extension) {
            return io::check_writable(&path.join("track.json")).map(|()| Self::Folder(path));
        }
        crate::error::ensure!(
            extension != "npy",
            "{}: an npy file holds one array; use .npz or .mat, or a folder to get an npy file for each",
            path.display()
        );
        io::check_array_output(&path).map(|()| Self::File(path))
    }

    pub fn folder(&self) -> Option<&Path> {
        match self {
            Self::Folder(path) => Some(path),
            Self::File(_) | Self::Memory(_) => None,
        }
    }

    pub fn is_file(&self) -> bool {
        matches!(self, Self::File(_))
    }

    /// The array files that a single run may replace.
    pub fn files(&self) -> Vec<PathBuf> {
        match self {
            Self::Folder(folder) => QUANTITIES.map(|name| folder.join(format!("{name}.npy"))).to_vec(),
            Self::File(path) => vec![path.clone()],
            Self::Memory(_) => Vec::new(),
        }
    }

    pub(super) fn open(&self, subfolder: &Path, rows: usize) -> Output {
        let store = match self {
            Self::Folder(path) => Store::Streamed(path.join(subfolder), Vec::new()),
            Self::File(_) | Self::Memory(_) => Store::Gathered(self.clone(), Vec::new()),
        };
        Output { store, rows, constants: Vec::new() }
    }
}

type Row = Vec<(&'static str, Array)>;

enum Store {
    Streamed(PathBuf, Vec<RowWriter>),
    Gathered(Destination, Vec<Row>),
}

/// Arrays whose first axis counts the estimates.
pub(super) struct Output {
    store: Store,
    rows: usize,
    constants: Row,
}

/// Array number `at` of every row, stacked.
fn stack(rows: &[Row], at: usize) -> Result<Array> {
    let first = &rows[0][at].1;
    let shape = [&[rows.len()], first.shape()].concat();
    let values = rows.iter().flat_map(|row| (0..first.len()).map(move |i| row[at].1.get(i)));
    if first.is_complex() {
        Array::new(shape, values.collect::<Vec<_>>())
    } else {
        Array::new(shape, values.map(|value| value.re).collect::<Vec<_>>())
    }
}

impl Output {
    /// Every row has the names and shapes of the first.
    pub fn push(&mut self, row: Row) -> Result<()> {
        match &mut self.store {
            Store::Streamed(folder, writers) => {
                for (name, _) in &row[writers.len()..] {
                    writers.push(RowWriter::create(folder.join(format!("{name}.npy")), self.rows)?);
                }
                writers.iter_mut().zip(&row).try_for_each(|(writer, (_, array))| writer.push(array))
            }
            Store::Gathered(destination, rows) => {
                if rows.is_empty() {
                    // The rows, their stack, and the bytes of the file.
                    let entries: usize = row.iter().map(|(_, array)| array.len() + 8).sum();
                    let task = match destination.is_file() {
                        true => format!(
                            "one file of {} estimates (a folder as option `out` needs none)",
                            self.rows
                        ),
                        false => {
                            format!("keeping {} estimates (a larger option `every` makes fewer)", self.rows)
                        }
                    };
                    io::check_memory(64.0 * entries as f64 * self.rows as f64, &task)?;
                }
                rows.push(row);
                Ok(())
            }
        }
    }

    /// Adds an array that holds for all rows.
    pub fn set(&mut self, name: &'static str, array: Array) {
        self.constants.push((name, array));
    }

    /// Gives the files their names, and returns them.
    pub fn finish(self) -> Result<Vec<PathBuf>> {
        let mut arrays = self.constants;
        match self.store {
            Store::Streamed(folder, writers) => {
                let mut files = writers.into_iter().map(RowWriter::finish).collect::<Result<Vec<_>>>()?;
                for (name, array) in &arrays {
                    files.extend(io::write_arrays(folder.join(format!("{name}.npy")), &[(name, array)])?);
                }
                Ok(files)
            }
            Store::Gathered(destination, rows) => {
                for (at, (name, _)) in rows.first().into_iter().flatten().enumerate() {
                    arrays.push((name, stack(&rows, at)?));
                }
                drop(rows);
                let path = match destination {
                    Destination::File(path) | Destination::Folder(path) => path,
                    Destination::Memory(runs) => {
                        runs.lock().unwrap_or_else(PoisonError::into_inner).push(arrays);
                        return Ok(Vec::new());
                    }
                };
                arrays.push((io::FORMAT_NAME, Array::scalar(io::FORMAT_VERSION.into())));
                let named: Vec<_> = arrays.iter().map(|(name, array)| (*name, array)).collect();
                io::write_arrays(&path, &named)
            }
        }
    }
}
