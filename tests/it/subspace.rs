//! Tests of the binary: subspace.
