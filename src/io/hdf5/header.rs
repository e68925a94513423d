//! Object headers: the messages that describe a group or a dataset.

use std::collections::HashSet;

use super::checksum::{sealed, verify};
use super::image::{Image, put};
use crate::Result;
use crate::io::element::{check_claim, damaged};

pub(super) const DATASPACE: u16 = 0x01;
pub(super) const LINK_INFO: u16 = 0x02;
pub(super) const DATATYPE: u16 = 0x03;
pub(super) const OLD_FILL_VALUE: u16 = 0x04;
pub(super) const FILL_VALUE: u16 = 0x05;
pub(super) const LINK: u16 = 0x06;
pub(super) const EXTERNAL_FILES: u16 = 0x07;
pub(super) const LAYOUT: u16 = 0x08;
pub(super) const FILTERS: u16 = 0x0b;
pub(super) const ATTRIBUTE: u16 = 0x0c;
const CONTINUATION: u16 = 0x10;
pub(super) const SYMBOL_TABLE: u16 = 0x11;
pub(super) const ATTRIBUTE_INFO: u16 = 0x15;

/// The flag of a message whose body only says where the real one is.
const SHARED: u8 = 2;

#[derive(Clone)]
pub(super) struct Message {
    pub kind: u16,
    pub shared: bool,
    pub body: Vec<u8>,
}

pub(super) struct Header(pub Vec<Message>);

impl Header {
    pub(super) fn read(image: &Image, address: u64) -> Result<Self> {
        let start = image.peek(address, 40)?;
        let mut fields = image.fields(&start);
        // Version 2 has a signature and checksums, and its flags tell which fields are present.
        let modern = start.starts_with(b"OHDR");
        let (size, flags) = if modern {
            let flags = fields.skip(5)?.size(1)?;
            fields.skip(16 * (flags >> 5 & 1) + 4 * (flags >> 4 & 1))?;
            (fields.number(1 << (flags & 3))?.saturating_add(4), flags)
        } else if fields.number(1)? == 1 {
            (fields.skip(7)?.number(8)? & 0xffff_ffff, 0)
        } else {
            return Err(damaged("an object has no header"));
        };
        let (kind_width, padding) = if modern { (1, flags >> 1 & 2) } else { (2, 3) };
        let prefix = start.len() - fields.rest.len();

        let mut blocks = vec![(address, size.saturating_add(prefix as u64), prefix)];
        let (mut messages, mut seen, mut total) = (Vec::new(), HashSet::new(), 0_u64);
        while let Some((address, size, prefix)) = blocks.pop() {
            total = total.saturating_add(size);
            check_claim(total, image.length)?;
            visit(&mut seen, address)?;
            let block = image.read(address, size)?;
            let mut fields = image.fields(if modern { verify(&block)? } else { &block });
            fields.skip(prefix)?;
            while fields.rest.len() >= kind_width + 3 + padding {
                let (kind, size) = (fields.number(kind_width)? as u16, fields.size(2)?);
                let shared = fields.take(1 + padding)?[0] & SHARED != 0;
                let body = fields.take(size)?;
                if kind == CONTINUATION {
                    let mut fields = image.fields(body);
                    blocks.push((fields.address()?, fields.length()?, if modern { 4 } else { 0 }));
                } else if kind != 0 {
                    messages.push(Message { kind, shared, body: body.to_vec() });
                }
            }
        }
        Ok(Self(messages))
    }

    pub(super) fn find(&self, kind: u16) -> Option<&Message> {
        self.0.iter().find(|message| message.kind == kind)
    }

    pub(super) fn is_dataset(&self) -> bool {
        self.find(LAYOUT).is_some()
    }

    pub(super) fn is_group(&self) -> bool {
        [SYMBOL_TABLE, LINK_INFO, LINK].into_iter().any(|kind| self.find(kind).is_some())
    }

    /// The header in version 2, as one block.
    pub(super) fn to_bytes(&self) -> Vec<u8> {
        let mut block = b"OHDR\x02\x03".to_vec();
        put(&mut block, self.0.iter().map(|message| 4 + message.body.len() as u64).sum(), 8);
        for Message { kind, shared, body } in &self.0 {
            block.push(*kind as u8);
            put(&mut block, body.len() as u64, 2);
            block.push(if *shared { SHARED } else { 0 });
            block.extend(body);
        }
        sealed(block)
    }
}

/// Refuses a block that a walk has met before, since the walk might then never end.
pub(super) fn visit(seen: &mut HashSet<u64>, address: u64) -> Result<()> {
    if seen.insert(address) { Ok(()) } else { Err(damaged("its blocks form a loop")) }
}
