//! NumPy's `.npz` format: a zip archive of npy files.

use std::io::{Cursor, Read, Seek, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipArchive, ZipWriter};

use super::Array;
use super::element::{MAX_DEFLATE_RATIO, check_claim, damaged, unreadable};
use super::guard::guarded;
use super::item::Item;
use super::npy::{self, Header};
use crate::error::ensure;
use crate::{Error, Result};

/// Where an npy file lies in its archive.
#[derive(Clone, Copy)]
pub(super) struct Member {
    pub start: u64,
    /// Its bytes in the archive, and once unpacked.
    pub packed: u64,
    pub size: u64,
    pub deflated: bool,
    pub checksum: Option<u32>,
}

pub(super) fn matches(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PK\x03\x04") || bytes.starts_with(b"PK\x05\x06")
}

pub(super) fn list(bytes: &[u8]) -> Result<Vec<Item>> {
    list_members(Cursor::new(bytes), bytes.len() as u64, |name, header, index, _| {
        header.item(name, move |bytes| guarded(|| load(bytes, index)))
    })
}

/// Lists an archive of `length` bytes. `item` gets the name, header, index and place of each array.
pub(super) fn list_members(
    source: impl Read + Seek,
    length: u64,
    mut item: impl FnMut(&str, Header, usize, Member) -> Item,
) -> Result<Vec<Item>> {
    guarded(|| {
        let mut archive = ZipArchive::new(source).map_err(damaged)?;
        let names: Vec<String> =
            (archive.file_names_raw()).map(|name| String::from_utf8_lossy(name).into_owned()).collect();
        let has = |ending: &str| names.iter().any(|name| name.ends_with(ending));
        ensure!(
            !has("/data.pkl"),
            "this is a PyTorch pickle, and pickles are never loaded; \
             save the tensors with safetensors or `numpy.savez`"
        );
        ensure!(!has("[Content_Types].xml"), "this is a spreadsheet; save the sheet as CSV");
        let list_member = |(index, member): (usize, &String)| {
            let Some(name) = member.strip_suffix(".npy") else {
                return Item::unsupported(member, &[], "file", "it is not an npy file");
            };
            match open_member(&mut archive, index, length) {
                Ok((header, place, _)) => item(name, header, index, place),
                Err(error) => Item::unsupported(name, &[], "unreadable", error),
            }
        };
        Ok(names.iter().enumerate().map(list_member).collect())
    })
}

fn open_member(
    archive: &mut ZipArchive<impl Read + Seek>,
    index: usize,
    length: u64,
) -> Result<(Header, Member, impl Read)> {
    let mut member = archive
        .by_index(index)
        .map_err(|error| Error::input(format!("{error}; save the file again with `numpy.savez`")))?;
    let (packed, size) = (member.compressed_size(), member.size());
    let stored = member.compression() == CompressionMethod::Stored;
    check_claim(packed, length)?;
    check_claim(size, packed * if stored { 1 } else { MAX_DEFLATE_RATIO })?;
    let start = member.data_start().ok_or_else(|| damaged("a member has no data"))?;
    let place = Member { start, packed, size, deflated: !stored, checksum: Some(member.crc32()) };
    Ok((Header::read(&mut member, size)?, place, member))
}

fn load(bytes: &[u8], index: usize) -> Result<Array> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let (header, _, mut member) = open_member(&mut archive, index, bytes.len() as u64)?;
    let array = header.read_array(&mut member)?;
    // Reading past the end is what makes the archive compare its checksum.
    check_end(&mut member).map(|()| array)
}

/// Refuses a member that goes on after its array.
pub(super) fn check_end(member: &mut impl Read) -> Result<()> {
    match member.read(&mut [0]).map_err(unreadable)? {
        0 => Ok(()),
        _ => Err(damaged("more data follows than the header declares")),
    }
}

/// An uncompressed archive with fixed dates, so that equal arrays give equal bytes.
pub(super) fn to_bytes(arrays: &[(&str, &Array)]) -> Result<Vec<u8>> {
    let write = || -> zip::result::ZipResult<Vec<u8>> {
        let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
        for (name, array) in arrays {
            let bytes = npy::to_bytes(array);
            let options = SimpleFileOptions::default()
                .compression_method(CompressionMethod::Stored)
                .last_modified_time(DateTime::DEFAULT)
                .large_file(bytes.len() >= i32::MAX as usize);
            archive.start_file(format!("{name}.npy"), options)?;
            archive.write_all(&bytes)?;
        }
        Ok(archive.finish()?.into_inner())
    };
    write().map_err(|error| Error::failure(format!("cannot build the archive: {error}")))
}
