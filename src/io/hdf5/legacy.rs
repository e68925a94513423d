//! Files from HDF5 1.6, which MATLAB 7.3 and the releases soon after it wrote.
//!
//! hdf5-pure reads their structure but not their "data layout" messages of version 1 or 2. The
//! version 3 message says the same in fewer bytes, so it can overwrite the old one in memory.

use hdf5_pure::{Dataset, Error, FormatError};

/// The bytes before a message's body: its type, length, flags and padding.
const PREFIX: usize = 8;

pub(super) fn is_needed(dataset: &Dataset) -> bool {
    matches!(dataset.layout(), Err(Error::Format(FormatError::InvalidLayoutVersion(1 | 2))))
}

/// Rewrites every old layout message.
///
/// They are found by their 16 nearly fixed first bytes. This is only called for a file known to
/// hold such messages, where a floating-point array would need two particular denormals to match.
pub(super) fn upgrade_layouts(bytes: &mut [u8]) {
    for at in 0..bytes.len() {
        if let Some(body) = upgraded(&bytes[at..]) {
            bytes[at + PREFIX..][..body.len()].copy_from_slice(&body);
        }
    }
}

/// The new body of the message that starts `bytes`, if an old layout message does.
fn upgraded(bytes: &[u8]) -> Option<Vec<u8>> {
    let &[8, 0, low, high, 0 | 1, 0, 0, 0, 1 | 2, axes @ 1..=33, class, 0, 0, 0, 0, 0] =
        bytes.first_chunk()?
    else {
        return None;
    };
    let length = usize::from(u16::from_le_bytes([low, high]));
    let fields = bytes.get(PREFIX + 8..PREFIX + length)?;
    // The last "axis" is the size of one element.
    let lengths_bytes = 4 * usize::from(axes);
    if class == 0 {
        let (size, data) = fields.get(lengths_bytes..)?.split_first_chunk()?;
        let size = u16::try_from(u32::from_le_bytes(*size)).ok()?;
        return Some([&[3, 0], &size.to_le_bytes(), data.get(..size.into())?].concat());
    }
    if fields.len() != (8 + lengths_bytes).next_multiple_of(8) {
        return None;
    }
    let (address, lengths) = fields[..8 + lengths_bytes].split_at(8);
    match class {
        1 => {
            let mut lengths = lengths.as_chunks().0.iter().map(|&n| u32::from_le_bytes(n));
            let size = lengths.try_fold(1_u64, |size, n| size.checked_mul(n.into()))?;
            Some([&[3, 1], address, &size.to_le_bytes()].concat())
        }
        2 => Some([&[3, 2, axes], address, lengths].concat()),
        _ => None,
    }
}

#[test]
fn each_storage_class_is_rewritten_as_the_specification_lays_it_out() {
    let (address, lengths) = (&[7; 8][..], &[3, 0, 0, 0, 2, 0, 0, 0][..]);
    let new = |class: u8, fields: &[&[u8]]| {
        let fields = fields.concat();
        let start = [8, 0, 8 + fields.len() as u8, 0, 1, 0, 0, 0, 2, 2, class, 0, 0, 0, 0, 0];
        upgraded(&[&start[..], &fields].concat())
    };
    assert_eq!(new(0, &[lengths, &[2, 0, 0, 0, 9, 9, 0, 0]]), Some(vec![3, 0, 2, 0, 9, 9]));
    assert_eq!(new(1, &[address, lengths]), Some([&[3, 1], address, &6_u64.to_le_bytes()].concat()));
    assert_eq!(new(2, &[address, lengths]), Some([&[3, 2, 2], address, lengths].concat()));
    assert_eq!(new(1, &[address, lengths, address]), None);
}
