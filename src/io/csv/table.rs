//! Reading the numbers of a table. Every error names its line.

use num_complex::Complex64;

use super::form::{Question, Remarks};
use super::frame::Frame;
use super::number::{is_missing, parse as number, shown};
use super::rows::{Row, Sample, Source, find_delimiter, rows};
use crate::error::ensure;
use crate::io::Array;
use crate::io::memory::{check_array_room, check_room};
use crate::{Error, Result};

const FILL_IN: &str = "fill in the missing value or remove the row";

pub(super) fn parse(text: &str, remarks: &mut Remarks) -> Result<Array> {
    check_room(2.0 * text.len() as f64, "reading the table")?;
    let Source { body, delimiter, shape } = Source::new(text)?;
    // Splitting a row takes up to a word for each of its bytes, and the buffers grow by doubling.
    check_array_room(body.lines().map(str::len).max().unwrap_or(0), 16)?;
    let delimiter = delimiter.map_or_else(|| find_delimiter(&body), Ok)?;
    let frame = Frame::find(Sample::new(&body, delimiter), shape.is_some(), remarks);
    let mut table = Table::new(frame, delimiter);
    for row in rows(&body, delimiter).skip(table.frame.heading_rows) {
        let has_corner = table.first_row.is_none() && row.indent() > table.frame.first_column;
        table.add(&row).map_err(|error| match has_corner {
            true => Error::input(format!(
                "{error}. If this row is a heading, name the file as {}",
                remarks.spec(Question::Heading, true)
            )),
            false => error,
        })?;
    }
    table.check_blanks(text, remarks)?;
    remarks.not_finite = table.not_finite;
    table.finish(shape)
}

struct Table {
    delimiter: u8,
    frame: Frame,
    /// The first row's line and width, which the others must match.
    first_row: Option<(u64, usize)>,
    last_line: u64,
    /// The least and the most lines from one row to the next.
    spacing: (u64, u64),
    re: Vec<f64>,
    /// Empty until the first complex cell.
    im: Vec<f64>,
    /// The first line with a decimal point and the first with a decimal comma.
    marks: [Option<u64>; 2],
    /// The first number like `1,234`, as long as no other comma has proved to be decimal.
    grouped: Option<(u64, String)>,
    not_finite: Option<u64>,
}

impl Table {
    fn new(frame: Frame, delimiter: u8) -> Self {
        Self {
            delimiter,
            frame,
            first_row: None,
            last_line: 0,
            spacing: (u64::MAX, 0),
            re: Vec::new(),
            im: Vec::new(),
            marks: [None; 2],
            grouped: None,
            not_finite: None,
        }
    }

    fn add(&mut self, row: &Row) -> Result<()> {
        let line = row.line;
        if self.re.len() + row.width > self.re.capacity() {
            check_array_room(self.re.len() + row.width, 16)?;
        }
        for (column, cell) in row.cells().enumerate() {
            if column >= self.frame.first_column {
                self.add_cell(line, cell)
                    .map_err(|e| e.context(format!("line {line}, column {}", column + 1)))?;
            } else {
                ensure!(
                    column >= self.frame.margin || cell.is_empty(),
                    "line {line}: column {} is filled here and empty in the rows above; \
                     make the rows alike",
                    column + 1
                );
            }
        }
        let width = row.width.saturating_sub(self.frame.first_column);
        ensure!(width > 0, "line {line}: the value is missing; {FILL_IN}");
        if self.first_row.is_some() {
            let step = line.saturating_sub(self.last_line);
            self.spacing = (self.spacing.0.min(step), self.spacing.1.max(step));
        }
        self.last_line = line;
        let (first_line, first_width) = *self.first_row.get_or_insert((line, width));
        let hint = match self.delimiter {
            b',' => " (if the commas are decimal commas, separate the columns with semicolons)",
            _ => "",
        };
        ensure!(
            width == first_width,
            "line {line} has {width} values and line {first_line} has {first_width}; \
             every row needs the same number{hint}"
        );
        Ok(())
    }

    /// Blank rows are passed over, except in a single column, where that is how a missing value looks.
    fn check_blanks(&self, text: &str, remarks: &mut Remarks) -> Result<()> {
        let Some((first_line, width)) = self.first_row else { return Ok(()) };
        let is_single = width == 1 && self.frame.first_column == self.frame.margin;
        let evenly_spaced = self.spacing.0 >= self.spacing.1;
        let is_filler = |c: char| c.is_whitespace() || ",;\"'".contains(c) || c == char::from(self.delimiter);
        let (mut lines, mut count) = (Vec::new(), 0);
        for (line, row) in (1..).zip(text.lines()).filter(|(_, row)| row.chars().all(is_filler)) {
            let inside = (first_line..self.last_line).contains(&line);
            // pandas writes an empty pair of quotes, and spreadsheets write nothing.
            let quoted = row.trim() == "\"\"" && line > self.frame.heading_end;
            ensure!(
                !(is_single && (quoted || inside && !evenly_spaced)),
                "line {line} is empty, which in a single column is a missing value; {FILL_IN}"
            );
            count += usize::from(inside);
            if inside && count <= 10 {
                lines.push(line.to_string());
            }
        }
        match (count, lines.join(", ")) {
            (0, _) => {}
            (1, line) => remarks.notes.push(format!("line {line} is blank and was passed over")),
            (..=10, lines) => remarks.notes.push(format!("lines {lines} are blank and were passed over")),
            (_, lines) => {
                remarks
                    .notes
                    .push(format!("lines {lines} and {} more are blank and were passed over", count - 10));
            }
        }
        Ok(())
    }

    fn add_cell(&mut self, line: u64, cell: &str) -> Result<()> {
        ensure!(!cell.is_empty(), "the cell is empty; fill it in, with 0 if that is its value");
        let Some(found) = number(cell) else {
            let digits_and_marks =
                |c: char| c.is_ascii_digit() || c.is_whitespace() || "+-.,'\u{2019}".contains(c);
            let fix = match cell {
                _ if is_missing(cell) => FILL_IN,
                _ if cell.chars().all(digits_and_marks) && cell.ends_with(char::is_numeric) => {
                    "write it without thousands separators, and use one delimiter throughout"
                }
                _ => "write numbers like 1.5, -2e-3 or 1+2i, and start any other line with #",
            };
            return Err(Error::input(format!("`{}` is not a number; {fix}", shown(cell))));
        };
        if !found.value.is_finite() {
            self.not_finite.get_or_insert(line);
        }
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
        let table = if self.frame.paired && width == 2 && self.im.is_empty() {
            let pairs = self.re.as_chunks().0.iter().map(|&[re, im]| Complex64::new(re, im));
            Array::new([rows, 1], pairs.collect::<Vec<_>>())
        } else if self.im.is_empty() {
            Array::new([rows, width], self.re)
        } else {
            let values = self.re.iter().zip(&self.im).map(|(&re, &im)| Complex64::new(re, im));
            Array::new([rows, width], values.collect::<Vec<_>>())
        }?;
        match shape {
            Some(shape) => {
                table.reshape(shape).map_err(|e| Error::input(format!("{e}; correct the `# shape:` line")))
            }
            None => Ok(table),
        }
    }
}
