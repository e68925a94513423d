//! Deep unfolding for sparse recovery.
#![allow(dead_code, unused_imports, unused_macros)]

mod error;
mod io;
mod report;

pub use error::{Error, ErrorKind, Result};
