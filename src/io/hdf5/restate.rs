//! Says again, in the versions that hdf5-pure reads, what older and newer HDF5 libraries wrote.

use super::header::{DATATYPE, Header, Message};
use super::image::{Fields, Image, put};
use super::index::records;
use super::not_read;
use crate::Result;
use crate::io::element::damaged;

const COMPACT: u8 = 0;
const CONTIGUOUS: u8 = 1;
const CHUNKED: u8 = 2;
pub(super) const VIRTUAL: u8 = 3;

/// The type itself in place of a reference to a named one, in version 3 at most, and HDF5 2's
/// complex numbers as the pairs that h5py writes.
pub(super) fn datatype(image: &Image, message: &Message) -> Result<Message> {
    let mut message = message.clone();
    if message.shared
        && let [2, _, address @ ..] | [3, 2, address @ ..] = &message.body[..]
    {
        let named = Header::read(image, image.fields(address).address()?)?;
        message = named.find(DATATYPE).cloned().ok_or_else(|| damaged("a named type is missing"))?;
    }
    match &mut message.body[..] {
        _ if message.shared => {}
        // Class 11 in version 5, with like parts in rectangular form. A float's description is 20 bytes.
        &mut [0x5b, 1, 0, 0, size, 0, 0, 0, ref part @ ..] if part.len() >= 20 && part[0] & 15 == 1 => {
            message.body = pair_type(&part[..20], size);
        }
        // Versions 4 and 5 only added classes.
        [first @ 0x40..0x60, ..] => *first = 0x30 | *first & 15,
        _ => {}
    }
    Ok(message)
}

/// h5py's complex type of `size` bytes: a record of two parts called `r` and `i`.
pub(super) fn pair_type(part: &[u8], size: u8) -> Vec<u8> {
    [&[0x36, 2, 0, 0, size, 0, 0, 0], &b"r\0\0"[..], part, b"i\0", &[size / 2], part].concat()
}

/// A data layout in version 3 or 4. What it needs besides is appended to `tail`, which follows the file.
pub(super) fn layout(image: &Image, body: &[u8], tail: &mut Vec<u8>) -> Result<Vec<u8>> {
    match *body {
        [1 | 2, axes, class, _, _, _, _, _, ref rest @ ..] => old_layout(image, axes, class, rest),
        [4 | 5, CHUNKED, flags, axes @ 1..=33, width @ 1..=8, ref rest @ ..] => {
            let mut fields = image.fields(rest);
            let lengths = (0..axes).map(|_| fields.number(width.into())).collect::<Result<Vec<_>>>()?;
            if fields.rest.first() == Some(&5) {
                return tree_layout(image, flags, &lengths, fields.skip(7)?, tail);
            }
            // Version 5 only widens the sizes in a chunk index, which states their width itself.
            let mut body = vec![4, CHUNKED, flags, axes, 8];
            lengths.iter().for_each(|&length| put(&mut body, length, 8));
            body.extend(fields.rest.iter().take(64));
            Ok(body)
        }
        [5, ref rest @ ..] => Ok([&[4], rest].concat()),
        _ => Ok(body.to_vec()),
    }
}

/// Versions 1 and 2 are from HDF5 1.6, which MATLAB 7.3 and the releases soon after it used.
fn old_layout(image: &Image, axes: u8, class: u8, rest: &[u8]) -> Result<Vec<u8>> {
    let mut fields = image.fields(rest);
    let address = fields.take(if class == COMPACT { 0 } else { image.widths.address })?;
    // The last "axis" is the size of one element.
    let lengths = fields.take(4 * usize::from(axes))?;
    let mut body = vec![3, class];
    match class {
        COMPACT => {
            let size = fields.size(4)?;
            put(&mut body, size as u64, 2);
            body.extend(fields.take(size)?);
        }
        CONTIGUOUS => {
            let lengths = lengths.as_chunks().0.iter().map(|&length| u32::from_le_bytes(length).into());
            body.extend(address);
            put(&mut body, lengths.fold(1, u64::saturating_mul), image.widths.length);
        }
        _ => body.extend([&[axes], address, lengths].concat()),
    }
    Ok(body)
}

/// The chunks of an array with several unlimited axes are in a version 2 B-tree. This lists them
/// in one of version 1.
fn tree_layout(
    image: &Image,
    flags: u8,
    lengths: &[u64],
    fields: &mut Fields<'_>,
    tail: &mut Vec<u8>,
) -> Result<Vec<u8>> {
    let chunk_bytes = lengths.iter().copied().fold(1, u64::saturating_mul);
    if flags & 1 != 0 || chunk_bytes > u32::MAX.into() {
        return Err(not_read("several unlimited axes with huge or partly filtered chunks"));
    }
    let (axes, width) = (lengths.len() - 1, image.widths.address);
    // Each child is a key, which gives the size, filter mask and position of a chunk, and an address.
    let mut children: Vec<(Vec<u8>, u64)> = Vec::new();
    if let Some(tree) = fields.optional_address()? {
        records(image, tree, |record| {
            let mut fields = image.fields(record);
            let (address, mut key) = (fields.address()?, Vec::new());
            let (size, mask) = match fields.rest.len().checked_sub(8 * axes + 4) {
                Some(size_width) => (fields.number(size_width)?, fields.number(4)?),
                None => (chunk_bytes, 0),
            };
            put(&mut key, size, 4);
            put(&mut key, mask, 4);
            for length in &lengths[..axes] {
                put(&mut key, fields.number(8)?.saturating_mul(*length), 8);
            }
            put(&mut key, 0, 8);
            children.push((key, address));
            Ok(())
        })?;
    }
    let mut level = 0;
    while children.len() > 1 || level == 0 {
        let node = |children: &[(Vec<u8>, u64)]| {
            let address = image.length + tail.len() as u64;
            tail.extend(b"TREE\x01".iter().chain(&[level]));
            put(tail, children.len() as u64, 2);
            tail.resize(tail.len() + 2 * width, 0xff);
            for (key, child) in children {
                tail.extend(key);
                put(tail, *child, width);
            }
            tail.resize(tail.len() + children[0].0.len(), 0xff);
            (children[0].0.clone(), address)
        };
        children = children.chunks(64).map(node).collect();
        level += 1;
    }
    let mut body = vec![3, CHUNKED, lengths.len() as u8];
    put(&mut body, children.first().map_or(u64::MAX, |root| root.1), width);
    lengths.iter().for_each(|&length| put(&mut body, length, 4));
    Ok(body)
}

#[test]
fn each_storage_class_of_an_old_layout_is_restated_as_the_specification_lays_it_out() {
    let file = std::io::Cursor::new(super::to_bytes(&[]).unwrap());
    let image = Image::new(hdf5_pure::ReadSeekSource::new(file).unwrap()).unwrap();
    let (address, lengths) = (&[7; 8][..], &[3, 0, 0, 0, 2, 0, 0, 0][..]);
    let new = |class: u8, fields: &[&[u8]]| {
        let body = [&[2, 2, class, 0, 0, 0, 0, 0][..], &fields.concat()].concat();
        layout(&image, &body, &mut Vec::new()).ok()
    };
    assert_eq!(new(0, &[lengths, &[2, 0, 0, 0, 9, 9, 0, 0]]), Some(vec![3, 0, 2, 0, 9, 9]));
    assert_eq!(new(1, &[address, lengths]), Some([&[3, 1], address, &6_u64.to_le_bytes()].concat()));
    assert_eq!(new(2, &[address, lengths]), Some([&[3, 2, 2], address, lengths].concat()));
    assert_eq!(new(1, &[address]), None);
}
