//! proxfold's file readers on their own. `docs/files.md` says how to run the targets.
#![allow(dead_code, unused_imports, reason = "the targets use only the readers")]

#[path = "../../src/error.rs"]
mod error;
#[path = "../../src/io/mod.rs"]
mod io;

use std::path::Path;

use error::{Error, ErrorKind, Result};

/// Opens `bytes` as a file called `name` and reads every entry.
///
/// # Panics
/// If a reader panics, blames anything but the input, or returns another shape than it listed.
pub fn read_everything(name: &str, bytes: &[u8]) {
    let file = match io::ArrayFile::from_bytes(Path::new(name), bytes.to_vec()) {
        Ok(file) => file,
        Err(error) => return assert_eq!(error.kind(), ErrorKind::Input),
    };
    for entry in file.entries().iter().take(64) {
        // A small sparse or compressed file may honestly be a large array, which only wastes time.
        let size = |entry: &io::Entry| entry.shape.iter().map(|&n| n as f64).product::<f64>();
        let entry = file.entries().iter().rfind(|last| last.name == entry.name).unwrap_or(entry);
        if (1e5..1e12).contains(&size(entry)) {
            continue;
        }
        match file.read(&entry.name) {
            Ok(array) => assert_eq!(array.shape(), entry.shape),
            Err(error) => assert_eq!(error.kind(), ErrorKind::Input),
        }
    }
}
