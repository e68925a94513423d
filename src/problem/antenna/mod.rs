//! Antenna arrays and their sketches as operators.
