//! The safetensors format.
//!
//! It has no double-precision complex type, and older readers have none at all, so a complex
//! array `W` is stored as the two real tensors `W.real` and `W.imag`.

use std::cmp::Reverse;

use ::safetensors::tensor::{Dtype, SafeTensors, TensorInfo};
use serde_json::{Map, Value, json};

use super::Array;
use super::array::entry_count;
use super::element::{Element, Part, assemble, check_claim, damaged, encode, part_type};
use super::guard::guarded;
use super::item::Item;
use super::memory::check_array_room;
use crate::Result;
use crate::error::ensure;

/// The header key that holds free-form text.
pub(super) const METADATA: &str = "__metadata__";
pub(super) type Header = Map<String, Value>;

/// Whether the file starts with a plausible length and a JSON object.
pub(super) fn matches(bytes: &[u8]) -> bool {
    bytes.get(4..9) == Some(b"\0\0\0\0{")
}

/// The JSON header, in the file's order, and the offset of the data after it.
pub(super) fn header(bytes: &[u8]) -> Result<(Header, usize)> {
    let (size, rest) = bytes.split_first_chunk().ok_or_else(|| damaged("there is no header"))?;
    let size = u64::from_le_bytes(*size);
    check_claim(size, rest.len() as u64)?;
    // Parsed JSON takes up to this many times the space of its text.
    check_array_room(size as usize, 32)?;
    let header = serde_json::from_slice(&rest[..size as usize]).map_err(damaged)?;
    Ok((header, 8 + size as usize))
}

pub(super) fn list(bytes: &[u8]) -> Result<Vec<Item>> {
    let (header, start) = header(bytes)?;
    // This checks that the shapes match the offsets and that the tensors tile the file exactly.
    let (_, tensors) = guarded(|| SafeTensors::read_metadata(bytes).map_err(damaged))?;
    let parts = |name: &str| {
        let re = tensors.info(&format!("{name}.real"))?;
        let im = tensors.info(&format!("{name}.imag"))?;
        let alike = re.shape == im.shape && re.dtype == im.dtype && re.dtype != Dtype::C64;
        (alike && tensors.info(name).is_none()).then_some((re, im))
    };
    let mut items = Vec::new();
    for key in header.keys() {
        let Some(info) = tensors.info(key) else {
            continue;
        };
        items.push(match key.rsplit_once('.').and_then(|(name, part)| Some((name, part, parts(name)?))) {
            Some((_, "imag", _)) => continue,
            Some((name, "real", (re, im))) => item(name, start, re, Some(im))?,
            _ => item(key, start, info, None)?,
        });
    }
    Ok(items)
}

fn item(name: &str, start: usize, re: &TensorInfo, im: Option<&TensorInfo>) -> Result<Item> {
    let element = match re.dtype {
        Dtype::BOOL => Element::Bool,
        Dtype::I8 => Element::I8,
        Dtype::I16 => Element::I16,
        Dtype::I32 => Element::I32,
        Dtype::I64 => Element::I64,
        Dtype::U8 => Element::U8,
        Dtype::U16 => Element::U16,
        Dtype::U32 => Element::U32,
        Dtype::U64 => Element::U64,
        Dtype::F16 => Element::F16,
        Dtype::BF16 => Element::Bf16,
        Dtype::F32 => Element::F32,
        Dtype::F64 => Element::F64,
        Dtype::C64 => Element::C32,
        other => {
            let why = "convert it to a float of 16 bits or more";
            return Ok(Item::unsupported(name, &re.shape, &format!("{other:?}"), why));
        }
    };
    let (shape, count) = (re.shape.clone(), entry_count(&re.shape)?);
    let (re_offset, im_offset) = (re.data_offsets.0, im.map(|im| im.data_offsets.0));
    Ok(Item::numeric(name, &re.shape, element.name(im.is_some()), move |bytes| {
        let read = |offset: usize| element.decode(&mut &bytes[start + offset..], count, false);
        let values = match im_offset {
            None => read(re_offset)?,
            Some(im_offset) => {
                check_array_room(count, 2 * element.loaded_size())?;
                assemble(element, read(re_offset)?, Some(read(im_offset)?))
            }
        };
        Array::new(shape.clone(), values)
    }))
}

/// The file's bytes. The header starts with `header` and then lists the arrays in their order.
/// `trailer` declares a last tensor of that many bytes, which the caller appends.
pub(super) fn to_bytes(
    arrays: &[(&str, &Array)],
    mut header: Header,
    trailer: Option<(&str, usize)>,
) -> Result<Vec<u8>> {
    let mut tensors = Vec::new();
    for &(name, array) in arrays {
        if let Some(stem) = name.strip_suffix(".real") {
            ensure!(
                !arrays.iter().any(|other| other.0.strip_suffix(".imag") == Some(stem)),
                "`{stem}.real` and `{stem}.imag` would read back as one complex array; rename them"
            );
        }
        if array.is_complex() {
            tensors.push((format!("{name}.real"), array, Part::Real));
            tensors.push((format!("{name}.imag"), array, Part::Imaginary));
        } else {
            tensors.push((name.to_owned(), array, Part::Real));
        }
    }
    for (name, ..) in &tensors {
        let reserved = name == METADATA || trailer.is_some_and(|trailer| trailer.0 == name);
        let repeated = header.insert(name.clone(), Value::Null).is_some();
        ensure!(!reserved && !repeated, "the array name `{name}` is taken");
    }
    // Wide types go first, which leaves every tensor aligned for readers that map the file.
    tensors.sort_by_key(|(_, array, _)| Reverse(part_type(array).size()));
    let mut end = 0;
    let mut declare = |name: &str, dtype: Dtype, shape: &[usize]| {
        let start = end;
        end += shape.iter().product::<usize>() * (dtype.bitsize() / 8);
        let info = json!({"dtype": dtype, "shape": shape, "data_offsets": [start, end]});
        header.insert(name.to_owned(), info);
    };
    for (name, array, _) in &tensors {
        let dtype = match part_type(array) {
            Element::Bool => Dtype::BOOL,
            Element::F32 => Dtype::F32,
            _ => Dtype::F64,
        };
        declare(name, dtype, array.shape());
    }
    if let Some((name, size)) = trailer {
        declare(name, Dtype::U8, &[size]);
    }
    let mut text = Value::Object(header).to_string().into_bytes();
    text.resize(text.len().next_multiple_of(8), b' ');
    let mut out = Vec::with_capacity(8 + text.len() + end);
    out.extend((text.len() as u64).to_le_bytes());
    out.extend(text);
    for (_, array, part) in tensors {
        encode(array, part, &mut out);
    }
    Ok(out)
}
