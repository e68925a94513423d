//! Files too large for memory, read and written a range of samples at a time. A sample is one index
//! of an array's first axis.

mod archive;
mod read;
mod write;

pub(crate) use read::{DiskFile, SampleReader};
pub(super) use read::{Opener, Openers};
pub(crate) use write::SampleWriter;
