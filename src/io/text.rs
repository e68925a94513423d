//! Text as editors and spreadsheets save it.

use std::path::Path;

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::memory::check_room;
use super::paths::read_bytes;
use crate::error::ensure;
use crate::{Error, Result};

/// Reads UTF-8, UTF-16, UTF-32 or Windows-1252 text, with `\n` ending every line.
pub(crate) fn read_text(path: &Path) -> Result<String> {
    read_bytes(path).and_then(|bytes| decode(&bytes)).map_err(|e| e.in_file(path))
}

pub(super) fn decode(bytes: &[u8]) -> Result<String> {
    check_room(4.0 * bytes.len() as f64, "reading the text")?;
    let text = if let Some(rest) = bytes.strip_prefix(b"\xff\xfe\0\0") {
        utf32(rest, u32::from_le_bytes)
    } else if let Some(rest) = bytes.strip_prefix(b"\0\0\xfe\xff") {
        utf32(rest, u32::from_be_bytes)
    } else if let Some((encoding, mark)) = Encoding::for_bom(bytes).or_else(|| bare_utf16(bytes)) {
        encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..]).map(String::from)
    } else {
        // Numbers and keys are ASCII in every code page, so a wrong guess can only touch labels.
        let mut text = String::with_capacity(bytes.len());
        for chunk in bytes.utf8_chunks() {
            text += chunk.valid();
            text += &WINDOWS_1252.decode_without_bom_handling(chunk.invalid()).0;
        }
        Some(text)
    };
    let text =
        text.ok_or_else(|| Error::input("the text breaks its own encoding; save it again as UTF-8"))?;
    // Ctrl-Z ends files that come from DOS tools.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\u{1a}', '\0']);
    ensure!(!text.contains('\0'), "this is a binary file where text was expected");
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(inside_fence(&text).map(str::to_owned).unwrap_or(text))
}

/// Text pasted with the Markdown fence around it. Lines keep their numbers.
fn inside_fence(text: &str) -> Option<&str> {
    let inner = text.strip_prefix("```")?.trim_end().strip_suffix("```")?;
    Some(&inner[inner.find('\n')?..])
}

/// UTF-16 without a byte-order mark shows as mostly ASCII with a zero in every other byte.
fn bare_utf16(bytes: &[u8]) -> Option<(&'static Encoding, usize)> {
    let units = bytes[..bytes.len().min(4096)].as_chunks::<2>().0;
    let mostly_zero = |side: usize| {
        2 * units.iter().filter(|unit| unit[side] == 0 && unit[1 - side] != 0).count() > units.len()
    };
    [UTF_16BE, UTF_16LE]
        .into_iter()
        .enumerate()
        .find(|&(side, _)| mostly_zero(side))
        .map(|(_, encoding)| (encoding, 0))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Option<String> {
    let (units, []) = bytes.as_chunks() else {
        return None;
    };
    units.iter().map(|&bytes| char::from_u32(unit(bytes))).collect()
}
