//! The structures of an HDF5 file around numbers that are already in place. hdf5-pure's own writer
//! needs all of them in memory.

use std::ops::Range;

use super::header::{DATASPACE, DATATYPE, FILL_VALUE, Header, LAYOUT, LINK, LINK_INFO, Message};
use super::image::{Widths, put};
use super::restate::pair_type;
use super::view::superblock;
use crate::io::element::Element;

/// The numbers may start here, after the superblock.
pub(in crate::io) const FIRST_ADDRESS: u64 = 64;
const GROUP_INFO: u16 = 0x0a;

/// An array whose little-endian numbers lie in C order in a range of the file.
pub(in crate::io) struct Placed<'a> {
    pub name: &'a str,
    pub shape: &'a [usize],
    pub part: Element,
    pub complex: bool,
    pub bytes: Range<u64>,
}

/// The superblock, and the headers that go at the address `end`.
pub(in crate::io) fn describe(arrays: &[Placed<'_>], end: u64) -> (Vec<u8>, Vec<u8>) {
    let mut headers = Vec::new();
    // The links are in the header itself, so the addresses of a heap and an index are undefined.
    let mut root = vec![(LINK_INFO, [&[0; 2][..], &[0xff; 16]].concat()), (GROUP_INFO, vec![0; 2])];
    for array in arrays {
        // A hard link whose name is UTF-8 and has a length of two bytes.
        let mut link = vec![1, 0x11, 1];
        put(&mut link, array.name.len() as u64, 2);
        link.extend(array.name.bytes());
        put(&mut link, end + headers.len() as u64, 8);
        root.push((LINK, link));
        headers.extend(dataset(array));
    }
    let root_address = end + headers.len() as u64;
    headers.extend(header(root));
    (superblock(Widths { address: 8, length: 8 }, None, end + headers.len() as u64, root_address), headers)
}

fn header(messages: Vec<(u16, Vec<u8>)>) -> Vec<u8> {
    Header(messages.into_iter().map(|(kind, body)| Message { kind, shared: false, body }).collect())
        .to_bytes()
}

fn dataset(array: &Placed<'_>) -> Vec<u8> {
    let mut space = vec![2, array.shape.len() as u8, 0, u8::from(!array.shape.is_empty())];
    array.shape.iter().for_each(|&length| put(&mut space, length as u64, 8));
    let mut contiguous = vec![3, 1];
    put(&mut contiguous, if array.bytes.is_empty() { u64::MAX } else { array.bytes.start }, 8);
    put(&mut contiguous, array.bytes.end - array.bytes.start, 8);
    let part = match array.part {
        // NumPy's bool as h5py stores it: an enumeration of two signed bytes.
        Element::Bool => {
            b"\x38\x02\0\0\x01\0\0\0\x10\x08\0\0\x01\0\0\0\0\0\x08\0FALSE\0TRUE\0\0\x01".to_vec()
        }
        Element::F32 => float_type(4, 8),
        _ => float_type(8, 11),
    };
    let datatype = if array.complex { pair_type(&part, 2 * array.part.size() as u8) } else { part };
    let no_fill_value = vec![3, 0x0a];
    header(vec![(DATASPACE, space), (DATATYPE, datatype), (FILL_VALUE, no_fill_value), (LAYOUT, contiguous)])
}

/// A little-endian IEEE float of `size` bytes with `exponent` bits of exponent.
fn float_type(size: u8, exponent: u8) -> Vec<u8> {
    let (bits, fraction) = (8 * size, 8 * size - 1 - exponent);
    let mut body =
        vec![0x11, 0x20, bits - 1, 0, size, 0, 0, 0, 0, 0, bits, 0, fraction, exponent, 0, fraction];
    put(&mut body, (1 << (exponent - 1)) - 1, 4);
    body
}
