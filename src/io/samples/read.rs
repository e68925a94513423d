//! Reading npy, npz and HDF5 files where they are.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufReader, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;
use hdf5_pure::{ReadSeekSource, Source};

use crate::Result;
use crate::io::element::{damaged, unreadable};
use crate::io::file::Contents;
use crate::io::item::{Item, printable};
use crate::io::npy::{self, Header};
use crate::io::npz::{self, Member};
use crate::io::{Array, ArrayFile, Values, hdf5};

/// Gives the entries of the next so many samples.
type Samples = Box<dyn FnMut(usize) -> Result<Values> + Send>;
/// Starts at the first sample of an array.
pub(in crate::io) type Opener = Box<dyn Fn() -> Result<Samples>>;
/// The shape and the opener of each array whose samples are stored one after another, by name.
pub(in crate::io) type Openers = HashMap<String, (Vec<usize>, Opener)>;

/// One handle serves all readers, so they are not disturbed if the file is replaced meanwhile.
type Shared = Arc<ReadSeekSource<File>>;

/// An array file of which only the list of entries is in memory.
pub(crate) struct DiskFile {
    arrays: ArrayFile,
    openers: Openers,
}

impl DiskFile {
    /// Opens a regular npy, npz or HDF5 file. Anything else gives `None`, and is for
    /// [`ArrayFile::open`] to read or to refuse.
    pub(crate) fn open(path: &Path) -> Result<Option<Self>> {
        let Some(file) = path.is_file().then(|| File::open(path).ok()).flatten() else { return Ok(None) };
        let mut openers = Openers::new();
        let contents = list(path, file, &mut openers).map_err(|e| e.in_file(path))?;
        Ok(contents.map(|contents| Self { arrays: ArrayFile::on_disk(path, contents), openers }))
    }

    /// The entries, to search and to read whole. Reading one takes only its own bytes from the disk.
    pub(crate) fn arrays(&self) -> &ArrayFile {
        &self.arrays
    }

    pub(in crate::io) fn into_arrays(self) -> ArrayFile {
        self.arrays
    }

    /// A reader of the entry with exactly this name. There is none for what must be read whole or
    /// cannot be read: a scalar, an array in Fortran's or MATLAB's order, or NumPy's long doubles.
    pub(crate) fn samples(&self, name: &str) -> Result<Option<SampleReader>> {
        let Some((shape, open)) = self.openers.get(name) else { return Ok(None) };
        let (path, name) = (self.arrays.path().to_owned(), name.to_owned());
        let samples = open().map_err(|e| e.context(format!("`{name}`")).in_file(&path))?;
        Ok(Some(SampleReader { path, name, shape: shape.clone(), done: 0, samples: Ok(samples) }))
    }
}

/// The samples of one array, in order.
pub(crate) struct SampleReader {
    path: PathBuf,
    name: String,
    shape: Vec<usize>,
    done: usize,
    /// After an error the place in the file is lost, so the error stays.
    samples: Result<Samples>,
}

impl SampleReader {
    /// The shape of the whole array.
    #[cfg(test)]
    pub(crate) fn shape(&self) -> &[usize] {
        &self.shape
    }

    /// The next `most` samples, or those that are left, or `None` at the end.
    ///
    /// The checksum of an npz member is compared with its last samples, so what was made of earlier
    /// ones must not be kept before then.
    pub(crate) fn read(&mut self, most: usize) -> Result<Option<Array>> {
        let count = most.max(1).min(self.shape[0] - self.done);
        let samples = self.samples.as_mut().map_err(|error| error.clone())?;
        if count == 0 {
            return Ok(None);
        }
        let range =
            samples(count).and_then(|values| Array::new([&[count], &self.shape[1..]].concat(), values));
        let range = range.map_err(|e| e.context(format!("`{}`", self.name)).in_file(&self.path));
        self.done += count;
        range.inspect_err(|error| self.samples = Err(error.clone())).map(Some)
    }
}

fn list(path: &Path, file: File, openers: &mut Openers) -> Result<Option<Contents>> {
    let directory = file.try_clone().map_err(unreadable)?;
    let source = Arc::new(ReadSeekSource::new(file).map_err(damaged)?);
    let length = source.len();
    let start = source.read_exact_at(0, length.min(8) as usize).map_err(damaged)?;
    let mut item = |name: &str, header: Header, member: Member| {
        let stored = Stored { source: source.clone(), member };
        stored.list(name, &header, openers)
    };
    Ok(Some(if start.starts_with(npy::MAGIC) {
        let member = Member { start: 0, packed: length, size: length, deflated: false, checksum: None };
        let (header, _) = Stored { source: source.clone(), member }.open()?;
        Contents::new(
            "npy",
            vec![item(&path.file_stem().unwrap_or_default().to_string_lossy(), header, member)],
        )
    } else if npz::matches(&start) {
        let list = |name: &str, header, _, member| item(name, header, member);
        Contents::new("npz", npz::list_members(BufReader::new(directory), length, list)?)
    } else {
        return hdf5::list_on_disk(ReadSeekSource::new(directory).map_err(damaged)?, openers);
    }))
}

/// An npy file, alone or inside an archive.
#[derive(Clone)]
struct Stored {
    source: Shared,
    member: Member,
}

type Stream = CrcReader<Box<dyn Read + Send>>;

impl Stored {
    fn list(self, name: &str, header: &Header, openers: &mut Openers) -> Item {
        let whole = self.clone();
        let item = header.item(name, move |_| {
            let (header, mut stream) = whole.open()?;
            let array = header.read_array(&mut stream)?;
            whole.check_end(&mut stream).map(|()| array)
        });
        // Of repeated names the last counts.
        openers.remove(&item.entry.name);
        if item.entry.unsupported.is_none() && header.has_separate_rows() && !header.shape.is_empty() {
            openers.insert(printable(name), (header.shape.clone(), Box::new(move || self.clone().samples())));
        }
        item
    }

    fn open(&self) -> Result<(Header, Stream)> {
        let Member { start, packed, size, deflated, .. } = self.member;
        let section = Section { source: self.source.clone(), at: start, end: start.saturating_add(packed) };
        let section = BufReader::with_capacity(1 << 16, section);
        let mut stream: Stream =
            CrcReader::new(if deflated { Box::new(DeflateDecoder::new(section)) } else { Box::new(section) });
        Ok((Header::read(&mut stream, size)?, stream))
    }

    fn samples(self) -> Result<Samples> {
        let (header, mut stream) = self.open()?;
        let mut left = header.shape.first().copied().unwrap_or(0);
        Ok(Box::new(move |count| {
            let values = header.read_rows(&mut stream, count)?;
            left = left.saturating_sub(count);
            if left == 0 {
                self.check_end(&mut stream)?;
            }
            Ok(values)
        }))
    }

    fn check_end(&self, stream: &mut Stream) -> Result<()> {
        let Some(checksum) = self.member.checksum else { return Ok(()) };
        npz::check_end(stream)?;
        if stream.crc().sum() == checksum { Ok(()) } else { Err(damaged("a checksum does not match")) }
    }
}

/// A stretch of a shared file.
struct Section {
    source: Shared,
    at: u64,
    end: u64,
}

impl Read for Section {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (self.end - self.at).min(buffer.len() as u64) as usize;
        self.source
            .read_at(self.at, &mut buffer[..count])
            .map_err(|cause| io::Error::other(cause.to_string()))?;
        self.at += count as u64;
        Ok(count)
    }
}
