//! Tests of the binary: export.
