//! Finding the numbers in a table, among titles, headings, labels and blank rows.
//!
//! Only what cannot be data is passed over. Anything doubtful is an error that names the line.

use ::csv::{ReaderBuilder, StringRecord};
use num_complex::Complex64;

use super::number::{parse as number, trim};
use crate::error::ensure;
use crate::io::Array;
use crate::io::file::printable;
use crate::io::memory::{check_array_room, check_room};
use crate::{Error, Result};

/// In order of preference. A space stands for any run of white space.
const DELIMITERS: [u8; 5] = *b",;\t| ";
/// How many rows are looked at to work out the table's form.
const SAMPLE_ROWS: usize = 100;
/// How spreadsheets and statistics packages write a missing value, in lower case.
const MISSING: [&str; 14] = [
    "na", "n/a", "null", "none", "missing", "<na>", "#n/a", "#nv", "#div/0!", "#value!", "#num!",
    "#ref!", "#name?", "#null!",
];

pub(super) fn parse(text: &str) -> Result<Array> {
    check_room(2.0 * text.len() as f64, "reading the table")?;
    let Source {
        body,
        delimiter,
        shape,
    } = Source::new(text)?;
    // Splitting a row takes up to a word for each of its bytes, and the buffers grow by doubling.
    check_array_room(body.lines().map(str::len).max().unwrap_or(0), 16)?;
    let delimiter = delimiter.map_or_else(|| find_delimiter(&body), Ok)?;
    let mut table = Table::new(&body, delimiter);
    for row in rows(&body, delimiter).skip(table.heading_rows) {
        table.add(&row)?;
    }
    table.finish(shape)
}

/// The text with its comments blanked, and what they declared.
struct Source {
    body: String,
    delimiter: Option<u8>,
    shape: Option<Vec<usize>>,
}

impl Source {
    fn new(text: &str) -> Result<Self> {
        let mut source = Self {
            body: String::with_capacity(text.len() + 1),
            delimiter: None,
            shape: None,
        };
        for (index, line) in text.lines().enumerate() {
            let bare = line.trim_start_matches([' ', '"']);
            let first_cell = bare.split([',', ';', '\t', '"']).next().unwrap_or_default();
            if let Some(&[delimiter, ..]) = bare.strip_prefix("sep=").map(str::as_bytes) {
                source.delimiter = Some(delimiter).filter(u8::is_ascii);
            } else if let Some(lengths) = bare.strip_prefix("# shape:") {
                let lengths = lengths.split([' ', ',', ';', '\t', '"', 'x', '(', ')', '[', ']']);
                let shape: Result<_, _> =
                    lengths.filter(|s| !s.is_empty()).map(str::parse).collect();
                ensure!(
                    shape.is_ok(),
                    "line {}: `# shape:` must be followed by whole numbers",
                    index + 1
                );
                source.shape = shape.ok();
            } else if !line.trim_start().starts_with(['#', '%']) || is_missing(first_cell) {
                source.body += line;
            }
            source.body.push('\n');
        }
        Ok(source)
    }
}

