//! The bytes of an HDF5 file, its superblock, and the fields that its structures are made of.

use std::sync::Arc;

use hdf5_pure::Source;

use super::checksum::verify;
use super::not_read;
use crate::Result;
use crate::error::ensure;
use crate::io::element::{check_claim, damaged};
use crate::io::memory::check_room;

pub(super) const SIGNATURE: &[u8] = b"\x89HDF\r\n\x1a\n";

/// Where the signature may be: at the start or, after a user block, at a power of two from 512.
pub(super) fn signature_places(length: u64) -> impl Iterator<Item = u64> {
    [0].into_iter().chain((9..63).map(|power| 1 << power)).take_while(move |at| at + 8 <= length)
}

/// A file without its user block, so that an address is an offset.
#[derive(Clone)]
pub(super) struct Image {
    pub source: Arc<dyn Source + Send + Sync>,
    /// The length of the user block.
    pub base: u64,
    pub length: u64,
    /// The bytes of an address and of a length.
    pub widths: Widths,
    pub root: u64,
    /// The superblock's extension, which leads to the messages that objects share.
    pub extension: Option<u64>,
    pub matlab: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Widths {
    pub address: usize,
    pub length: usize,
}

impl Image {
    pub(super) fn new(source: impl Source + Send + Sync + 'static) -> Result<Self> {
        let holds = |at, text: &[u8]| source.read_exact_at(at, text.len()).is_ok_and(|found| found == text);
        let base = signature_places(source.len()).find(|&at| holds(at, SIGNATURE));
        let base = base.ok_or_else(|| damaged("the HDF5 signature is missing"))?;
        let (length, matlab) = (source.len() - base, holds(0, b"MATLAB"));
        let block = source.read_exact_at(base, length.min(128) as usize).map_err(damaged)?;

        let mut fields = Fields { rest: &block, widths: Widths { address: 8, length: 8 } };
        let version = fields.skip(SIGNATURE.len())?.number(1)?;
        if version > 3 {
            return Err(not_read(format!("version {version} of the superblock")));
        }
        fields.skip(if version < 2 { 4 } else { 0 })?;
        let widths = Widths { address: fields.size(1)?, length: fields.size(1)? };
        if ![widths.address, widths.length].iter().all(|width| [2, 4, 8].contains(width)) {
            return Err(not_read(format!(
                "{}-byte addresses with {}-byte lengths",
                widths.address, widths.length
            )));
        }
        fields.widths = widths;
        let stated_base = fields.skip([9, 13, 1, 1][version as usize])?.address()?;
        let (extension, end) = (fields.optional_address()?, fields.address()?);
        if version < 2 {
            let has_driver = fields.optional_address()?.is_some();
            ensure!(
                !has_driver || end <= source.len(),
                "this is one part of an HDF5 file that is spread over several; join them with `h5repart`"
            );
            fields.length()?;
        }
        let root = fields.address()?;
        if version >= 2 {
            fields.skip(4)?;
            verify(&block[..block.len() - fields.rest.len()])?;
        }
        check_claim(end.saturating_sub(stated_base), length)?;
        let extension = extension.filter(|_| version >= 2);
        Ok(Self { source: Arc::new(source), base, length, widths, root, extension, matlab })
    }

    pub(super) fn read(&self, address: u64, count: u64) -> Result<Vec<u8>> {
        check_claim(count, self.length.saturating_sub(address))?;
        if count > 1 << 20 {
            check_room(count as f64, "reading the file")?;
        }
        self.source.read_exact_at(self.base.saturating_add(address), count as usize).map_err(damaged)
    }

    /// Up to `count` bytes, for a structure that tells its own length.
    pub(super) fn peek(&self, address: u64, count: u64) -> Result<Vec<u8>> {
        self.read(address, count.min(self.length.saturating_sub(address)))
    }

    pub(super) fn fields<'a>(&self, bytes: &'a [u8]) -> Fields<'a> {
        Fields { rest: bytes, widths: self.widths }
    }
}

/// A cursor over little-endian fields.
pub(super) struct Fields<'a> {
    pub rest: &'a [u8],
    widths: Widths,
}

impl<'a> Fields<'a> {
    pub(super) fn take(&mut self, count: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..count).ok_or_else(|| damaged("a structure ends early"))
    }

    pub(super) fn skip(&mut self, count: usize) -> Result<&mut Self> {
        self.take(count).map(|_| self)
    }

    pub(super) fn signed(&mut self, signature: &str) -> Result<&mut Self> {
        if self.take(signature.len())? != signature.as_bytes() {
            return Err(damaged(format!("a block lacks its signature {signature}")));
        }
        Ok(self)
    }

    pub(super) fn number(&mut self, width: usize) -> Result<u64> {
        Ok(self.take(width)?.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub(super) fn size(&mut self, width: usize) -> Result<usize> {
        self.number(width).map(|size| size.try_into().unwrap_or(usize::MAX))
    }

    pub(super) fn length(&mut self) -> Result<u64> {
        self.number(self.widths.length)
    }

    pub(super) fn address(&mut self) -> Result<u64> {
        self.number(self.widths.address)
    }

    /// An address, unless all its bits are set.
    pub(super) fn optional_address(&mut self) -> Result<Option<u64>> {
        let undefined = u64::MAX >> (64 - 8 * self.widths.address);
        self.address().map(|address| Some(address).filter(|&address| address != undefined))
    }
}

/// Appends a little-endian field of up to 8 bytes.
pub(super) fn put(out: &mut Vec<u8>, number: u64, width: usize) {
    out.extend(&number.to_le_bytes()[..width]);
}
