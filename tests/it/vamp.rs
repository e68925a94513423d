//! Tests of the binary: vamp.
