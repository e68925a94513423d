//! Writing npy, npz and HDF5 files whose arrays grow side by side.
//!
//! The number of samples is known from the start, so each array is given its stretch of the file
//! and every number is written once. What describes the arrays is written last.

use std::io::{Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use flate2::Crc;

use super::archive::{self, Member};
use crate::error::ensure;
use crate::io::array::entry_count;
use crate::io::atomic::{Draft, cannot_write};
use crate::io::element::{Element, encoded, part_type};
use crate::io::hdf5::plain::{self, Placed};
use crate::io::write::{Format, too_many_for_npy};
use crate::io::{Array, FORMAT_NAME, npy};
use crate::{Error, Result};

/// The disk is asked to catch up after about this much.
const FLUSH_BYTES: f64 = 16e6;

/// A file that gets its name only once it is whole. Dropping the writer leaves nothing behind.
pub(crate) struct SampleWriter {
    path: PathBuf,
    format: Format,
    draft: Draft,
    samples: usize,
    done: usize,
    regions: Vec<Region>,
    /// The end of the last region.
    end: u64,
    /// Set while a write is under way, and so for good if it fails.
    broken: bool,
}

/// The stretch of the file that holds one array.
struct Region {
    name: String,
    shape: Vec<usize>,
    /// The type of a real number or part, and whether the array is complex.
    kind: (Element, bool),
    start: u64,
    /// Where the next bytes go.
    at: u64,
    checksum: Crc,
}

impl SampleWriter {
    /// Starts a file of `samples` samples. It is `None` for a format that is only written whole.
    pub(crate) fn create(path: &Path, samples: usize) -> Result<Option<Self>> {
        let (format, end) = match Format::of(path)? {
            format @ (Format::Npy | Format::Npz) => (format, 0),
            Format::Hdf5 => (Format::Hdf5, plain::FIRST_ADDRESS),
            _ => return Ok(None),
        };
        let (path, draft) = (path.to_owned(), Draft::new(path)?);
        Ok(Some(Self { path, format, draft, samples, done: 0, regions: Vec::new(), end, broken: false }))
    }

    /// Adds equally many samples to each array. Every call must give the names, the number types and
    /// the shapes of a sample that the first did, in the same order.
    pub(crate) fn append(&mut self, arrays: &[(&str, &Array)]) -> Result<()> {
        self.begin()?;
        let count = arrays.first().and_then(|(_, array)| array.shape().first().copied());
        let count = count.filter(|&count| count <= self.samples - self.done);
        let count =
            count.ok_or_else(|| self.misuse("there are more samples than announced, or no axis for them"))?;
        if self.regions.is_empty() {
            self.check_names(arrays)?;
            for (name, array) in arrays {
                let sample = array.shape().get(1..).unwrap_or_default();
                self.add_region(name, array, [&[self.samples], sample].concat())?;
            }
        }
        let fits = |(region, (name, array)): (&Region, &(&str, &Array))| {
            region.name == self.format.stored_name(name)
                && region.kind == (part_type(array), array.is_complex())
                && array.shape().split_first() == Some((&count, &region.shape[1..]))
        };
        if arrays.len() != self.regions.len() || !self.regions.iter().zip(arrays).all(fits) {
            return Err(self.misuse("the samples differ in their names, types or shapes"));
        }
        for (region, (_, array)) in arrays.iter().enumerate() {
            self.add_bytes(region, &encoded(array))?;
        }
        let written =
            |samples: usize| (samples as f64 / self.samples as f64 * self.end as f64 / FLUSH_BYTES) as u64;
        if written(self.done + count) > written(self.done) {
            self.draft.flush_meanwhile()?;
        }
        (self.done, self.broken) = (self.done + count, false);
        Ok(())
    }

    /// Adds arrays that do not go by sample, and puts the file in its place.
    pub(crate) fn finish(mut self, whole: &[(&str, &Array)]) -> Result<PathBuf> {
        self.begin()?;
        if self.done < self.samples {
            return Err(self.misuse(&format!("only {} of {} samples were given", self.done, self.samples)));
        }
        // A file of one array has no room for the format mark.
        let has_room = |entry: &&(&str, &Array)| self.format != Format::Npy || entry.0 != FORMAT_NAME;
        let whole: Vec<_> = whole.iter().filter(has_room).copied().collect();
        self.check_names(&whole)?;
        for (name, array) in whole {
            self.add_region(name, array, array.shape().to_vec())?;
            self.add_bytes(self.regions.len() - 1, &encoded(array))?;
        }
        match self.format {
            Format::Npz => {
                let members: Vec<Member> = self.regions.iter().map(Region::member).collect();
                members.iter().try_for_each(|member| self.write_at(member.start, &member.local_header()))?;
                self.write_at(self.end, &archive::directory(&members, self.end))?;
            }
            Format::Hdf5 => {
                let placed: Vec<_> = self.regions.iter().map(Region::placed).collect();
                let (superblock, headers) = plain::describe(&placed, self.end);
                self.write_at(self.end, &headers)?;
                self.write_at(0, &superblock)?;
            }
            _ => {}
        }
        self.draft.commit().map(|()| self.path)
    }

    fn begin(&mut self) -> Result<()> {
        if std::mem::replace(&mut self.broken, true) {
            Err(self.misuse("an earlier write failed"))
        } else {
            Ok(())
        }
    }

    fn misuse(&self, what: &str) -> Error {
        Error::failure(format!("internal error: {what}")).in_file(&self.path)
    }

    /// Refuses arrays that cannot join those already in the file.
    fn check_names(&self, arrays: &[(&str, &Array)]) -> Result<()> {
        let added = arrays.iter().map(|entry| self.format.stored_name(entry.0));
        let names: Vec<String> = self.regions.iter().map(|region| region.name.clone()).chain(added).collect();
        let check = || {
            if self.format == Format::Npy && names.len() != 1 {
                return Err(too_many_for_npy(&names));
            }
            for (i, name) in names.iter().enumerate() {
                ensure!(!names[..i].contains(name), "two arrays would both be called `{name}`; rename one");
                ensure!(
                    (1..=512).contains(&name.len()),
                    "an array's name must have 1 to 512 bytes; rename it"
                );
            }
            Ok(())
        };
        check().map_err(|e| e.in_file(&self.path))
    }

    fn add_region(&mut self, name: &str, like: &Array, shape: Vec<usize>) -> Result<()> {
        let kind = (part_type(like), like.is_complex());
        let size = entry_count(&shape)? * kind.0.size() * (1 + usize::from(kind.1));
        let header = if self.format == Format::Hdf5 { Vec::new() } else { npy::header_bytes(like, &shape) };
        let (name, start) = (self.format.stored_name(name), self.end);
        let mut region = Region { name, shape, kind, start, at: start, checksum: Crc::new() };
        if self.format == Format::Npz {
            region.at += region.member_of_size(0).local_header().len() as u64;
        }
        self.end = (region.at + header.len() as u64).saturating_add(size as u64);
        self.regions.push(region);
        self.add_bytes(self.regions.len() - 1, &header)
    }

    fn add_bytes(&mut self, region: usize, bytes: &[u8]) -> Result<()> {
        self.write_at(self.regions[region].at, bytes)?;
        let region = &mut self.regions[region];
        region.at += bytes.len() as u64;
        if self.format == Format::Npz {
            region.checksum.update(bytes);
        }
        Ok(())
    }

    fn write_at(&self, at: u64, bytes: &[u8]) -> Result<()> {
        let mut file = self.draft.file();
        let written = file.seek(SeekFrom::Start(at)).and_then(|_| file.write_all(bytes));
        written.map_err(|error| cannot_write(&self.path, &error))
    }
}

impl Region {
    fn member_of_size(&self, size: u64) -> Member {
        Member { name: format!("{}.npy", self.name), start: self.start, size, checksum: self.checksum.sum() }
    }

    /// The full region as a member of an archive.
    fn member(&self) -> Member {
        self.member_of_size(self.at - self.start - self.member_of_size(0).local_header().len() as u64)
    }

    /// The full region as a dataset.
    fn placed(&self) -> Placed<'_> {
        let (part, complex) = self.kind;
        Placed { name: &self.name, shape: &self.shape, part, complex, bytes: self.start..self.at }
    }
}
