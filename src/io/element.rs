//! Numbers as binary files store them, shared by all formats.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Read};

use half::{bf16, f16};
use num_complex::Complex;

use super::long_double::{extended, quadruple, recognise};
use super::memory::check_array_room;
use super::{Array, Values};
use crate::{Error, Result};

/// Deflate cannot expand its input by more than this, so a larger claim is false.
pub(super) const MAX_DEFLATE_RATIO: u64 = 1032;

/// The error for a file that breaks the rules of its format.
pub(super) fn damaged(cause: impl Display) -> Error {
    Error::input(format!("the file is damaged or cut short ({cause}); copy or save it again"))
}

/// The error for a failed read from a file's bytes or from a decompressor.
pub(super) fn unreadable(error: io::Error) -> Error {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => damaged("the data ends early"),
        _ => damaged(error),
    }
}

/// Refuses a header that claims more bytes than follow it.
pub(super) fn check_claim(claimed: u64, held: u64) -> Result<()> {
    if claimed > held {
        let cause = format!("a header claims {claimed} bytes where at most {held} follow");
        return Err(damaged(cause));
    }
    Ok(())
}

/// The type of one stored number.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Element {
    Bool,
    I8,
    I16,
    I32,
    I64,
    U8,
    U16,
    U32,
    U64,
    F16,
    Bf16,
    F32,
    F64,
    /// The 80-bit float of x86, padded to 16 bytes.
    F80,
    /// IEEE quadruple precision.
    F128,
    /// NumPy's `longdouble`, whose format is that of the machine that wrote it.
    Long,
    C32,
    C64,
    ComplexLong,
}

impl Element {
    /// The element with NumPy's kind letter and this size in bytes.
    pub(super) fn of_kind(kind: char, size: usize) -> Option<Self> {
        use Element::*;
        let family: &[Self] = match kind {
            'b' => &[Bool],
            'i' => &[I8, I16, I32, I64],
            'u' => &[U8, U16, U32, U64],
            'f' => &[F16, F32, F64, Long],
            'c' => &[C32, C64, ComplexLong],
            _ => &[],
        };
        family.iter().copied().find(|element| element.size() == size)
    }

    /// Bytes per number in the file.
    pub(super) fn size(self) -> usize {
        use Element::*;
        match self {
            Bool | I8 | U8 => 1,
            I16 | U16 | F16 | Bf16 => 2,
            I32 | U32 | F32 => 4,
            I64 | U64 | F64 | C32 => 8,
            F80 | F128 | Long | C64 => 16,
            ComplexLong => 32,
        }
    }

    /// Bytes per number once read.
    pub(super) fn loaded_size(self) -> usize {
        match self {
            Self::Bool => 1,
            Self::F16 | Self::Bf16 | Self::F32 => 4,
            Self::C64 | Self::ComplexLong => 16,
            _ => 8,
        }
    }

    /// NumPy's name for the type, or for the complex type with such parts.
    pub(super) fn name(self, complex: bool) -> String {
        use Element::*;
        let bits = 8 * self.size();
        match self {
            F32 | F64 if complex => format!("complex{}", 2 * bits),
            _ if complex => format!("complex {}", self.name(false)),
            Bool => "bool".to_owned(),
            Bf16 => "bfloat16".to_owned(),
            I8 | I16 | I32 | I64 => format!("int{bits}"),
            U8 | U16 | U32 | U64 => format!("uint{bits}"),
            F16 | F32 | F64 | F80 | F128 | Long => format!("float{bits}"),
            C32 | C64 | ComplexLong => format!("complex{bits}"),
        }
    }

    /// Reads `count` numbers. The caller has checked that the source can hold them.
    pub(super) fn decode(self, source: &mut dyn Read, count: usize, big_endian: bool) -> Result<Values> {
        check_array_room(count, self.loaded_size())?;
        let swap = big_endian.then_some(match self {
            Self::C32 | Self::C64 | Self::ComplexLong => self.size() / 2,
            _ => self.size(),
        });
        let run = Run { source, count, swap };
        match self {
            Self::Bool => run.map(|[byte]| byte != 0),
            Self::I8 => run.map(|b| f64::from(i8::from_le_bytes(b))),
            Self::I16 => run.map(|b| f64::from(i16::from_le_bytes(b))),
            Self::I32 => run.map(|b| f64::from(i32::from_le_bytes(b))),
            Self::I64 => run.map(|b| i64::from_le_bytes(b) as f64),
            Self::U8 => run.map(|[byte]| f64::from(byte)),
            Self::U16 => run.map(|b| f64::from(u16::from_le_bytes(b))),
            Self::U32 => run.map(|b| f64::from(u32::from_le_bytes(b))),
            Self::U64 => run.map(|b| u64::from_le_bytes(b) as f64),
            Self::F16 => run.map(|b| f16::from_le_bytes(b).to_f32()),
            Self::Bf16 => run.map(|b| bf16::from_le_bytes(b).to_f32()),
            Self::F32 => run.map(f32::from_le_bytes),
            Self::F64 => run.map(f64::from_le_bytes),
            Self::F80 => run.map(|b| extended(u128::from_le_bytes(b))),
            Self::F128 => run.map(|b| quadruple(u128::from_le_bytes(b))),
            Self::Long => run.long_doubles(false),
            Self::C32 => run.map(|b: [u8; 8]| pair(&b, f32::from_le_bytes)),
            Self::C64 => run.map(|b: [u8; 16]| pair(&b, f64::from_le_bytes)),
            Self::ComplexLong => run.long_doubles(true),
        }
    }
}

/// A run of stored numbers; `swap` is the width of the words whose bytes must be reversed.
struct Run<'a> {
    source: &'a mut dyn Read,
    count: usize,
    swap: Option<usize>,
}

