//! Array files and the model container. Knows arrays, not methods.
