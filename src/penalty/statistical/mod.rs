//! Maps that draw on the statistics of the rows of X: posterior means, and support selection.

mod bernoulli_gaussian;
mod mixture;
mod support_selection;
#[cfg(test)]
mod tests;

pub(crate) use bernoulli_gaussian::BernoulliGaussian;
pub(crate) use mixture::{Mixture, Observation};
pub(crate) use support_selection::SupportSelection;
