//! The penalty and the denoisers for entries drawn from a finite alphabet.

mod levels;
mod posterior;
mod soav;
#[cfg(test)]
mod tests;

pub(crate) use levels::SymbolLevels;
pub(crate) use posterior::SymbolMean;
pub(crate) use soav::{Ramp, Soav};
