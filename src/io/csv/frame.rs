//! What surrounds a table's numbers: titles and headings above, a margin and labels to the left.
//!
//! Only what cannot be data is passed over. Anything doubtful stays in, to be refused by line.

use super::number::{is_words, parse as number};
use super::rows::{Row, SAMPLE_ROWS, rows};

pub(super) struct Frame {
    /// Titles and headings to pass over.
    pub heading_rows: usize,
    /// Empty columns and row labels to pass over.
    pub first_column: usize,
    /// Whether the column just before `first_column` holds labels.
    pub labelled: bool,
    /// Whether the two columns are headed as real and imaginary parts.
    pub paired: bool,
}

impl Frame {
    pub(super) fn find(body: &str, delimiter: u8) -> Self {
        // Splitting the sample anew for each question is cheap, and keeping wide rows is not.
        let sample = || rows(body, delimiter).take(SAMPLE_ROWS);
        let full_width = sample().last().map_or(0, |row| row.filled().count());
        let mut heading_rows =
            (sample().enumerate()).take_while(|(index, row)| is_heading(row, *index, full_width)).count();
        let mut rest = sample().skip(heading_rows);
        if let (Some(first), Some(second)) = (rest.next(), rest.next()) {
            heading_rows += usize::from(numbers_the_columns(&first, &second));
        }
        let heading = sample().take(heading_rows).last();
        let data = || sample().skip(heading_rows);

        let indent = |row: Row| row.cells().take_while(|cell| cell.is_empty()).count();
        let margin = data().map(indent).min().unwrap_or(0);
        let named = data().nth(1).is_some() && data().all(|row| row.is_labelled());
        let counts_from = |first: usize| {
            let mut numbered = data().zip(first..);
            numbered.all(|(row, i)| row.cell(margin) == i.to_string())
        };
        let indexed = heading.as_ref().is_some_and(|heading| {
            let title = heading.cell(margin).to_lowercase();
            heading.width > margin + 1
                && ["", "index", "id", "row"].contains(&&*title)
                && (counts_from(0) || counts_from(1))
        });
        let labelled = named || indexed;
        let first_column = margin + usize::from(labelled);
        let paired = heading.is_some_and(|heading| {
            let title = |column| heading.cell(first_column + column).to_lowercase();
            matches!((&*title(0), &*title(1)), ("re", "im") | ("real", "imag" | "imaginary"))
        });
        Self { heading_rows, first_column, labelled, paired }
    }
}

/// Whether row `index` is words. `full_width` is how many cells a row of data fills.
fn is_heading(row: &Row, index: usize, full_width: usize) -> bool {
    let numbers = row.filled().filter_map(number).count();
    let words = row.filled().filter(|cell| is_words(cell)).count();
    let first = row.filled().next().unwrap_or_default();
    // Under the heading of a single column, `about 1.5` is a spoilt value.
    let is_decimal = |word: &str| word.contains(['.', ',']) && number(word).is_some();
    if full_width == 1 && index > 0 && row.filled().flat_map(str::split_whitespace).any(is_decimal) {
        return false;
    }
    let title = is_words(first) && row.filled().count() != full_width;
    words > 0 && (numbers == 0 || title || words > numbers.max(1))
}

/// pandas heads unnamed columns 0, 1, 2 and so on, behind an empty cell if it wrote an index.
fn numbers_the_columns(first: &Row, second: &Row) -> bool {
    let counts = first.filled().enumerate().all(|(i, cell)| cell == i.to_string());
    let over_index = first.cell(0).is_empty() && !second.cell(0).is_empty();
    let over_floats = second.cells().all(|cell| cell.contains(['.', ',', 'e', 'j']));
    counts && (over_index || first.width > 2 && over_floats)
}