fn is_missing(cell: &str) -> bool {
    MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// Whether a cell is words, as opposed to a number, a mistyped number or a missing one.
fn is_words(cell: &str) -> bool {
    let starts_as_number = cell.starts_with(|c: char| c.is_ascii_digit() || "+-.(".contains(c));
    let letters = cell
        .chars()
        .filter(|c| c.is_alphabetic() && !"eEij".contains(*c))
        .count();
    cell.contains(char::is_alphabetic)
        && (!starts_as_number || letters >= 3)
        && !is_missing(cell)
        && number(cell).is_none()
}

struct Row {
    line: u64,
    record: StringRecord,
    /// The number of cells up to the last that is not empty.
    width: usize,
}

impl Row {
    fn cells(&self) -> impl Iterator<Item = &str> {
        self.record.iter().take(self.width).map(trim)
    }

    fn cell(&self, column: usize) -> &str {
        trim(self.record.get(column).unwrap_or_default())
    }

    fn filled(&self) -> impl Iterator<Item = &str> {
        self.cells().filter(|cell| !cell.is_empty())
    }

    /// Whether all cells are numbers, but for at most one label before them.
    fn is_numeric(&self) -> bool {
        let label = usize::from(self.is_labelled());
        self.filled().skip(label).all(|cell| number(cell).is_some())
    }

    fn is_labelled(&self) -> bool {
        self.filled().next().is_some_and(is_words)
            && self
                .filled()
                .nth(1)
                .is_some_and(|cell| number(cell).is_some())
    }
}

/// The rows that are not blank. `body` ends in a line break.
fn rows(body: &str, delimiter: u8) -> impl Iterator<Item = Row> {
    let records: Box<dyn Iterator<Item = (u64, StringRecord)>> = if delimiter == b' ' {
        Box::new((1..).zip(body.lines().map(|line| line.split_whitespace().collect())))
    } else {
        let mut reader = ReaderBuilder::new()
            .has_headers(false)
            .flexible(true)
            .delimiter(delimiter)
            .from_reader(body.as_bytes());
        Box::new(std::iter::from_fn(move || {
            let mut record = StringRecord::new();
            // Valid UTF-8 in memory, read with any number of cells to a row, cannot fail.
            reader
                .read_record(&mut record)
                .ok()?
                .then(|| (reader.position().line() - 1, record))
        }))
    };
    records.filter_map(|(line, record)| {
        let width = (0..record.len()).rfind(|&i| !trim(&record[i]).is_empty())? + 1;
        Some(Row {
            line,
            record,
            width,
        })
    })
}

/// The delimiter that makes the most rows numeric.
fn find_delimiter(body: &str) -> Result<u8> {
    let present = || {
        DELIMITERS
            .into_iter()
            .filter(|&d| body.as_bytes().contains(&d))
    };
    let score = |delimiter: u8| {
        let sample = rows(body, delimiter).take(SAMPLE_ROWS);
        sample.fold((0, 0), |(whole, cells), row| {
            (
                whole + usize::from(row.is_numeric()),
                cells + row.cells().filter_map(number).count(),
            )
        })
    };
    // Without its delimiter a table is one column, which must be able to win as well.
    let absent = DELIMITERS[..4]
        .iter()
        .copied()
        .find(|d| !body.as_bytes().contains(d));
    let candidates: Vec<u8> = present().chain(absent).collect();
    let best = candidates
        .into_iter()
        .rev()
        .max_by_key(|&d| score(d))
        .unwrap_or(b',');
    if best == b',' && body.contains(',') && !body.contains(['.', ';']) {
        return commas_or_decimals(body);
    }
    Ok(best)
}

/// `1,25` on every line is either two columns of integers or one column with decimal commas.
fn commas_or_decimals(body: &str) -> Result<u8> {
    let (mut decimal, mut doubtful) = (false, None);
    for row in rows(body, b',').take(SAMPLE_ROWS) {
        let (whole, fraction) = (row.cell(0), row.cell(1));
        if row.width > 2 || row.width == 2 && !fraction.starts_with(|c: char| c.is_ascii_digit()) {
            return Ok(b',');
        }
        if number(whole).is_none() {
            continue;
        }
        if row.width == 2 {
            let long = fraction.len() > 1;
            decimal |= whole == "-0"
                || long && fraction.starts_with('0') && fraction.as_bytes()[1].is_ascii_digit();
            if long && !fraction.ends_with('0') {
                doubtful.get_or_insert((row.line, format!("{whole},{fraction}")));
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

struct Table {
    delimiter: u8,
    /// Titles and headings to pass over.
    heading_rows: usize,
    /// Empty columns and row labels to pass over.
    first_column: usize,
    /// Whether the column just before `first_column` holds labels.
    labelled: bool,
    /// Whether the two columns are headed as real and imaginary parts.
    paired: bool,
    /// The first row's line and width, which the others must match.
    first_row: Option<(u64, usize)>,
    re: Vec<f64>,
    /// Empty until the first complex cell.
    im: Vec<f64>,
    /// The first line with a decimal point and the first with a decimal comma.
    marks: [Option<u64>; 2],
    /// The first number like `1,234`, as long as no other comma has proved to be decimal.
    grouped: Option<(u64, String)>,
}

impl Table {
    fn new(body: &str, delimiter: u8) -> Self {
        // Splitting the sample anew for each question is cheap, and keeping wide rows is not.
        let sample = || rows(body, delimiter).take(SAMPLE_ROWS);
        let last = sample().last();
        let labelled = sample().filter(Row::is_labelled).count()
            > sample()
                .filter(|row| row.is_numeric() && !row.is_labelled())
                .count()
            && last.as_ref().is_some_and(Row::is_labelled)
            && sample().filter(Row::is_labelled).count() > 1;
        let full_width = last.map_or(0, |row| row.filled().count());
        let is_heading = |row: &Row| {
            let (cells, numbers) = (
                row.filled().count(),
                row.filled().filter_map(number).count(),
            );
            let words = row.filled().filter(|cell| is_words(cell)).count();
            let title = row.filled().next().is_some_and(is_words) && cells != full_width;
            words > 0 && (numbers == 0 || title || words > numbers.max(1))
        };
        let mut heading_rows = sample().take_while(is_heading).count();
        // pandas heads unnamed columns 0, 1, 2 and so on, behind an empty cell if it wrote an index.
        let counts = |row: &Row| {
            row.filled()
                .enumerate()
                .all(|(i, cell)| cell == i.to_string())
        };
        let mut rest = sample().skip(heading_rows);
        if let (Some(first), Some(second)) = (rest.next(), rest.next())
            && counts(&first)
            && (first.cell(0).is_empty() && !second.cell(0).is_empty()
                || first.width > 2
                    && second
                        .cells()
                        .all(|cell| cell.contains(['.', ',', 'e', 'j'])))
        {
            heading_rows += 1;
        }
        let heading = heading_rows
            .checked_sub(1)
            .and_then(|last| sample().nth(last));
        let data = || sample().skip(heading_rows);
        let margin = data()
            .map(|row| row.cells().take_while(|cell| cell.is_empty()).count())
            .min()
            .unwrap_or(0);
        let indexed = heading.as_ref().is_some_and(|heading| {
            let title = heading.cell(margin).to_lowercase();
            let counts_from = |first| {
                data()
                    .zip(first..)
                    .all(|(row, i): (Row, usize)| row.cell(margin) == i.to_string())
            };
            heading.width > margin + 1
                && ["", "index", "id", "row"].contains(&&*title)
                && (counts_from(0) || counts_from(1))
        });
        let first_column = margin + usize::from(labelled || indexed);
        let paired = heading.is_some_and(|heading| {
            let titles: Vec<String> = heading.cells().skip(first_column).take(3).map(str::to_lowercase).collect();
            matches!(&titles[..], [re, im] if matches!((&**re, &**im), ("re", "im") | ("real", "imag" | "imaginary")))
        });
        Self {
            delimiter,
            heading_rows,
            first_column,
            labelled: labelled || indexed,
            paired,
            first_row: None,
            re: Vec::new(),
            im: Vec::new(),
            marks: [None; 2],
            grouped: None,
        }
    }

    fn add(&mut self, row: &Row) -> Result<()> {
        let line = row.line;
        if self.re.len() + row.width > self.re.capacity() {
            check_array_room(self.re.len() + row.width, 16)?;
        }
        for (column, cell) in row.cells().enumerate() {
            if column >= self.first_column {
                self.add_cell(line, cell)
                    .map_err(|e| e.context(format!("line {line}, column {}", column + 1)))?;
            } else {
                let label = self.labelled && column + 1 == self.first_column;
                ensure!(
                    label || cell.is_empty(),
                    "line {line}: column {} is filled here and empty in the rows above; make the rows alike",
                    column + 1
                );
            }
        }
        let width = row.width.saturating_sub(self.first_column);
        let (first_line, first_width) = *self.first_row.get_or_insert((line, width));
        let hint = match self.delimiter {
            b',' => " (if the commas are decimal commas, separate the columns with semicolons)",
            _ => "",
        };
        ensure!(
            width == first_width,
            "line {line} has {width} values and line {first_line} has {first_width}; every row needs the same number{hint}"
        );
        Ok(())
    }

    fn add_cell(&mut self, line: u64, cell: &str) -> Result<()> {
        ensure!(
            !cell.is_empty(),
            "the cell is empty; fill it in, with 0 if that is its value"
        );
        let Some(found) = number(cell) else {
            let digits_and_marks =
                |c: char| c.is_ascii_digit() || c.is_whitespace() || "+-.,'\u{2019}".contains(c);
            let fix = match cell {
                _ if is_missing(cell) => "fill in the missing value or remove the row",
                _ if cell.chars().all(digits_and_marks) => {
                    "write it without thousands separators, and use one delimiter throughout"
                }
                _ => {
                    "write numbers like 1.5, -2e-3 or 1+2i, and keep text above the table or behind #"
                }
            };
            return Err(Error::input(format!(
                "`{}` is not a number; {fix}",
                shown(cell)
            )));
        };
        if cell.contains('.') {
            self.marks[0].get_or_insert(line);
        }
        if let Some((whole, fraction)) = cell.trim_start_matches(['+', '-']).split_once(',') {
            let digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
            let like_thousands = (1..=3).contains(&whole.len())
                && !whole.starts_with('0')
                && fraction.len() == 3
                && digits(fraction);
            if !like_thousands || self.delimiter == b';' {
                self.grouped = None;
            } else if self.marks[1].is_none() {
                self.grouped = Some((line, cell.to_owned()));
            }
            self.marks[1].get_or_insert(line);
        }
        if found.complex || !self.im.is_empty() {
            self.im.resize(self.re.len(), 0.0);
            self.im.push(found.value.im);
        }
        self.re.push(found.value.re);
        Ok(())
    }

    fn finish(self, shape: Option<Vec<usize>>) -> Result<Array> {
        if let [Some(point), Some(comma)] = self.marks {
            return Err(Error::input(format!(
                "line {point} has a number with a point and line {comma} one with a comma; \
                 use one decimal mark and no thousands separators"
            )));
        }
        if let Some((line, cell)) = self.grouped {
            return Err(Error::input(format!(
                "line {line}: the comma in `{cell}` may mark decimals or thousands; use a decimal \
                 point and no thousands separators"
            )));
        }
        let width = self.first_row.map_or(0, |(_, width)| width);
        ensure!(
            width > 0 || shape.is_some(),
            "the file has no row of numbers; check that it is the right file"
        );
        let rows = self.re.len() / width.max(1);
        check_array_room(self.re.len(), 8)?;
        let table = if self.paired && width == 2 && self.im.is_empty() {
            let pairs = self
                .re
                .as_chunks()
                .0
                .iter()
                .map(|&[re, im]| Complex64::new(re, im));
            Array::new([rows, 1], pairs.collect::<Vec<_>>())
        } else if self.im.is_empty() {
            Array::new([rows, width], self.re)
        } else {
            let values = self
                .re
                .iter()
                .zip(&self.im)
                .map(|(&re, &im)| Complex64::new(re, im));
            Array::new([rows, width], values.collect::<Vec<_>>())
        }?;
        match shape {
            Some(shape) => table
                .reshape(shape)
                .map_err(|e| Error::input(format!("{e}; correct the `# shape:` line"))),
            None => Ok(table),
        }
    }
}

/// A cell short and plain enough to quote in a message.
fn shown(cell: &str) -> String {
    let cut = if cell.chars().nth(40).is_some() {
        "…"
    } else {
        ""
    };
    printable(&cell.chars().take(40).collect::<String>()) + cut
}
