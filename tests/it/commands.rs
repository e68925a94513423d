//! Tests of the binary: commands.
