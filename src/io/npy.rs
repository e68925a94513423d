//! NumPy's `.npy` format, versions 1 to 3.
//!
//! The parser is our own because the crates tried either lack number types or allocate whatever
//! a header claims.

use std::io::Read;

use super::array::entry_count;
use super::element::{Element, Part, check_claim, damaged, encode, part_type, unreadable};
use super::item::Item;
use super::{Array, Values};
use crate::{Error, Result};

pub(super) const MAGIC: &[u8] = b"\x93NUMPY";
/// NumPy's own default limit.
const MAX_HEADER_BYTES: u64 = 10_000;

/// What precedes the numbers.
#[derive(Clone)]
pub(super) struct Header {
    /// The `descr` string, or `None` for a structured type.
    descr: Option<String>,
    fortran_order: bool,
    pub shape: Vec<usize>,
}

impl Header {
    /// Reads the header of a stream of `length` bytes and checks that the numbers fit after it.
    pub(super) fn read(source: &mut dyn Read, length: u64) -> Result<Self> {
        let mut start = [0; 8];
        source.read_exact(&mut start).map_err(unreadable)?;
        if !start.starts_with(MAGIC) {
            return Err(damaged("the npy signature is missing"));
        }
        let width = match start[6] {
            1 => 2,
            2 | 3 => 4,
            version => return Err(damaged(format!("there is no npy version {version}"))),
        };
        let mut size = [0; 8];
        source.read_exact(&mut size[..width]).map_err(unreadable)?;
        let size = u64::from_le_bytes(size);
        let rest = length.saturating_sub(8 + width as u64);
        check_claim(size, rest)?;
        if size > MAX_HEADER_BYTES {
            return Err(damaged("the npy header is longer than 10,000 bytes"));
        }
        let mut text = vec![0; size as usize];
        source.read_exact(&mut text).map_err(unreadable)?;
        let header = Self::parse(&String::from_utf8_lossy(&text))
            .ok_or_else(|| damaged("the npy header does not give a type, an order and a shape"))?;
        let count = entry_count(&header.shape)? as u64;
        if let Ok((element, _)) = header.element() {
            check_claim(count.saturating_mul(element.size() as u64), rest - size)?;
        }
        Ok(header)
    }

    /// Picks the three fields out of the Python literal, which is never evaluated.
    fn parse(text: &str) -> Option<Self> {
        let field = |key: &str| {
            let after = |quote: char| Some(text.rsplit_once(&format!("{quote}{key}{quote}"))?.1);
            let rest = after('\'').or_else(|| after('"'))?;
            Some(rest.trim_start().strip_prefix(':')?.trim_start())
        };
        let descr = match field("descr")?.strip_prefix(['\'', '"']) {
            Some(rest) => Some(rest.split_once(['\'', '"'])?.0.to_owned()),
            None => None,
        };
        let order = field("fortran_order")?;
        let fortran_order = order.starts_with("True");
        let lengths = field("shape")?.strip_prefix('(')?.split_once(')')?.0;
        let shape = (lengths.trim().split_terminator(','))
            // Python 2 wrote long integers as `3L`.
            .map(|length| length.trim().trim_end_matches('L').parse().ok())
            .collect::<Option<_>>()?;
        (fortran_order || order.starts_with("False")).then_some(Self { descr, fortran_order, shape })
    }

    /// The number type and whether it is big-endian, or else what the type is and what to do.
    fn element(&self) -> Result<(Element, bool), (&'static str, &'static str)> {
        let Some(descr) = &self.descr else {
            return Err(("structured", "save each field as an array of its own"));
        };
        let mut code = descr.trim_start_matches(['<', '>', '|', '=']).chars();
        let kind = code.next().unwrap_or_default();
        match (kind, code.as_str().parse().ok().and_then(|size| Element::of_kind(kind, size))) {
            (_, Some(element)) => Ok((element, descr.starts_with('>'))),
            ('O', _) => Err(("object", "pickled objects are never loaded; save a numeric array instead")),
            ('U' | 'S', _) => Err(("string", "it holds text, not numbers")),
            ('M' | 'm', _) => Err(("datetime", "it holds times, not numbers")),
            _ => Err(("unknown", "convert it with `.astype(float)` or `.astype(complex)`")),
        }
    }

    /// Whether each row can be read on its own. It takes all long doubles to tell their format.
    pub(super) fn has_separate_rows(&self) -> bool {
        !self.fortran_order && !matches!(self.element(), Ok((Element::Long | Element::ComplexLong, _)))
    }

    /// Reads the numbers that follow the header.
    pub(super) fn read_array(&self, source: &mut dyn Read) -> Result<Array> {
        let (element, big_endian) = self.element().map_err(|(_, why)| Error::input(why))?;
        let values = element.decode(source, entry_count(&self.shape)?, big_endian)?;
        if self.fortran_order {
            Array::from_column_major(&self.shape, values)
        } else {
            Array::new(self.shape.clone(), values)
        }
    }

    /// Reads the entries of the next `rows` indices of the first axis, in C order.
    pub(super) fn read_rows(&self, source: &mut dyn Read, rows: usize) -> Result<Values> {
        let (element, big_endian) = self.element().map_err(|(_, why)| Error::input(why))?;
        let row: usize = self.shape.iter().skip(1).product();
        element.decode(source, rows.saturating_mul(row), big_endian)
    }

    /// Lists the array under `name`.
    pub(super) fn item(&self, name: &str, load: impl Fn(&[u8]) -> Result<Array> + 'static) -> Item {
        match self.element() {
            Ok((element, _)) => Item::numeric(name, &self.shape, element.name(false), load),
            Err((dtype, why)) => Item::unsupported(name, &self.shape, dtype, why),
        }
    }
}

/// Lists the one array of an npy file.
pub(super) fn list(bytes: &[u8], name: &str) -> Result<Vec<Item>> {
    let mut rest = bytes;
    let header = Header::read(&mut rest, bytes.len() as u64)?;
    let (start, copy) = (bytes.len() - rest.len(), header.clone());
    Ok(vec![header.item(name, move |bytes| copy.read_array(&mut &bytes[start..]))])
}

/// The bytes that `numpy.save` writes.
pub(super) fn to_bytes(array: &Array) -> Vec<u8> {
    let mut out = header_bytes(array, array.shape());
    encode(array, Part::Interleaved, &mut out);
    out
}

/// The header for numbers of the type that `array` holds, in the given shape.
pub(super) fn header_bytes(array: &Array, shape: &[usize]) -> Vec<u8> {
    let descr = match (part_type(array), array.is_complex()) {
        (Element::Bool, _) => "|b1".to_owned(),
        (part, false) => format!("<f{}", part.size()),
        (part, true) => format!("<c{}", 2 * part.size()),
    };
    let lengths: Vec<String> = shape.iter().map(usize::to_string).collect();
    let shape = lengths.join(", ") + if lengths.len() == 1 { "," } else { "" };
    let header = format!("{{'descr': '{descr}', 'fortran_order': False, 'shape': ({shape}), }}");
    let start = (header.len() + 11).next_multiple_of(64);
    let mut out = [MAGIC, &[1, 0], &(start as u16 - 10).to_le_bytes(), header.as_bytes()].concat();
    out.resize(start - 1, b' ');
    out.push(b'\n');
    out
}
