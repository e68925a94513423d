//! Denoisers that come from a prior on the rows of X.

mod bernoulli_gaussian;

pub(crate) use bernoulli_gaussian::BernoulliGaussian;
