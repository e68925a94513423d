//! MAT version 4: a run of matrices, each behind five integers and a name.

use num_complex::Complex64;

use super::{TEXT_ADVICE, as_index};
use crate::Result;
use crate::io::Array;
use crate::io::element::{Element, assemble, check_claim, damaged};
use crate::io::item::Loaded;
use crate::io::item::{Item, check_entry_count};
use crate::io::memory::check_array_room;
use crate::io::sparse::Sparse;

const HEADER_BYTES: usize = 20;

#[derive(Clone, Copy)]
enum Kind {
    Full,
    Text,
    Sparse,
}

#[derive(Clone, Copy)]
struct Header {
    big_endian: bool,
    element: Element,
    kind: Kind,
    shape: [usize; 2],
    complex: bool,
    name_bytes: usize,
}

impl Header {
    fn parse(bytes: &[u8]) -> Option<Self> {
        use Element::*;
        let words = bytes.get(..HEADER_BYTES)?.as_chunks::<4>().0;
        // The first word is below 2000 in the file's own byte order.
        let big_endian = u32::from_le_bytes(words[0]) >= 2000;
        let word = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
        let [code, rows, columns, complex, name_bytes] = std::array::from_fn(|i| word(words[i]) as usize);
        let plausible = code < 2000 && code % 1000 < 100 && complex <= 1 && (1..=4096).contains(&name_bytes);
        plausible.then_some(Self {
            big_endian,
            element: *[F64, F32, I32, I16, U16, U8].get(code / 10 % 10)?,
            kind: *[Kind::Full, Kind::Text, Kind::Sparse].get(code % 10)?,
            shape: [rows, columns],
            complex: complex == 1,
            name_bytes,
        })
    }

    fn data_bytes(&self) -> u64 {
        let entry = self.element.size() as u64 * (1 + u64::from(self.complex));
        (self.shape[0] as u64 * self.shape[1] as u64).saturating_mul(entry)
    }

    fn read_full(&self, mut data: &[u8]) -> Result<Array> {
        let count = self.shape[0] * self.shape[1];
        check_array_room(count, self.element.loaded_size() * (1 + usize::from(self.complex)))?;
        let mut part = || self.element.decode(&mut data, count, self.big_endian);
        let (re, im) = (part()?, self.complex.then(part).transpose()?);
        Array::from_column_major(&self.shape, assemble(self.element, re, im))
    }

    /// A sparse matrix is a table of rows, columns and values whose last line holds the shape.
    fn sparse_item(self, name: &str, data: &[u8]) -> Result<Item> {
        let (lines @ 1.., width @ (3 | 4)) = (self.shape[0], self.shape[1]) else {
            return Err(damaged("a sparse matrix is not a table of 3 or 4 columns"));
        };
        let table = self.read_full(data)?;
        let cell = move |line: usize, column: usize| table.get(line * width + column).re;
        let shape = [as_index(cell(lines - 1, 0))?, as_index(cell(lines - 1, 1))?];
        let dtype = format!("sparse {}", Element::F64.name(width == 4));
        Ok(Item::numeric(name, &shape, dtype, move |_| {
            let mut matrix = Sparse::new(&shape, false, width == 4)?;
            for line in 0..lines - 1 {
                let (row, column) = (as_index(cell(line, 0) - 1.0)?, as_index(cell(line, 1) - 1.0)?);
                let im = if width == 4 { cell(line, 3) } else { 0.0 };
                matrix.add(row, column, Complex64::new(cell(line, 2), im))?;
            }
            Ok(Loaded::Sparse(matrix))
        }))
    }
}

/// Version 4 has no signature, so this asks whether the first header makes sense.
pub(in crate::io) fn matches(bytes: &[u8]) -> bool {
    Header::parse(bytes).is_some()
}

pub(in crate::io) fn list(bytes: &[u8]) -> Result<Vec<Item>> {
    let (mut items, mut at) = (Vec::new(), 0);
    while at < bytes.len() {
        check_entry_count(items.len())?;
        let header = Header::parse(&bytes[at..])
            .ok_or_else(|| damaged(format!("there is no variable at byte {at}")))?;
        let rest = &bytes[at + HEADER_BYTES..];
        check_claim(header.data_bytes().saturating_add(header.name_bytes as u64), rest.len() as u64)?;
        let name = String::from_utf8_lossy(&rest[..header.name_bytes]);
        let name = name.trim_end_matches('\0');
        let start = at + HEADER_BYTES + header.name_bytes;
        let shape = &header.shape;
        items.push(match header.kind {
            Kind::Text => Item::unsupported(name, shape, "char", TEXT_ADVICE),
            Kind::Sparse => (header.sparse_item(name, &bytes[start..]))
                .unwrap_or_else(|error| Item::unsupported(name, &[], "sparse", error)),
            Kind::Full => {
                let load = move |bytes: &[u8]| header.read_full(&bytes[start..]);
                Item::numeric(name, shape, header.element.name(header.complex), load)
            }
        });
        at = start + header.data_bytes() as usize;
    }
    Ok(items)
}
