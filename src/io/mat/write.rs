//! Writing uncompressed MAT version 5, which every MATLAB, Octave and SciPy reads.

use super::v5::{CODES, COMPLEX_FLAG, HEADER_BYTES, LOGICAL_FLAG, MATRIX};
use crate::Result;
use crate::error::ensure;
use crate::io::Array;
use crate::io::element::{Element, Part, encode, part_type};

/// MATLAB's limit on one variable in this version.
const MAX_VARIABLE_BYTES: usize = i32::MAX as usize - 1024;

/// The file's bytes. Indices keep their meaning: `Y[t, l, m]` is `Y(t+1, l+1, m+1)` in MATLAB.
/// The names must be MATLAB identifiers.
pub(in crate::io) fn to_bytes(arrays: &[(&str, &Array)]) -> Result<Vec<u8>> {
    let mut out = b"MATLAB 5.0 MAT-file, written by proxfold".to_vec();
    out.resize(HEADER_BYTES - 4, b' ');
    out.extend(b"\0\x01IM");
    for (name, array) in arrays {
        let part = part_type(array);
        let stored = if part == Element::Bool { Element::U8 } else { part };
        let parts: &[Part] = if array.is_complex() { &[Part::Real, Part::Imaginary] } else { &[Part::Real] };
        ensure!(
            array.len() * parts.len() * stored.size() <= MAX_VARIABLE_BYTES
                && array.shape().iter().all(|&length| length <= MAX_VARIABLE_BYTES),
            "`{name}` is larger than the 2 GB that a MAT variable can hold; write .h5 or .npz"
        );
        let (code, mut flags) = codes(stored);
        flags |= if array.is_complex() { COMPLEX_FLAG } else { 0 };
        flags |= if part == Element::Bool { LOGICAL_FLAG } else { 0 };
        let shape = match *array.shape() {
            [] => vec![1, 1],
            [length] => vec![1, length],
            _ => array.shape().to_vec(),
        };
        let column_major = array.permute(&(0..array.shape().len()).rev().collect::<Vec<_>>());
        element(&mut out, MATRIX, |out| {
            element(out, codes(Element::U32).0, |out| out.extend(u64::from(flags).to_le_bytes()));
            element(out, codes(Element::I32).0, |out| {
                out.extend(shape.iter().flat_map(|&n| (n as u32).to_le_bytes()))
            });
            element(out, codes(Element::I8).0, |out| out.extend(name.bytes()));
            for &part in parts {
                element(out, code, |out| encode(&column_major, part, out));
            }
        });
    }
    Ok(out)
}

/// A number type's codes as a stored element and as a class.
fn codes(element: Element) -> (u32, u32) {
    let codes = CODES.iter().find(|codes| codes.0 == element).expect("MAT has every type we write");
    (codes.1, codes.2)
}

/// Appends a tag, what `fill` writes, and padding.
fn element(out: &mut Vec<u8>, code: u32, fill: impl FnOnce(&mut Vec<u8>)) {
    out.extend(u64::from(code).to_le_bytes());
    let start = out.len();
    fill(out);
    let bytes = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&bytes.to_le_bytes());
    out.resize(out.len().next_multiple_of(8), 0);
}
