//! MATLAB's MAT files up to version 7. Version 7.3 is HDF5, and is read in [`super::hdf5`].
//!
//! The parsers are our own because the crates tried lack structs, sparse matrices, version 4, or
//! checks on the sizes that a file claims.

pub(super) mod v4;
pub(super) mod v5;
pub(super) mod write;

pub(super) use super::sparse::as_index;

/// How deep structs may nest.
pub(super) const MAX_DEPTH: usize = 32;

pub(super) const TEXT_ADVICE: &str = "it holds text, not numbers";
pub(super) const CELL_ADVICE: &str = "join its cells into one array, as with `cat(3, c{:})`";
pub(super) const OBJECT_ADVICE: &str =
    "save a plain numeric array instead, as from `table2array`, `gather` or `double`";
