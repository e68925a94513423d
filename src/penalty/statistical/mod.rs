//! Denoisers that come from a prior on the rows of X.
