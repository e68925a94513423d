//! Proximal maps and denoisers for finite alphabets.
