//! Tests of the binary: baselines.
