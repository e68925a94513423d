//! Tests of the binary: discrete.
