//! Splitting text into rows and cells, with whichever delimiter it uses.

use ::csv::{ReaderBuilder, StringRecord};

use super::number::{is_label, is_missing, parse as number, shown, trim, whole};
use crate::error::ensure;
use crate::{Error, Result};

/// In order of preference. A space stands for any run of white space.
const DELIMITERS: [u8; 5] = *b",;\t| ";
/// How many rows are looked at to work out the table's form.
const SAMPLE_ROWS: usize = 100;

/// The text with its comments blanked, and what they declared.
pub(super) struct Source {
    pub body: String,
    pub delimiter: Option<u8>,
    pub shape: Option<Vec<usize>>,
}

impl Source {
    pub(super) fn new(text: &str) -> Result<Self> {
        let mut source = Self { body: String::with_capacity(text.len() + 1), delimiter: None, shape: None };
        for (index, line) in text.lines().enumerate() {
            let bare = line.trim_start_matches([' ', '"']);
            let first_cell = bare.split([',', ';', '\t', '"']).next().unwrap_or_default();
            if let Some(&[delimiter, ..]) = bare.strip_prefix("sep=").map(str::as_bytes) {
                source.delimiter = Some(delimiter).filter(u8::is_ascii);
            } else if let Some(lengths) = bare.strip_prefix("# shape:") {
                let lengths = lengths.split([' ', ',', ';', '\t', '"', 'x', '(', ')', '[', ']']);
                let shape: Result<_, _> = lengths.filter(|s| !s.is_empty()).map(str::parse).collect();
                ensure!(shape.is_ok(), "line {}: `# shape:` must be followed by whole numbers", index + 1);
                source.shape = shape.ok();
            } else if !line.trim_start().starts_with(['#', '%']) || is_missing(first_cell) {
                source.body += line;
            }
            source.body.push('\n');
        }
        Ok(source)
    }
}

pub(super) struct Row {
    pub line: u64,
    record: StringRecord,
    /// The number of cells up to the last that is not empty.
    pub width: usize,
    /// Whether the first cell is in quotes that it does not need, and the second is not.
    pub has_quoted_name: bool,
}

impl Row {
    pub(super) fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().take(self.width).map(trim)
    }

    pub(super) fn cell(&self, column: usize) -> &str {
        trim(self.record.get(column).unwrap_or_default())
    }

    /// Whether the row reaches this column, even with an empty cell.
    pub(super) fn has_cell(&self, column: usize) -> bool {
        column < self.record.len()
    }

    pub(super) fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells().filter(|cell| !cell.is_empty())
    }

    /// The empty cells before the first that is filled.
    pub(super) fn indent(&self) -> usize {
        self.cells().take_while(|cell| cell.is_empty()).count()
    }

    /// How many labels the filled cells start with.
    pub(super) fn labels(&self) -> usize {
        self.filled().take_while(|cell| is_label(cell)).count()
    }

    /// The start of the row, to quote in a message.
    pub(super) fn shown(&self) -> String {
        shown(&self.cells().take(41).collect::<Vec<_>>().join(","))
    }

    /// Whether all cells are numbers, but for at most one label before them.
    fn is_numeric(&self) -> bool {
        // Split at its decimal comma, `first;0,5` only seems to have a label.
        let label = usize::from(self.is_labelled() && !self.cell(self.indent()).contains([';', '\t']));
        self.filled().skip(label).all(|cell| number(cell).is_some())
    }

    /// Whether it starts with labels and goes on with a number.
    pub(super) fn is_labelled(&self) -> bool {
        let labels = self.labels();
        labels > 0 && self.filled().nth(labels).is_some_and(|cell| number(cell).is_some())
    }
}

/// The first rows of a table. Splitting them anew for each question is cheap, and keeping wide rows
/// is not.
#[derive(Clone, Copy)]
pub(super) struct Sample<'a> {
    pub text: &'a str,
    pub delimiter: u8,
    skipped: usize,
}

impl<'a> Sample<'a> {
    pub(super) fn new(text: &'a str, delimiter: u8) -> Self {
        Self { text, delimiter, skipped: 0 }
    }

    pub(super) fn rows(self) -> impl Iterator<Item = Row> {
        rows(self.text, self.delimiter).take(SAMPLE_ROWS).skip(self.skipped)
    }

