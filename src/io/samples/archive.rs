//! The records of an uncompressed zip archive. The zip crate writes one member after another, and
//! here several grow at once. Sizes are always in the 64-bit form, and dates are fixed.

/// An uncompressed member, which starts with its local header at `start`.
pub(super) struct Member {
    pub name: String,
    pub start: u64,
    pub size: u64,
    pub checksum: u32,
}

/// The version that brought 64-bit sizes.
const VERSION: (u64, usize) = (45, 2);
/// Stands for a field that is given in 64 bits elsewhere.
const WIDE: (u64, usize) = (u64::MAX, 4);

/// Little-endian fields, each with its width.
fn pack(fields: &[(u64, usize)]) -> Vec<u8> {
    fields.iter().flat_map(|&(number, width)| number.to_le_bytes().into_iter().take(width)).collect()
}

impl Member {
    /// The fields that both records share, and the 64-bit `numbers` that follow the name.
    fn record(&self, signature: &[u8], rest: &[(u64, usize)], numbers: &[u64]) -> Vec<u8> {
        let (utf8, stored, midnight, first_of_1980) = ((1 << 11, 2), (0, 2), (0, 2), (0x21, 2));
        let wide_bytes = 8 * numbers.len() as u64;
        let mut record = signature.to_vec();
        record.extend(pack(&[VERSION, utf8, stored, midnight, first_of_1980, (self.checksum.into(), 4)]));
        record.extend(pack(&[WIDE, WIDE, (self.name.len() as u64, 2), (4 + wide_bytes, 2)]));
        record.extend(pack(rest));
        record.extend(self.name.bytes());
        record.extend(pack(&[(1, 2), (wide_bytes, 2)]));
        record.extend(numbers.iter().flat_map(|number| number.to_le_bytes()));
        record
    }

    pub(super) fn local_header(&self) -> Vec<u8> {
        self.record(b"PK\x03\x04", &[], &[self.size; 2])
    }
}

/// The directory and the end records, for the offset `start`.
pub(super) fn directory(members: &[Member], start: u64) -> Vec<u8> {
    // No comment, the first disk and no attributes.
    let rest = [(0, 2), (0, 2), (0, 2), (0, 4), WIDE];
    let entry = |member: &Member| {
        member.record(b"PK\x01\x02\x2d\0", &rest, &[member.size, member.size, member.start])
    };
    let mut bytes: Vec<u8> = members.iter().flat_map(entry).collect();
    let (count, size) = (members.len() as u64, bytes.len() as u64);
    bytes.extend(b"PK\x06\x06");
    bytes.extend(pack(&[(44, 8), VERSION, VERSION, (0, 8), (count, 8), (count, 8), (size, 8), (start, 8)]));
    bytes.extend(b"PK\x06\x07");
    bytes.extend(pack(&[(0, 4), (start + size, 8), (1, 4)]));
    bytes.extend(b"PK\x05\x06");
    let count = (count.min(0xffff), 2);
    bytes.extend(pack(&[(0, 4), count, count, WIDE, WIDE, (0, 2)]));
    bytes
}
