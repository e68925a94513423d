//! MAT versions 5 to 7: tagged elements, which version 7 compresses one variable at a time.
//!
//! Listing inflates no more than the headers, except where it must pass over a struct's fields.

use std::io::{self, Read};

use flate2::bufread::ZlibDecoder;
use num_complex::Complex64;

use super::{CELL_ADVICE, MAX_DEPTH, OBJECT_ADVICE, TEXT_ADVICE, as_index};
use crate::Result;
use crate::error::ensure;
use crate::io::array::{MAX_AXES, entry_count};
use crate::io::element::{Element, MAX_DEFLATE_RATIO, assemble, check_claim, damaged, unreadable};
use crate::io::item::Loaded;
use crate::io::item::{Item, check_entry_count};
use crate::io::memory::{check_array_room, check_memory};
use crate::io::sparse::Sparse;
use crate::io::{Array, Values};

pub(super) const HEADER_BYTES: usize = 128;
pub(super) const MATRIX: u32 = 14;
const COMPRESSED: u32 = 15;
pub(super) const COMPLEX_FLAG: u32 = 0x800;
pub(super) const LOGICAL_FLAG: u32 = 0x200;

/// Each number type with its code as a stored element and as the class of an array.
pub(super) const CODES: [(Element, u32, u32); 10] = [
    (Element::F64, 9, 6),
    (Element::F32, 7, 7),
    (Element::I8, 1, 8),
    (Element::U8, 2, 9),
    (Element::I16, 3, 10),
    (Element::U16, 4, 11),
    (Element::I32, 5, 12),
    (Element::U32, 6, 13),
    (Element::I64, 12, 14),
    (Element::U64, 13, 15),
];
const CELL: u32 = 1;
const STRUCT: u32 = 2;
const CHAR: u32 = 4;
const SPARSE: u32 = 5;
const FUNCTION: u32 = 16;
const OPAQUE: u32 = 17;

const MAX_NAME_BYTES: usize = 4096;
/// The most bytes of a struct's list of field names.
const MAX_FIELD_LIST_BYTES: usize = 1 << 20;
/// A struct array with more fields than this in all is listed as one unsupported entry.
const MAX_STRUCT_FIELDS: usize = 10_000;

pub(in crate::io) fn matches(bytes: &[u8]) -> bool {
    matches!(bytes.get(124..HEADER_BYTES), Some(b"\0\x01IM" | b"\x01\0MI"))
}

/// Where a top-level variable lies in the file.
#[derive(Clone, Copy)]
struct Variable {
    start: usize,
    end: usize,
    compressed: bool,
    big_endian: bool,
}

/// The elements of one variable, inflated if need be.
struct Stream<'a> {
    source: Box<dyn Read + 'a>,
    big_endian: bool,
    position: u64,
    /// The end of the innermost open matrix. No element may claim to reach past it.
    end: u64,
}

impl Read for Stream<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.source.read(buffer)?;
        self.position += count as u64;
        Ok(count)
    }
}

/// The start of an element. Its content follows, and the next element is at `next`.
struct Tag {
    code: u32,
    bytes: usize,
    next: u64,
}

/// What every matrix starts with.
struct Header {
    class: u32,
    complex: bool,
    logical: bool,
    shape: Vec<usize>,
    name: String,
}

impl Header {
    fn element(&self) -> Option<Element> {
        let class = CODES.iter().find(|codes| codes.2 == self.class).map(|codes| codes.0);
        let class = class.or((self.class == SPARSE).then_some(Element::F64))?;
        Some(if self.logical { Element::Bool } else { class })
    }
}

impl<'a> Stream<'a> {
    fn new(file: &'a [u8], variable: Variable) -> Self {
        let bytes = &file[variable.start..variable.end];
        let (source, end): (Box<dyn Read>, _) = if variable.compressed {
            (Box::new(ZlibDecoder::new(bytes)), bytes.len() as u64 * MAX_DEFLATE_RATIO)
        } else {
            (Box::new(bytes), bytes.len() as u64)
        };
        Self { source, big_endian: variable.big_endian, position: 0, end }
    }

    fn word(&mut self) -> Result<u32> {
        let mut bytes = [0; 4];
        self.read_exact(&mut bytes).map_err(unreadable)?;
        Ok(if self.big_endian { u32::from_be_bytes(bytes) } else { u32::from_le_bytes(bytes) })
    }

    fn skip_to(&mut self, position: u64) -> Result<()> {
        let gap = position.saturating_sub(self.position);
        io::copy(&mut self.take(gap), &mut io::sink()).map(drop).map_err(unreadable)
    }

    fn tag(&mut self) -> Result<Tag> {
        check_claim(8, self.end.saturating_sub(self.position))?;
        let first = self.word()?;
        // An element of up to four bytes shares its first word between length and type.
        let (code, bytes, padded) = match first >> 16 {
            0 => self.word().map(|bytes| (first, bytes, u64::from(bytes).next_multiple_of(8)))?,
            bytes @ 1..=4 => (first & 0xffff, bytes, 4),
            _ => return Err(damaged("an element has no valid tag")),
        };
        check_claim(bytes.into(), self.end - self.position)?;
        Ok(Tag { code, bytes: bytes as usize, next: self.position + padded })
    }

