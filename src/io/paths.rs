//! A path's extension, and its bytes.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::memory::check_room;
use crate::error::ensure;
use crate::{Error, Result};

/// A pipe or a device does not say how long it is, and may never end.
const MAX_STREAM_BYTES: usize = 1 << 28;

/// The extension in lower case, or nothing.
pub(super) fn extension(path: &Path) -> String {
    path.extension().unwrap_or_default().to_string_lossy().to_lowercase()
}

/// The whole file, if it fits in memory. The caller adds the path to errors.
pub(super) fn read_bytes(path: &Path) -> Result<Vec<u8>> {
    let refuse = |error: io::Error| {
        Error::input(match error.kind() {
            io::ErrorKind::NotFound => "no such file; check the name and the folder".to_owned(),
            _ => format!("cannot read the file: {error}"),
        })
    };
    ensure!(!path.is_dir(), "this is a folder; give the name of a file");
    let mut file = File::open(path).map_err(refuse)?;
    let found = file.metadata().map_err(refuse)?;
    check_room(found.len() as f64, "reading the file")?;
    let mut bytes = Vec::new();
    if found.is_file() {
        file.read_to_end(&mut bytes).map_err(refuse)?;
    } else {
        file.take(MAX_STREAM_BYTES as u64).read_to_end(&mut bytes).map_err(refuse)?;
        ensure!(
            bytes.len() < MAX_STREAM_BYTES,
            "a pipe or device may give at most 256 MiB; save the data to a file"
        );
    }
    Ok(bytes)
}
