//! The FFT operator against the dense one.

fn main() {}
