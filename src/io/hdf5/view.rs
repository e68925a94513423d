//! Handing one object to hdf5-pure, which decodes types, attributes, chunks and filters.
//!
//! It is shown the file with a new superblock, whose root is a restated copy of the object's header
//! placed after the end. So it meets no version that it lacks, and none of the other objects.

use std::collections::HashMap;

use hdf5_pure::{AttrValue, Dataset, File, FormatError, Source};

use super::checksum::sealed;
use super::header::{self, Header, Message};
use super::image::{Image, SIGNATURE, Widths, put};
use super::{explain, restate};
use crate::Result;

pub(super) type Attributes = HashMap<String, AttrValue>;

pub(super) fn dataset(image: &Image, header: &Header) -> Result<Dataset> {
    use header::*;
    let (mut messages, mut tail) = (Vec::new(), Vec::new());
    for kind in [DATASPACE, DATATYPE, OLD_FILL_VALUE, FILL_VALUE, EXTERNAL_FILES, LAYOUT, FILTERS] {
        let Some(message) = header.find(kind) else { continue };
        messages.push(match kind {
            DATATYPE => restate::datatype(image, message)?,
            LAYOUT => Message { body: restate::layout(image, &message.body, &mut tail)?, ..*message },
            _ => message.clone(),
        });
    }
    open(image, &Header(messages), tail)?.dataset("/").map_err(explain)
}

/// At least the attributes that MATLAB and Octave set. Others may be of any type, and do not matter.
pub(super) fn attributes(image: &Image, header: &Header) -> Result<Attributes> {
    let matters = |message: &&Message| match message.kind {
        header::ATTRIBUTE => {
            let is_prefix = |bytes: &[u8]| matches!(bytes, b"MATLAB_" | b"OCTAVE_");
            message.shared || message.body.windows(7).take(10).any(is_prefix)
        }
        kind => kind == header::ATTRIBUTE_INFO,
    };
    let header = Header(header.0.iter().filter(matters).cloned().collect());
    if header.0.is_empty() {
        return Ok(Attributes::new());
    }
    // Attributes that are stored outside the header cannot be told apart before they are decoded.
    let foreign = !image.matlab && header.0.iter().all(|m| m.shared || m.kind == header::ATTRIBUTE_INFO);
    match open(image, &header, Vec::new())?.root().attrs() {
        Err(_) if foreign => Ok(Attributes::new()),
        attributes => attributes.map_err(explain),
    }
}

/// A superblock of version 2.
pub(super) fn superblock(widths: Widths, extension: Option<u64>, end: u64, root: u64) -> Vec<u8> {
    let mut block = [SIGNATURE, &[2, widths.address as u8, widths.length as u8, 0]].concat();
    for address in [0, extension.unwrap_or(u64::MAX), end, root] {
        put(&mut block, address, widths.address);
    }
    sealed(block)
}

fn open(image: &Image, header: &Header, mut tail: Vec<u8>) -> Result<File> {
    let root = image.length + tail.len() as u64;
    tail.extend(header.to_bytes());
    let head = superblock(image.widths, image.extension, image.length + tail.len() as u64, root);
    File::from_source(View { head, image: image.clone(), tail }).map_err(explain)
}

struct View {
    /// Covers the start of the image. No superblock is shorter.
    head: Vec<u8>,
    image: Image,
    tail: Vec<u8>,
}

impl Source for View {
    fn len(&self) -> u64 {
        self.image.length + self.tail.len() as u64
    }

    fn read_at(&self, offset: u64, buffer: &mut [u8]) -> Result<(), FormatError> {
        let end = offset.saturating_add(buffer.len() as u64);
        if end > self.len() {
            return Err(FormatError::UnexpectedEof {
                expected: end as usize,
                available: self.len() as usize,
            });
        }
        let Image { source, base, length, .. } = &self.image;
        let (inside, beyond) = buffer.split_at_mut((end.min(*length).saturating_sub(offset)) as usize);
        if !inside.is_empty() {
            source.read_at(base + offset, inside)?;
        }
        beyond.copy_from_slice(&self.tail[offset.saturating_sub(*length) as usize..][..beyond.len()]);
        let covered = self.head.iter().skip(offset.try_into().unwrap_or(usize::MAX));
        inside.iter_mut().zip(covered).for_each(|(byte, new)| *byte = *new);
        Ok(())
    }
}