    /// The next element's numbers, of which there may be `most`.
    fn numbers(&mut self, most: usize) -> Result<Values> {
        let tag = self.tag()?;
        let &(element, ..) = (CODES.iter().find(|codes| codes.1 == tag.code))
            .ok_or_else(|| damaged(format!("element type {} is not a number type", tag.code)))?;
        if !tag.bytes.is_multiple_of(element.size()) || tag.bytes / element.size() > most {
            return Err(damaged("an element is longer than its array"));
        }
        let big_endian = self.big_endian;
        let values = element.decode(self, tag.bytes / element.size(), big_endian)?;
        self.skip_to(tag.next).map(|()| values)
    }

    fn indices(&mut self) -> Result<Vec<usize>> {
        let values = self.numbers(MAX_AXES)?;
        (0..values.len()).map(|i| as_index(values.get(i).re)).collect()
    }

    fn label(&mut self, most: usize) -> Result<Vec<u8>> {
        let tag = self.tag()?;
        if tag.bytes > most {
            return Err(damaged(format!("a name is longer than {most} bytes")));
        }
        let mut bytes = vec![0; tag.bytes];
        self.read_exact(&mut bytes).map_err(unreadable)?;
        self.skip_to(tag.next).map(|()| bytes)
    }

    /// Enters the next matrix and narrows `end` to it. `None` is a struct's `[]` field.
    fn enter(&mut self) -> Result<Option<Header>> {
        let tag = self.tag()?;
        if tag.code != MATRIX {
            return Err(damaged(format!("element type {} stands where an array should", tag.code)));
        }
        self.end = self.position + tag.bytes as u64;
        if tag.bytes == 0 {
            return Ok(None);
        }
        let flags = *self.indices()?.first().ok_or_else(|| damaged("an array has no class"))? as u32;
        let class = flags & 0xff;
        let shape = if class == OPAQUE { Vec::new() } else { self.indices()? };
        entry_count(&shape)?;
        Ok(Some(Header {
            class,
            complex: flags & COMPLEX_FLAG != 0,
            logical: flags & LOGICAL_FLAG != 0,
            shape,
            name: until_nul(&self.label(MAX_NAME_BYTES)?),
        }))
    }

    fn read_full(&mut self, header: &Header, class: Element) -> Result<Array> {
        let count = entry_count(&header.shape)?;
        // MATLAB stores doubles in the narrowest type that holds them, so a byte each at least.
        check_claim(count as u64, self.end.saturating_sub(self.position))?;
        check_array_room(count, class.loaded_size() * (1 + usize::from(header.complex)))?;
        let mut part = || match self.numbers(count)? {
            values if values.len() == count => Ok(values),
            _ => Err(damaged(format!("there are too few values for shape {:?}", header.shape))),
        };
        let (re, im) = (part()?, header.complex.then(part).transpose()?);
        Array::from_column_major(&header.shape, assemble(class, re, im))
    }

    fn read_sparse(&mut self, header: &Header) -> Result<Loaded> {
        let mut matrix = Sparse::new(&header.shape, false, header.complex)?;
        let mut part = || self.numbers(usize::MAX);
        let (rows, starts) = (part()?, part()?);
        let (re, im) = (part()?, header.complex.then(part).transpose()?);
        matrix.add_columns(&rows, &starts, |k| {
            let at = |part: &Values| (k < part.len()).then(|| part.get(k).re);
            Some(Complex64::new(at(&re)?, im.as_ref().map_or(Some(0.0), at)?))
        })?;
        Ok(Loaded::Sparse(matrix))
    }

    /// Octave labels a sparse logical matrix as full, so what follows the first element decides.
    fn read_logical(&mut self, header: &Header) -> Result<Loaded> {
        let first = self.numbers(usize::MAX)?;
        if header.class != SPARSE && self.position >= self.end {
            return Array::from_column_major(&header.shape, assemble(Element::Bool, first, None))
                .map(Loaded::Dense);
        }
        let mut matrix = Sparse::new(&header.shape, true, false)?;
        // Every stored entry is true, and MATLAB mislabels the type of their bytes.
        matrix.add_columns(&first, &self.numbers(usize::MAX)?, |_| Some(Complex64::ONE))?;
        Ok(Loaded::Sparse(matrix))
    }
}

