//! The two structures that index large groups and some chunks: version 2 B-trees and fractal heaps.

use std::collections::HashSet;

use super::checksum::verify;
use super::header::visit;
use super::image::Image;
use super::not_read;
use crate::Result;
use crate::io::element::{check_claim, damaged};

/// The signature, version and type that start a node.
const NODE_PREFIX: usize = 6;
const CHECKSUM: usize = 4;

/// The bytes that a count of up to `most` takes.
fn width_of(most: u64) -> usize {
    most.max(1).ilog2() as usize / 8 + 1
}

/// Calls `each` with every record of a version 2 B-tree, in no particular order.
pub(super) fn records(image: &Image, address: u64, mut each: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let start = image.peek(address, 40)?;
    let mut fields = image.fields(&start);
    let node_size = fields.signed("BTHD")?.skip(2)?.number(4)?;
    let (record_size, depth) = (fields.size(2)?.max(1), fields.size(2)?);
    let (root, count) = (fields.skip(2)?.optional_address()?, fields.size(2)?);

    // A pointer to a child counts the child's records and, above the lowest level, all below it.
    // The widths of those counts follow from how many could fit.
    let room = node_size.saturating_sub((NODE_PREFIX + CHECKSUM) as u64);
    let mut most = room / record_size as u64;
    let count_width = width_of(most);
    let mut pointer_sizes = vec![0];
    for level in 1..=depth {
        let size = image.widths.address + count_width + if level > 1 { width_of(most) } else { 0 };
        let here = room.saturating_sub(size as u64) / (record_size + size) as u64;
        most = most.saturating_mul(here + 1).saturating_add(here);
        pointer_sizes.push(size);
    }

    let mut nodes = Vec::from_iter(root.map(|root| (root, count, depth)));
    let (mut seen, mut total) = (HashSet::new(), 0_u64);
    while let Some((address, count, level)) = nodes.pop() {
        visit(&mut seen, address)?;
        let pointer_size = pointer_sizes[level];
        let size = count as u64 * (record_size + pointer_size) as u64;
        let size = size + (NODE_PREFIX + pointer_size + CHECKSUM) as u64;
        total = total.saturating_add(size);
        check_claim(total, image.length)?;
        let node = image.read(address, size)?;
        let mut fields = image.fields(verify(&node)?);
        fields.skip(NODE_PREFIX)?;
        (0..count).try_for_each(|_| each(fields.take(record_size)?))?;
        while !fields.rest.is_empty() {
            let mut pointer = image.fields(fields.take(pointer_size)?);
            nodes.push((pointer.address()?, pointer.size(count_width)?, level - 1));
        }
    }
    Ok(())
}

/// A fractal heap: a table of blocks whose size doubles from row to row, and of further tables.
pub(super) struct Heap<'a> {
    image: &'a Image,
    columns: u64,
    first_size: u64,
    /// Larger blocks are tables.
    largest_size: u64,
    offset_width: usize,
    root: u64,
    root_is_table: bool,
}

impl<'a> Heap<'a> {
    pub(super) fn read(image: &'a Image, address: u64) -> Result<Self> {
        let start = image.peek(address, 160)?;
        let mut fields = image.fields(&start);
        if fields.signed("FRHP")?.skip(3)?.number(2)? != 0 {
            return Err(not_read("a compressed list of names"));
        }
        fields.skip(5 + 10 * image.widths.length + 2 * image.widths.address)?;
        Ok(Self {
            image,
            columns: fields.number(2)?,
            first_size: fields.length()?,
            largest_size: fields.length()?,
            offset_width: fields.size(2)?.div_ceil(8),
            root: fields.skip(2)?.address()?,
            root_is_table: fields.number(2)? > 0,
        })
    }

    /// The object with this ID, or `None` for one too large to be kept in the blocks.
    pub(super) fn object(&self, id: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut fields = self.image.fields(id);
        if fields.number(1)? != 0 {
            return Ok(None);
        }
        let (mut offset, length) = (fields.number(self.offset_width)?, fields.number(fields.rest.len())?);
        let (mut block, mut is_table) = (self.root, self.root_is_table);
        let width = self.image.widths.address as u64;
        let first_row = self.first_size.checked_mul(self.columns).filter(|_| self.columns > 0);
        let first_row = first_row.filter(|&size| size > 0 && self.first_size <= self.largest_size);
        let first_row = first_row.ok_or_else(|| damaged("a heap has blocks of no size"))?;
        while is_table {
            // The first two rows have blocks of one size, so each later row is as long as all before it.
            let row = (offset / first_row).checked_ilog2().map_or(0, |power| power + 1);
            let size = self.first_size << row.saturating_sub(1);
            offset -= if row == 0 { 0 } else { size * self.columns };
            let entry = u64::from(row) * self.columns + offset / size;
            let at = block.saturating_add(5 + width + self.offset_width as u64 + entry * width);
            block = self.image.fields(&self.image.read(at, width)?).address()?;
            (offset, is_table) = (offset % size, size > self.largest_size);
        }
        self.image.read(block.saturating_add(offset), length).map(Some)
    }
}