    pub(super) fn skip(self, rows: usize) -> Self {
        Self { skipped: self.skipped + rows, ..self }
    }

    /// The number of rows, if this column goes up by one from each to the next.
    pub(super) fn counts(self, column: usize) -> Option<usize> {
        let first = whole(self.rows().next()?.cell(column))?;
        let step = |rows: usize, row: Row| {
            (whole(row.cell(column))? == first.checked_add(rows as i64)?).then_some(rows + 1)
        };
        self.rows().try_fold(0, step)
    }
}

/// The rows that are not blank. `body` ends in a line break.
pub(super) fn rows(body: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let records: Box<dyn Iterator<Item = (u64, &str, StringRecord)>> = if delimiter == b' ' {
        Box::new((1..).zip(body.lines()).map(|(line, text)| (line, text, text.split_whitespace().collect())))
    } else {
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(body.as_bytes());
        Box::new(std::iter::from_fn(move || {
            let mut record = StringRecord::new();
            let text = body.get(reader.position().byte() as usize..).unwrap_or_default();
            // Valid UTF-8 in memory, read with any number of cells to a row, cannot fail.
            reader.read_record(&mut record).ok()?.then(|| (reader.position().line() - 1, text, record))
        }))
    };
    records.filter_map(|(line, text, record)| {
        let width = (0..record.len()).rfind(|&i| !trim(&record[i]).is_empty())? + 1;
        let quoted =
            text.trim_start_matches([' ', '\n']).strip_prefix('"').and_then(|rest| rest.split_once('"'));
        let has_quoted_name = quoted.is_some_and(|(name, rest)| {
            let next = rest.trim_start_matches([' ', ',', ';', '\t', '|']);
            !name.contains(['.', ',', ' ']) && !next.starts_with('"')
        });
        Some(Row { line, record, width, has_quoted_name })
    })
}

/// The delimiter that makes the most rows numeric.
pub(super) fn find_delimiter(body: &str) -> Result<u8> {
    let present = || DELIMITERS.into_iter().filter(|&d| body.as_bytes().contains(&d));
    let score = |delimiter: u8| {
        let sample = rows(body, delimiter).take(SAMPLE_ROWS);
        sample.fold((0, 0), |(numeric, cells), row| {
            (numeric + usize::from(row.is_numeric()), cells + row.cells().filter_map(number).count())
        })
    };
    // Without its delimiter a table is one column, which must be able to win as well.
    let absent = DELIMITERS[..4].iter().copied().find(|d| !body.as_bytes().contains(d));
    let candidates: Vec<u8> = present().chain(absent).collect();
    let best = candidates.into_iter().rev().max_by_key(|&d| score(d)).unwrap_or(b',');
    if best == b',' && body.contains(',') && !body.contains(['.', ';']) {
        return commas_or_decimals(body);
    }
    // Between tabs, a heading such as `Unnamed: 0` is one cell.
    let by_tabs = best == b' ' && body.contains('\t') && score(b'\t').0 >= score(b' ').0.max(1);
    Ok(if by_tabs { b'\t' } else { best })
}

/// `1,25` on every line is either two columns of integers or one column with decimal commas.
fn commas_or_decimals(body: &str) -> Result<u8> {
    let (mut decimal, mut doubtful) = (false, None);
    for row in rows(body, b',').take(SAMPLE_ROWS) {
        let (units, fraction) = (row.cell(0), row.cell(1));
        if row.width > 2 || row.width == 2 && !fraction.starts_with(|c: char| c.is_ascii_digit()) {
            return Ok(b',');
        }
        if number(units).is_none() {
            // This is pandas' heading of an index and one column.
            if fraction == "0" {
                return Ok(b',');
            }
            continue;
        }
        if row.width == 2 {
            let long = fraction.len() > 1;
            decimal |=
                units == "-0" || long && fraction.starts_with('0') && fraction.as_bytes()[1].is_ascii_digit();
            if long && !fraction.ends_with('0') {
                doubtful.get_or_insert((row.line, format!("{units},{fraction}")));
            }
        }
    }
    match doubtful {
        _ if decimal => Ok(b';'),
        Some((line, text)) => Err(Error::input(format!(
            "line {line}: `{}` may be two numbers or one with a decimal comma; put the line \
             `sep=,` first for two columns, or `sep=;` for one",
            shown(&text)
        ))),
        None => Ok(b','),
    }
}
