//! Escaping, measuring and wrapping of text.

use std::sync::OnceLock;

use plotters::style::{FontDesc, FontFamily, FontStyle, register_font};

/// Replaces what a terminal would obey or XML would refuse: line breaks and tabs by a space, other
/// control characters and overrides of the writing direction by U+FFFD.
pub(super) fn printable(text: &str) -> String {
    text.chars()
        .map(|c| match c {
            '\t' | '\n' | '\r' | '\u{2028}' | '\u{2029}' => ' ',
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => '\u{fffd}',
            '\u{fffe}' | '\u{ffff}' => '\u{fffd}',
            c if c.is_control() => '\u{fffd}',
            c => c,
        })
        .collect()
}

/// One line of text, safe as the content or a quoted attribute of an XML or HTML element.
pub(super) fn escape(text: &str) -> String {
    printable(text).replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

/// `shown` with the signs of its numbers as minus signs; the hyphen of a range stays.
pub(super) fn true_minus(shown: &str) -> String {
    let mut signed = String::new();
    for (at, c) in shown.char_indices() {
        let is_sign = c == '-'
            && shown[at + 1..].starts_with(|next: char| next.is_ascii_digit() || next == '.')
            && !shown[..at].ends_with(|last: char| last.is_ascii_digit());
        signed.push(if is_sign { '−' } else { c });
    }
    signed
}

/// The width of `text` in DejaVu Sans, in the unit of the font `size`.
pub(super) fn width(text: &str, size: f64) -> f64 {
    // A name of our own leaves the fonts of a host program that uses plotters alone.
    const FAMILY: &str = "proxfold";
    // Plotters sizes a font by its line height, which these give in the font's own units.
    const LINE: f64 = 2384.0;
    const EM: f64 = 2048.0;
    static REGISTERED: OnceLock<bool> = OnceLock::new();
    REGISTERED.get_or_init(|| register_font(FAMILY, FontStyle::Normal, dejavu::sans::regular()).is_ok());
    let text = printable(text);
    let font = FontDesc::new(FontFamily::Name(FAMILY), LINE, FontStyle::Normal);
    let ems = match font.box_size(&text) {
        Ok((units, _)) => f64::from(units) / EM,
        Err(_) => text.chars().count() as f64,
    };
    ems * size
}

/// The byte length of the longest start of `text` that fits in `room`; at least one character.
fn fitting(text: &str, size: f64, room: f64) -> usize {
    let mut used = 0.0;
    for (at, c) in text.char_indices() {
        used += width(c.encode_utf8(&mut [0; 4]), size);
        if used > room && at > 0 {
            return at;
        }
    }
    text.len()
}

/// `text` on one line, cut with an ellipsis if it is wider than `room`.
pub(super) fn shorten(text: &str, size: f64, room: f64) -> String {
    if fitting(text, size, room) == text.len() {
        return text.to_owned();
    }
    format!("{}…", text[..fitting(text, size, room - size)].trim_end())
}

/// Breaks `text` into at most `most` lines no wider than `room`, between words where it can.
pub(super) fn wrap(text: &str, size: f64, room: f64, most: usize) -> Vec<String> {
    let text = printable(text);
    let mut rest = text.trim();
    let mut lines = Vec::new();
    while !rest.is_empty() {
        let mut end = fitting(rest, size, room);
        if end == rest.len() || lines.len() + 1 >= most {
            lines.push(shorten(rest, size, room));
            break;
        }
        if !rest[end..].starts_with(' ') {
            let start = &rest[..end];
            let joint = start.rfind(' ').or_else(|| start.rfind(['-', '_', '/']));
            end = joint.map_or(end, |at| at + 1);
        }
        lines.push(rest[..end].trim_end().to_owned());
        rest = rest[end..].trim_start();
    }
    lines
}

/// The greatest of some lengths, or zero.
pub(super) fn longest(lengths: impl IntoIterator<Item = f64>) -> f64 {
    lengths.into_iter().fold(0.0, f64::max)
}