impl Run<'_> {
    fn map<T, const SIZE: usize>(self, convert: impl Fn([u8; SIZE]) -> T) -> Result<Values>
    where
        Values: From<Vec<T>>,
    {
        self.collect(convert).map(Values::from)
    }

    fn long_doubles(self, complex: bool) -> Result<Values> {
        let count = self.count * (1 + usize::from(complex));
        check_array_room(count, size_of::<u128>())?;
        let all = Self { count, ..self }.collect(u128::from_le_bytes)?;
        let convert = recognise(&all)?;
        let pairs = all.as_chunks().0.iter().map(|&[re, im]| Complex::new(convert(re), convert(im)));
        Ok(match complex {
            true => Values::C64(pairs.collect()),
            false => Values::F64(all.iter().map(|&bits| convert(bits)).collect()),
        })
    }

    /// Converts block by block, so that the raw bytes are never all in memory.
    fn collect<T, const SIZE: usize>(self, convert: impl Fn([u8; SIZE]) -> T) -> Result<Vec<T>> {
        const BLOCK: usize = 8192;
        let mut values = Vec::with_capacity(self.count);
        let mut buffer = vec![0; SIZE * self.count.min(BLOCK)];
        while values.len() < self.count {
            let block = &mut buffer[..SIZE * (self.count - values.len()).min(BLOCK)];
            self.source.read_exact(block).map_err(unreadable)?;
            if let Some(width) = self.swap {
                block.chunks_exact_mut(width).for_each(<[u8]>::reverse);
            }
            values.extend(block.as_chunks::<SIZE>().0.iter().map(|&bytes| convert(bytes)));
        }
        Ok(values)
    }
}

fn pair<T, const SIZE: usize>(bytes: &[u8], part: impl Fn([u8; SIZE]) -> T) -> Complex<T> {
    let parts = bytes.as_chunks::<SIZE>().0;
    Complex::new(part(parts[0]), part(parts[1]))
}

/// Joins real and optional imaginary parts of equal length into values of the type `class`.
pub(super) fn assemble(class: Element, re: Values, im: Option<Values>) -> Values {
    let all = 0..re.len();
    match (class, &re, im) {
        (Element::F32, Values::F32(_), None) | (Element::F64, Values::F64(_), None) => re,
        (Element::Bool, _, None) => Values::Bool(all.map(|i| re.get(i).re != 0.0).collect()),
        (Element::F32, _, None) => Values::F32(all.map(|i| re.get(i).re as f32).collect()),
        (_, _, None) => Values::F64(all.map(|i| re.get(i).re).collect()),
        (Element::F32 | Element::F16 | Element::Bf16, _, Some(im)) => {
            Values::C32(all.map(|i| Complex::new(re.get(i).re as f32, im.get(i).re as f32)).collect())
        }
        (_, _, Some(im)) => Values::C64(all.map(|i| Complex::new(re.get(i).re, im.get(i).re)).collect()),
    }
}

/// Which numbers of an array to write.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Part {
    Real,
    Imaginary,
    Interleaved,
}

/// The type of an array's real numbers, or of each part of its complex ones.
pub(super) fn part_type(array: &Array) -> Element {
    match array.values() {
        Values::Bool(_) => Element::Bool,
        Values::F32(_) | Values::C32(_) => Element::F32,
        Values::F64(_) | Values::C64(_) => Element::F64,
    }
}

/// The entries in little-endian order, with complex parts interleaved. They are copied only if memory holds them otherwise.
pub(super) fn encoded(array: &Array) -> Cow<'_, [u8]> {
    if cfg!(target_endian = "big") {
        let mut bytes = Vec::new();
        encode(array, Part::Interleaved, &mut bytes);
        return Cow::Owned(bytes);
    }
    Cow::Borrowed(match array.values() {
        Values::Bool(values) => bytemuck::cast_slice(values),
        Values::F32(values) => bytemuck::cast_slice(values),
        Values::F64(values) => bytemuck::cast_slice(values),
        Values::C32(values) => bytemuck::cast_slice(values),
        Values::C64(values) => bytemuck::cast_slice(values),
    })
}

/// Appends the entries in little-endian order. `part` matters only to complex arrays.
pub(super) fn encode(array: &Array, part: Part, out: &mut Vec<u8>) {
    fn complex<T: Copy, const SIZE: usize>(
        values: &[Complex<T>],
        part: Part,
        bytes: impl Fn(T) -> [u8; SIZE],
        out: &mut Vec<u8>,
    ) {
        if part == Part::Interleaved {
            let start = out.len();
            out.resize(start + 2 * SIZE * values.len(), 0);
            for (slots, z) in
                out[start..].as_chunks_mut::<SIZE>().0.as_chunks_mut::<2>().0.iter_mut().zip(values)
            {
                *slots = [bytes(z.re), bytes(z.im)];
            }
            return;
        }
        out.extend(values.iter().flat_map(|z| bytes(if part == Part::Real { z.re } else { z.im })));
    }
    let parts = if array.is_complex() && part == Part::Interleaved { 2 } else { 1 };
    out.reserve(array.len() * parts * part_type(array).size());
    match array.values() {
        Values::Bool(v) => out.extend(v.iter().map(|&x| u8::from(x))),
        Values::F32(v) => out.extend(v.iter().flat_map(|x| x.to_le_bytes())),
        Values::F64(v) => out.extend(v.iter().flat_map(|x| x.to_le_bytes())),
        Values::C32(v) => complex(v, part, f32::to_le_bytes, out),
        Values::C64(v) => complex(v, part, f64::to_le_bytes, out),
    }
}
