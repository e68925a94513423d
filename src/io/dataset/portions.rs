//! A problem too large to load, read a portion of its samples at a time.
//!
//! Each portion is loaded like a whole file in which the arrays that go by sample are cut short. So
//! names, layouts and checks are those of any other file. A matrix that serves all samples comes with
//! the first few alone.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::tables::{self, Opener};
use super::{Bundle, DataFiles, Known, Shared};
use crate::io::item::Item;
use crate::io::{Array, ArrayFile, DiskFile, SampleReader, split_spec};
use crate::{Error, Result};

/// Files whose largest array has fewer entries are loaded whole.
const FEWEST_ENTRIES: usize = 1 << 21;
/// About this many entries of that array tell the layout and the level of the data.
const HEAD_ENTRIES: usize = 1 << 18;

/// Reads an array's portion when it is first asked for, so that unused arrays cost nothing.
struct Cursor {
    reader: SampleReader,
    /// The index of the first sample of the portion that was read last, and that portion.
    last: Option<(usize, Array)>,
}

type NamedCursor = (String, Arc<Mutex<Cursor>>);

/// The arrays that go by sample, by file and name, and the samples that they are cut to.
#[derive(Clone, Default)]
pub(super) struct Cut {
    cursors: HashMap<PathBuf, Vec<NamedCursor>>,
    first: usize,
    count: usize,
}

impl Cut {
    fn new(files: &[(PathBuf, DiskFile)], samples: usize) -> Result<Self> {
        let mut cut = Self::default();
        for (path, file) in files {
            for entry in file.arrays().entries().iter().filter(|entry| entry.shape.first() == Some(&samples))
            {
                let cursor =
                    |reader| (entry.name.clone(), Arc::new(Mutex::new(Cursor { reader, last: None })));
                cut.cursors.entry(path.clone()).or_default().extend(file.samples(&entry.name)?.map(cursor));
            }
        }
        Ok(cut)
    }

    /// The file, with its arrays cut short if it has such.
    pub(super) fn apply(&self, path: &Path, mut file: ArrayFile) -> ArrayFile {
        let Self { first, count, .. } = *self;
        for (name, cursor) in self.cursors.get(path).into_iter().flatten() {
            let cursor = cursor.clone();
            let read = move |_: &[u8]| {
                let mut cursor = cursor.lock().unwrap_or_else(PoisonError::into_inner);
                if let Some((_, array)) = cursor.last.as_ref().filter(|(start, _)| *start == first) {
                    return Ok(array.clone());
                }
                let array = cursor.reader.read(count)?.ok_or_else(|| Error::input("the array ends early"))?;
                Ok(cursor.last.insert((first, array)).1.clone())
            };
            file.replace(name, |entry| {
                Item::numeric(name, &[&[count], &entry.shape[1..]].concat(), entry.dtype.clone(), read)
            });
        }
        file
    }
}

pub(crate) struct Portions {
    /// With the layout that the first samples were found to have.
    files: DataFiles,
    known: Option<Known>,
    shared: Option<Shared>,
    cut: Cut,
    samples: usize,
}

impl Portions {
    /// Some first samples and a reader of all, if the files are large npy, npz or HDF5 ones whose first
    /// axis counts the samples. Whatever is doubtful gives `None`, and is left to [`Bundle::load`].
    pub(crate) fn open(files: &DataFiles, known: Option<Known>) -> Option<(Bundle, Self)> {
        let main =
            files.file.iter().map(|path| path.to_str().map_or(path.clone(), |spec| split_spec(spec).0));
        let others = [&files.measurements, &files.truth, &files.matrix].into_iter().flatten();
        let mut paths: Vec<PathBuf> = main.chain(others.map(|spec| split_spec(spec).0)).collect();
        paths.sort();
        paths.dedup();
        let opened: Vec<(PathBuf, DiskFile)> = paths
            .into_iter()
            .filter_map(|path| DiskFile::open(&path).ok()?.map(|file| (path, file)))
            .collect();
        let shapes = || opened.iter().flat_map(|(_, file)| file.arrays().entries()).map(|entry| &entry.shape);
        let size = |shape: &[usize]| shape.iter().fold(1, |size: usize, &length| size.saturating_mul(length));
        let largest =
            shapes().max_by_key(|shape| size(shape)).filter(|shape| size(shape) >= FEWEST_ENTRIES)?;
        let samples = largest[0];
        // A count that is no other length leaves one way to read the axes.
        let lengths = known.into_iter().flat_map(|known| [known.pilot_length, known.devices, known.columns]);
        let lengths: Vec<usize> = shapes().flatten().copied().chain(lengths).collect();
        let count =
            ((HEAD_ENTRIES / size(&largest[1..])).max(2)..samples).find(|count| !lengths.contains(count))?;

        let head = load(files, known, None, Cut { count, ..Cut::new(&opened, samples).ok()? }).ok()?;
        let shape = head.measurements.shape();
        if !head.layout().starts_with('T')
            || shape[0] != count
            || (shape[1] == samples && files.layout.is_none())
        {
            return None;
        }
        let files = DataFiles { layout: Some(head.layout().to_owned()), ..files.clone() };
        let shared = head.shared.clone();
        Some((head, Self { files, known, shared, cut: Cut::new(&opened, samples).ok()?, samples }))
    }

    pub(crate) fn samples(&self) -> usize {
        self.samples
    }

    /// How many samples have been read.
    pub(crate) fn done(&self) -> usize {
        self.cut.first + self.cut.count
    }

    /// The next `most` samples, or those that are left.
    pub(crate) fn next(&mut self, most: usize) -> Result<Option<Bundle>> {
        let first = self.done();
        (self.cut.first, self.cut.count) = (first, most.min(self.samples - first));
        let portion = (first < self.samples)
            .then(|| load(&self.files, self.known, self.shared.as_ref(), self.cut.clone()))
            .transpose();
        portion.map_err(|error| match first {
            0 => error,
            _ => error.context(format!("counting the samples from number {first} on")),
        })
    }
}

fn load(files: &DataFiles, known: Option<Known>, shared: Option<&Shared>, cut: Cut) -> Result<Bundle> {
    tables::settle(&cut, &|opener: &Opener| Bundle::load_with(files, known, shared, opener))
}
