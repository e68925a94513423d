//! One cell of a table: a real or complex number in any common spelling.

use std::borrow::Cow;

use num_complex::Complex64;

use crate::io::Array;
use crate::io::item::printable;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Number {
    pub value: Complex64,
    /// It was written with an imaginary part, even a zero one.
    pub complex: bool,
}

/// A cell without the spaces and quotes around it.
pub(super) fn trim(cell: &str) -> &str {
    cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '"' | '\'' | '\u{feff}' | '\u{200b}'))
}

/// Reads `1.5`, `1,5`, `1D-3`, `TRUE`, `1+2i`, `1 - 2j`, `(1+2j)`, `-i` and their like.
pub(super) fn parse(cell: &str) -> Option<Number> {
    let number = |re, im, complex| Some(Number { value: Complex64::new(re, im), complex });
    if let Ok(re) = cell.parse() {
        return number(re, 0.0, false);
    }
    let mut cell = Cow::from(cell);
    for (from, to) in [(',', "."), ('\u{2212}', "-"), ('D', "e"), ('d', "e")] {
        if cell.contains(from) {
            cell = cell.replace(from, to).into();
        }
    }
    if let Some(truth) = ["false", "true"].iter().position(|word| cell.eq_ignore_ascii_case(word)) {
        return number(truth as f64, 0.0, false);
    }
    // Accountants write -5 as (5), so brackets are accepted around complex numbers alone.
    let inner = cell.strip_prefix('(').and_then(|rest| rest.strip_suffix(')')).unwrap_or(&cell).trim();
    let Some(body) = inner.strip_suffix("im").or_else(|| inner.strip_suffix(['i', 'j', 'I', 'J'])) else {
        return number(cell.parse().ok()?, 0.0, false);
    };
    let body = body.strip_suffix('*').unwrap_or(body);
    let joint = (body.match_indices(['+', '-']).map(|(at, _)| at))
        .find(|&at| at > 0 && !body[..at].ends_with(['e', 'E']));
    let (re, im) = match joint {
        Some(at) => (body[..at].trim_end().parse().ok()?, &body[at..]),
        // A bare `i` or `j` is more likely a column's heading than the imaginary unit.
        None if body.is_empty() => return None,
        None => (0.0, body),
    };
    let sign = if im.starts_with('-') { -1.0 } else { 1.0 };
    // What follows the sign may have its own, as in the `1+-2j` of `printf("%f+%fj")`.
    let magnitude = match im.strip_prefix(['+', '-']).unwrap_or(im).trim_start() {
        "" => 1.0,
        digits => digits.parse().ok()?,
    };
    number(re, sign * magnitude, true)
}

/// How spreadsheets and statistics packages write a missing value, in lower case.
const MISSING: [&str; 14] = [
    "na", "n/a", "null", "none", "missing", "<na>", "#n/a", "#nv", "#div/0!", "#value!", "#num!", "#ref!",
    "#name?", "#null!",
];

pub(super) fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell is words, as opposed to a number, a mistyped number or a missing one.
pub(super) fn is_words(cell: &str) -> bool {
    let starts_as_number = cell.starts_with(|c: char| c.is_ascii_digit() || "+-.(".contains(c));
    let letters = cell.chars().filter(|c| c.is_alphabetic() && !"eEij".contains(*c)).count();
    cell.contains(char::is_alphabetic)
        && (!starts_as_number || letters >= 3)
        && !is_missing(cell)
        && parse(cell).is_none()
}

/// Whether a cell can only name a row: words, a date or a time.
pub(super) fn is_label(cell: &str) -> bool {
    let is_stamp = |mark| {
        let parts = cell.split([' ', 'T']).next().unwrap_or_default().split(mark);
        parts.clone().count() == 3 && parts.take(2).all(|part| part.parse::<u16>().is_ok())
    };
    let is_month = matches!(cell.as_bytes(), [b'1' | b'2', _, _, _, b'-', b'0' | b'1', b'0'..=b'9']);
    is_words(cell) || (is_month || ['-', '/', ':'].into_iter().any(is_stamp)) && parse(cell).is_none()
}

/// A number written with digits alone.
pub(super) fn whole(cell: &str) -> Option<i64> {
    cell.parse().ok()
}

pub(super) fn is_bit(cell: &str) -> bool {
    matches!(cell, "0" | "1")
}

/// A cell short and plain enough to quote in a message.
pub(super) fn shown(cell: &str) -> String {
    let cut = if cell.chars().nth(40).is_some() { "…" } else { "" };
    printable(&cell.chars().take(40).collect::<String>()) + cut
}

/// Reads a list such as `-1,0,1` or `[1+1i, -1-1i]` from an option.
pub(in crate::io) fn parse_list(text: &str) -> Option<Array> {
    let cells = text.trim_matches(['[', ']', ' ']).split(',');
    let numbers: Vec<Number> = cells.map(|cell| parse(trim(cell))).collect::<Option<_>>()?;
    let values = numbers.iter().map(|number| number.value);
    if numbers.iter().any(|number| number.complex) {
        Array::new([numbers.len()], values.collect::<Vec<_>>()).ok()
    } else {
        Array::new([numbers.len()], values.map(|z| z.re).collect::<Vec<_>>()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings() {
        for (cell, re, im) in [
            ("1,5", 1.5, 0.0),
            ("\u{2212}2D-1", -0.2, 0.0),
            ("TRUE", 1.0, 0.0),
            ("1+2i", 1.0, 2.0),
            ("(1+2j)", 1.0, 2.0),
            ("(1+-2j)", 1.0, -2.0),
            ("-1e-1 - 2E+1i", -0.1, -20.0),
            ("1,5-0,5i", 1.5, -0.5),
            ("1.0 + 2.0im", 1.0, 2.0),
            ("-2e-1j", 0.0, -0.2),
            ("3-i", 3.0, -1.0),
        ] {
            assert_eq!(parse(cell).map(|n| n.value), Some(Complex64::new(re, im)), "{cell}");
        }
        for cell in ["", "i", "(5)", "1 2", "1+2", "1.234,5", "5%", "2i+1", "1+2i+3i", "Phi", "é+i"] {
            assert_eq!(parse(cell), None, "{cell}");
        }
    }
}
