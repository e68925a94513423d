//! Tables of numbers in text, as people, spreadsheets, NumPy and MATLAB save them.
//!
//! One file holds one array. A `# shape:` comment gives it more than two axes, and an index file
//! ties several arrays together.

mod form;
mod frame;
mod heading;
mod number;
mod rows;
mod table;

use std::fmt::Write;
use std::path::{Path, PathBuf};

use super::item::{Item, check_entry_count};
use super::{Array, Values, read_text};
use crate::error::ensure;
use crate::{Error, Result};
pub(super) use form::{Doubt, Evidence, Form, Question, Remarks};
pub(super) use number::parse_list;

/// The first line of an index, up to its version.
const INDEX_MARK: &str = "# proxfold index";
const INDEX_VERSION: &str = "1";

pub(super) fn list(path: &Path, text: &str, remarks: &mut Remarks) -> Result<Vec<Item>> {
    let Some(index) = text.strip_prefix(INDEX_MARK) else {
        let name = path.file_stem().unwrap_or_default().to_string_lossy();
        return Ok(vec![Item::loaded(&name, read_table(path, text, remarks)?)]);
    };
    let (version, rows) = index.split_once('\n').unwrap_or((index, ""));
    ensure!(
        version.trim_matches([' ', ',']) == INDEX_VERSION,
        "this index of CSV files is not of version {INDEX_VERSION}; install a newer proxfold"
    );
    let mut items = Vec::new();
    for row in ::csv::Reader::from_reader(rows.as_bytes()).records() {
        check_entry_count(items.len())?;
        let row = row.ok().filter(|row| row.len() == 2);
        let row = row.ok_or_else(|| Error::input("each row of an index must be `name,content`"))?;
        let array = match row[1].parse() {
            Ok(value) => Array::scalar(value),
            Err(_) => {
                // Taking only the file's name keeps an index from reaching outside its folder.
                let path = path.with_file_name(Path::new(&row[1]).file_name().unwrap_or_default());
                read_table(&path, &read_text(&path)?, remarks).map_err(|e| e.in_file(&path))?
            }
        };
        items.push(Item::loaded(&row[0], array));
    }
    Ok(items)
}

/// Reads the table in `path`, which is the file of `remarks` or one that it lists.
fn read_table(path: &Path, text: &str, remarks: &mut Remarks) -> Result<Array> {
    let (notes, doubts) = (remarks.notes.len(), remarks.doubts.len());
    let array = table::parse(text, remarks)?;
    let name_file = |text: &mut String| *text = format!("{}: {text}", path.display());
    remarks.notes[notes..].iter_mut().for_each(name_file);
    if path != remarks.path {
        remarks.not_finite = None;
        remarks.doubts[doubts..].iter_mut().for_each(|doubt| name_file(&mut doubt.message));
    }
    Ok(array)
}

/// For `out.csv`, a file `out.NAME.csv` for each array, and last the index `out.csv` itself.
/// The names must be identifiers.
pub(super) fn to_files(path: &Path, arrays: &[(&str, &Array)]) -> Vec<(PathBuf, Vec<u8>)> {
    let mut files: Vec<(PathBuf, Vec<u8>)> = Vec::new();
    let mut index = format!("{INDEX_MARK} {INDEX_VERSION}\nname,content\n");
    for (name, array) in arrays {
        let content = if array.shape().is_empty() && !array.is_complex() {
            to_text(array)
        } else {
            // `W` and `w` would be one file on macOS and Windows.
            let same = |file: &Path| files.iter().any(|other| other.0.as_os_str().eq_ignore_ascii_case(file));
            let mut file = path.with_extension(format!("{name}.csv"));
            if same(&file) {
                file = path.with_extension(format!("{name}.{}.csv", files.len()));
            }
            let file_name = file.file_name().unwrap_or_default().to_string_lossy().replace('"', "\"\"");
            files.push((file, to_text(array).into_bytes()));
            // The `./` also stops a spreadsheet from taking a name for a formula.
            format!("\"./{file_name}\"\n")
        };
        index += &format!("{name},{content}");
    }
    files.push((path.to_owned(), index.into_bytes()));
    files
}

/// One row for each index of the first axis, with the fewest digits that read back exactly.
pub(super) fn to_text(array: &Array) -> String {
    let mut text = String::new();
    if array.shape().len() > 2 || array.is_empty() {
        let lengths: Vec<String> = array.shape().iter().map(usize::to_string).collect();
        text = format!("# shape: {}\n", lengths.join(" "));
    }
    let width: usize = array.shape().iter().skip(1).product();
    for i in 0..array.len() {
        let sign = if array.get(i).im.is_sign_negative() { '-' } else { '+' };
        let written = match array.values() {
            Values::Bool(v) => write!(text, "{}", u8::from(v[i])),
            Values::F32(v) => write!(text, "{:?}", v[i]),
            Values::F64(v) => write!(text, "{:?}", v[i]),
            Values::C32(v) => write!(text, "{:?}{sign}{:?}j", v[i].re, v[i].im.abs()),
            Values::C64(v) => write!(text, "{:?}{sign}{:?}j", v[i].re, v[i].im.abs()),
        };
        written.expect("a String takes any text");
        text.push(if (i + 1) % width == 0 { '\n' } else { ',' });
    }
    text
}
