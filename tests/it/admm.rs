//! Tests of the binary: admm.