fn until_nul(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// Reads the numeric matrix that starts `offset` bytes into a variable.
fn load(file: &[u8], variable: Variable, offset: u64, class: Element) -> Result<Loaded> {
    let mut stream = Stream::new(file, variable);
    let mut header = stream.enter()?;
    let end = stream.end;
    if offset > 0 {
        stream.skip_to(offset)?;
        header = stream.enter()?;
    }
    let array = match header {
        None => Array::new([0, 0], Vec::<f64>::new()).map(Loaded::Dense),
        Some(header) if header.logical => stream.read_logical(&header),
        Some(header) if header.class == SPARSE => stream.read_sparse(&header),
        Some(header) => stream.read_full(&header, class).map(Loaded::Dense),
    }?;
    if variable.compressed {
        // The decompressor compares its checksum on reaching the end.
        check_memory(2.0 * end.saturating_sub(stream.position) as f64, "inflating the rest")?;
        stream.skip_to(end + 8)?;
        if stream.position == end + 8 {
            return Err(damaged("more data follows than the header declares"));
        }
    }
    Ok(array)
}

/// The entries found so far.
#[derive(Default)]
struct Listing {
    items: Vec<Item>,
    /// The bytes of all structs passed over, which bounds the time that listing takes.
    inflated: u64,
}

impl Listing {
    /// Lists the matrix whose header was just read from `offset` bytes into the variable.
    fn add(
        &mut self,
        stream: &mut Stream<'_>,
        variable: Variable,
        offset: u64,
        header: &Header,
        name: &str,
        depth: usize,
    ) -> Result<()> {
        check_entry_count(self.items.len())?;
        let refuse = |dtype, why: &str| Item::unsupported(name, &header.shape, dtype, why);
        let item = match (header.element(), header.class) {
            (Some(class), code) => {
                let storage = if code == SPARSE { "sparse " } else { "" };
                let dtype = format!("{storage}{}", class.name(header.complex));
                Item::numeric(name, &header.shape, dtype, move |file| load(file, variable, offset, class))
            }
            (_, STRUCT) => match self.add_fields(stream, variable, header, name, depth) {
                Ok(()) => return Ok(()),
                Err(error) => refuse("struct", &error.to_string()),
            },
            (_, CELL) => refuse("cell", CELL_ADVICE),
            (_, CHAR) => refuse("char", TEXT_ADVICE),
            (_, FUNCTION) => refuse("function", "save the matrix that the function applies"),
            _ => refuse("object", OBJECT_ADVICE),
        };
        self.items.push(item);
        Ok(())
    }

    fn add_fields(
        &mut self,
        stream: &mut Stream<'_>,
        variable: Variable,
        header: &Header,
        name: &str,
        depth: usize,
    ) -> Result<()> {
        ensure!(depth < MAX_DEPTH, "structs nest more than {MAX_DEPTH} deep; save the array on its own");
        let end = stream.end;
        if depth == 0 {
            check_memory(2.0 * (self.inflated + end) as f64, "reading the struct")?;
            self.inflated += end;
        }
        let width = stream.indices()?.first().copied().unwrap_or(0).max(1);
        let names = stream.label(MAX_FIELD_LIST_BYTES)?;
        let elements = entry_count(&header.shape)?;
        let total = elements.saturating_mul(names.len().div_ceil(width));
        ensure!(total > 0, "it is empty");
        ensure!(
            total <= MAX_STRUCT_FIELDS,
            "it has more than {MAX_STRUCT_FIELDS} fields in all; stack them, as with `cat(3, s.field)`"
        );
        let fields: Vec<String> = names.chunks(width).map(until_nul).collect();
        for element in 1..=elements {
            for field in &fields {
                let name = match elements {
                    1 => format!("{name}.{field}"),
                    _ => format!("{name}({element}).{field}"),
                };
                ensure!(
                    name.len() <= MAX_NAME_BYTES,
                    "the name of a field is longer than {MAX_NAME_BYTES} bytes"
                );
                let offset = stream.position;
                let header = stream.enter()?.unwrap_or_else(empty_matrix);
                let field_end = stream.end;
                self.add(stream, variable, offset, &header, &name, depth + 1)?;
                stream.skip_to(field_end.next_multiple_of(8))?;
                stream.end = end;
            }
        }
        Ok(())
    }
}

fn empty_matrix() -> Header {
    Header { class: CODES[0].2, complex: false, logical: false, shape: vec![0, 0], name: String::new() }
}

pub(in crate::io) fn list(file: &[u8]) -> Result<Vec<Item>> {
    let big_endian = file[HEADER_BYTES - 1] == b'I';
    let (mut listing, mut at) = (Listing::default(), HEADER_BYTES);
    // Some writers pad the end of the file with a few zeros.
    while file.get(at..).is_some_and(|rest| rest.len() >= 8 || rest.iter().any(|&byte| byte != 0)) {
        let rest = Variable { start: at, end: file.len(), compressed: false, big_endian };
        let tag = Stream::new(file, rest).tag()?;
        let (compressed, end) = (tag.code == COMPRESSED, file.len().min(at + 8 + tag.bytes));
        let variable = Variable { start: if compressed { at + 8 } else { at }, end, compressed, big_endian };
        let mut stream = Stream::new(file, variable);
        // A variable without a name is MATLAB's private store for objects and functions.
        if let Some(header) = stream.enter()?.filter(|header| !header.name.is_empty()) {
            listing.add(&mut stream, variable, 0, &header, &header.name, 0)?;
        }
        at = if compressed { end } else { at + tag.next as usize };
    }
    Ok(listing.items)
}
