//! Tables, for a terminal, a spreadsheet, a paper and a web page.

use super::latex;
use super::text::{escape, printable, true_minus};

/// The heading of a column. Numeric columns are set flush right.
#[derive(Debug, Clone, Default)]
pub(crate) struct Column {
    pub(crate) name: String,
    pub(crate) numeric: bool,
}

impl Column {
    pub(crate) fn text(name: impl Into<String>) -> Self {
        Self { name: name.into(), numeric: false }
    }

    pub(crate) fn number(name: impl Into<String>) -> Self {
        Self { name: name.into(), numeric: true }
    }
}

/// One entry of a table.
#[derive(Debug, Clone, Default, PartialEq)]
pub(crate) enum Cell {
    Text(String),
    /// CSV holds `value` in full; the formats for reading hold `shown`.
    Number {
        value: f64,
        shown: String,
    },
    #[default]
    Empty,
}

impl Cell {
    pub(crate) fn text(text: impl Into<String>) -> Self {
        Self::Text(text.into())
    }

    pub(crate) fn number(value: f64, shown: impl Into<String>) -> Self {
        let shown = shown.into();
        Self::Number { value, shown }
    }

    fn typeset(&self) -> String {
        match self {
            Self::Number { shown, .. } => true_minus(shown),
            _ => self.shown().to_owned(),
        }
    }

    fn shown(&self) -> &str {
        match self {
            Self::Text(shown) | Self::Number { shown, .. } => shown,
            Self::Empty => "",
        }
    }
}

/// A table. Short rows are filled with empty cells, and long ones add unnamed columns.
#[derive(Debug, Clone, Default)]
pub(crate) struct Table {
    pub(crate) caption: String,
    pub(crate) columns: Vec<Column>,
    pub(crate) rows: Vec<Vec<Cell>>,
}

impl Table {
    /// The headings and then the rows, all of one length, with `write` applied to each cell.
    fn grid(&self, write: impl Fn(&Cell) -> String) -> Vec<Vec<String>> {
        let headings: Vec<Cell> = self.columns.iter().map(|c| Cell::text(&c.name)).collect();
        let lengths = self.rows.iter().map(Vec::len);
        let length = lengths.fold(headings.len(), usize::max);
        let line = |row: &Vec<Cell>| {
            let cells = (0..length).map(|i| row.get(i).unwrap_or(&Cell::Empty));
            cells.map(&write).collect()
        };
        [&headings].into_iter().chain(&self.rows).map(line).collect()
    }

    fn is_numeric(&self, column: usize) -> bool {
        self.columns.get(column).is_some_and(|c| c.numeric)
    }

    /// The caption, if any, and aligned columns for a terminal. Every line ends in a line feed.
    pub(crate) fn text(&self) -> String {
        let mut grid = self.grid(|cell| printable(cell.shown()));
        let widest = |i: usize| grid.iter().map(|row| terminal_width(&row[i])).max();
        let widths: Vec<usize> = (0..grid[0].len()).filter_map(widest).collect();
        grid.insert(1, widths.iter().map(|&width| "-".repeat(width)).collect());
        let mut out = String::new();
        if !self.caption.is_empty() {
            out = printable(&self.caption) + "\n";
        }
        for row in &grid {
            let aligned = row.iter().enumerate().map(|(i, cell)| {
                let pad = " ".repeat(widths[i] - terminal_width(cell));
                match self.is_numeric(i) {
                    true => pad + cell,
                    false => format!("{cell}{pad}"),
                }
            });
            out += aligned.collect::<Vec<_>>().join("  ").trim_end();
            out.push('\n');
        }
        out
    }

    /// A header line and the rows, with numbers that read back exactly.
    pub(crate) fn csv(&self) -> String {
        self.grid(csv_field).into_iter().map(|row| row.join(",") + "\n").collect()
    }

    /// A `table` float for a document that loads `booktabs`.
    pub(crate) fn latex(&self) -> String {
        let grid = self.grid(|cell| latex::escape(&cell.typeset()));
        let alignment: String =
            (0..grid[0].len().max(1)).map(|i| if self.is_numeric(i) { 'r' } else { 'l' }).collect();
        let mut out = "% Needs \\usepackage{booktabs}.\n\\begin{table}\n  \\centering\n".to_owned();
        if !self.caption.is_empty() {
            out += &format!("  \\caption{{{}}}\n", latex::escape(&self.caption));
        }
        out += &format!("  \\begin{{tabular}}{{{alignment}}}\n    \\toprule\n");
        for (i, row) in grid.iter().enumerate() {
            let row = row.join(" & ");
            // A rule would take a parenthesis that follows it for its own argument.
            let guard = if row.starts_with('(') { "{}" } else { "" };
            out += &format!("    {guard}{row} \\\\\n");
            if i == 0 {
                out += "    \\midrule\n";
            }
        }
        out + "    \\bottomrule\n  \\end{tabular}\n\\end{table}\n"
    }

    /// A `<table>` element; cells of numeric columns have the class `number`.
    pub(crate) fn html(&self) -> String {
        let grid = self.grid(|cell| escape(&cell.typeset()));
        let line = |row: &[String], tag: &str| {
            let cells = row.iter().enumerate().map(|(i, cell)| match self.is_numeric(i) {
                true => format!("<{tag} class=\"number\">{cell}</{tag}>"),
                false => format!("<{tag}>{cell}</{tag}>"),
            });
            format!("<tr>{}</tr>\n", cells.collect::<String>())
        };
        let mut out = "<table>\n".to_owned();
        if !self.caption.is_empty() {
            out += &format!("<caption>{}</caption>\n", escape(&self.caption));
        }
        out += &format!("<thead>\n{}</thead>\n<tbody>\n", line(&grid[0], "th"));
        out.extend(grid[1..].iter().map(|row| line(row, "td")));
        out + "</tbody>\n</table>\n"
    }
}

fn csv_field(cell: &Cell) -> String {
    match cell {
        Cell::Empty => String::new(),
        Cell::Number { value, .. } if *value == 0.0 || (1e-5..1e16).contains(&value.abs()) => {
            value.to_string()
        }
        Cell::Number { value, .. } => format!("{value:e}"),
        Cell::Text(text) => {
            // A spreadsheet runs such text as a formula unless an apostrophe leads.
            let formula =
                text.starts_with(['\t', '\r']) || text.trim_start().starts_with(['=', '+', '-', '@']);
            let text = format!("{}{text}", if formula { "'" } else { "" });
            // Spreadsheets differ in what they split at, so all but a plain word is quoted.
            let is_word = text.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
            if is_word { text } else { format!("\"{}\"", text.replace('"', "\"\"")) }
        }
    }
}

/// The columns that a terminal gives to `text`: none for an accent, two for an East Asian letter.
fn terminal_width(text: &str) -> usize {
    let width = |c: char| match u32::from(c) {
        0x300..=0x36f | 0x200b..=0x200f | 0x20d0..=0x20ff | 0xfe00..=0xfe0f => 0,
        0x1100..=0x115f | 0x2e80..=0xa4cf | 0xac00..=0xd7a3 | 0xf900..=0xfaff => 2,
        0xff01..=0xff60 | 0x1f300..=0x1faff | 0x20000..=0x3fffd => 2,
        _ => 1,
    };
    text.chars().map(width).sum()
}
