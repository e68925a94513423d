//! NumPy's `.npz` format: a zip archive of npy files.

use std::io::{Cursor, Read, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, DateTime, ZipArchive, ZipWriter};

use super::Array;
use super::element::{MAX_DEFLATE_RATIO, check_claim, damaged, unreadable};
use super::guard::guarded;
use super::item::Item;
use super::npy::{self, Header};
use crate::error::ensure;
use crate::{Error, Result};

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

pub(super) fn list(bytes: &[u8]) -> Result<Vec<Item>> {
    guarded(|| {
        let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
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
            match open_member(&mut archive, index, bytes.len()) {
                Ok((header, _)) => header.item(name, move |bytes| guarded(|| load(bytes, index))),
                Err(error) => Item::unsupported(name, &[], "unreadable", error),
            }
        };
        Ok(names.iter().enumerate().map(list_member).collect())
    })
}

fn open_member(archive: &mut Archive<'_>, index: usize, file_size: usize) -> Result<(Header, impl Read)> {
    let mut member = archive
        .by_index(index)
        .map_err(|error| Error::input(format!("{error}; save the file again with `numpy.savez`")))?;
    let (packed, size) = (member.compressed_size(), member.size());
    let stored = member.compression() == CompressionMethod::Stored;
    check_claim(packed, file_size as u64)?;
    check_claim(size, packed * if stored { 1 } else { MAX_DEFLATE_RATIO })?;
    Ok((Header::read(&mut member, size)?, member))
}

fn load(bytes: &[u8], index: usize) -> Result<Array> {
    let mut archive = ZipArchive::new(Cursor::new(bytes)).map_err(damaged)?;
    let (header, mut member) = open_member(&mut archive, index, bytes.len())?;
    let array = header.read_array(&mut member)?;
    // Reading past the end is what makes the archive compare its checksum.
    match member.read(&mut [0]).map_err(unreadable)? {
        0 => Ok(array),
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
