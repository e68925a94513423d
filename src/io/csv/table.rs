//! Reading the numbers of a table. Every error names its line.

use num_complex::Complex64;

use super::frame::Frame;
use super::number::{is_missing, parse as number, shown};
use super::rows::{Row, Source, find_delimiter, rows};
use crate::error::ensure;
use crate::io::Array;
use crate::io::memory::{check_array_room, check_room};
use crate::{Error, Result};

pub(super) fn parse(text: &str) -> Result<Array> {
    check_room(2.0 * text.len() as f64, "reading the table")?;
    let Source { body, delimiter, shape } = Source::new(text)?;
    // Splitting a row takes up to a word for each of its bytes, and the buffers grow by doubling.
    check_array_room(body.lines().map(str::len).max().unwrap_or(0), 16)?;
    let delimiter = delimiter.map_or_else(|| find_delimiter(&body), Ok)?;
    let mut table = Table::new(&body, delimiter);
    for row in rows(&body, delimiter).skip(table.frame.heading_rows) {
        table.add(&row)?;
    }
    table.finish(shape)
}

struct Table {
    delimiter: u8,
    frame: Frame,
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
        Self {
            delimiter,
            frame: Frame::find(body, delimiter),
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
            if column >= self.frame.first_column {
                self.add_cell(line, cell)
                    .map_err(|e| e.context(format!("line {line}, column {}", column + 1)))?;
            } else {
                let label = self.frame.labelled && column + 1 == self.frame.first_column;
                ensure!(
                    label || cell.is_empty(),
                    "line {line}: column {} is filled here and empty in the rows above; \
                     make the rows alike",
                    column + 1
                );
            }
        }
        let width = row.width.saturating_sub(self.frame.first_column);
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

    fn add_cell(&mut self, line: u64, cell: &str) -> Result<()> {
        ensure!(!cell.is_empty(), "the cell is empty; fill it in, with 0 if that is its value");
        let Some(found) = number(cell) else {
            let digits_and_marks =
                |c: char| c.is_ascii_digit() || c.is_whitespace() || "+-.,'\u{2019}".contains(c);
            let fix = match cell {
                _ if is_missing(cell) => "fill in the missing value or remove the row",
                _ if cell.chars().all(digits_and_marks) && cell.ends_with(char::is_numeric) => {
                    "write it without thousands separators, and use one delimiter throughout"
                }
                _ => "write numbers like 1.5, -2e-3 or 1+2i, and start any other line with #",
            };
            return Err(Error::input(format!("`{}` is not a number; {fix}", shown(cell))));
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
