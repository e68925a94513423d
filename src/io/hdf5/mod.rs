//! HDF5: MAT version 7.3, Octave's `save -hdf5`, and plain files as h5py writes them.
//!
//! proxfold walks the groups itself, and hdf5-pure decodes each dataset; [`view`] joins the two.

mod checksum;
mod header;
mod image;
mod index;
mod links;
mod listing;
mod numbers;
pub(super) mod plain;
mod restate;
mod view;
mod write;

use std::fmt::Display;
use std::io::Cursor;

use hdf5_pure::{FormatError, ReadSeekSource, Source};

use super::element::damaged;
use super::file::Contents;
use super::guard::guarded;
use super::samples::Openers;
use crate::{Error, Result};
use image::{Image, SIGNATURE, signature_places};
use listing::Listing;
pub(super) use write::to_bytes;

pub(super) fn matches(bytes: &[u8]) -> bool {
    signature_places(bytes.len() as u64).any(|at| bytes[at as usize..].starts_with(SIGNATURE))
}

/// Takes the bytes, because the datasets keep them.
pub(super) fn list(bytes: Vec<u8>) -> Result<Contents> {
    list_source(ReadSeekSource::new(Cursor::new(bytes)).map_err(damaged)?, &mut Openers::new())
}

/// Lists a file without loading it, if it is HDF5.
pub(super) fn list_on_disk(
    source: impl Source + Send + Sync + 'static,
    openers: &mut Openers,
) -> Result<Option<Contents>> {
    let signed = |at| source.read_exact_at(at, SIGNATURE.len()).is_ok_and(|found| found == SIGNATURE);
    signature_places(source.len()).any(signed).then(|| list_source(source, openers)).transpose()
}

fn list_source(source: impl Source + Send + Sync + 'static, openers: &mut Openers) -> Result<Contents> {
    let image = Image::new(source)?;
    let listing = guarded(|| Listing::of(&image))?;
    openers.extend(listing.openers);
    let format = if image.matlab { "MAT v7.3" } else { "HDF5" };
    Ok(Contents { format, items: listing.items, aliases: listing.aliases })
}

/// The error for a part of HDF5 that a sound file may use.
fn not_read(feature: impl Display) -> Error {
    Error::input(format!(
        "it uses {feature}, which is not supported; save a plain copy with h5py's default settings, \
         as in `new[name] = old[name][()]`"
    ))
}

/// Tells what hdf5-pure lacks from what is wrong with the file.
fn explain(error: hdf5_pure::Error) -> Error {
    use FormatError::*;
    let hdf5_pure::Error::Format(cause) = &error else { return damaged(error) };
    match cause {
        UnsupportedFilter(id) => not_read(match id {
            4 => "the filter SZIP".to_owned(),
            5 => "the filter N-bit".to_owned(),
            307 => "the filter bzip2".to_owned(),
            32001 | 32026 => "the filter Blosc".to_owned(),
            32004 => "the filter LZ4".to_owned(),
            32008 => "the filter Bitshuffle".to_owned(),
            32013 => "the filter ZFP".to_owned(),
            32015 => "the filter Zstandard".to_owned(),
            _ => format!("the filter {id}"),
        }),
        InvalidDatatypeClass(11) => not_read("a rare form of HDF5's native complex numbers"),
        InvalidDatatypeClass(_) | InvalidDatatypeVersion { .. } | InvalidReferenceType(_) => {
            not_read("a newer kind of type")
        }
        InvalidLayoutVersion(6..) | InvalidLayoutClass(4..) | InvalidChunkIndexType(6..) => {
            not_read("a newer kind of storage")
        }
        UnsupportedVirtualLayout | UnsupportedExternalStorage => not_read("storage in other files"),
        UnsupportedFilteredHeapObject | UnsupportedSohmReference => not_read("shared or compressed headers"),
        UnreadableFillValue | UnsupportedFillValueVersion(_) => not_read("a rare kind of fill value"),
        FilterError(why) if why.contains("support") => not_read(format!("a rare filter setting ({why})")),
        _ => damaged(error),
    }
}
