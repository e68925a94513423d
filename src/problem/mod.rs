//! What a method sees, what only oracles and metrics see, and the metrics.
//!
//! An iteration is handed a [`Problem`] and nothing else. The ground truth travels beside it in a
//! `Batch`, to which a `Problem` holds no path.

pub(crate) mod antenna;
mod coherence;
mod detection;
pub(crate) mod divergence;
mod estimate;
pub(crate) mod metric;
mod operator;
pub(crate) mod rays;
mod system;
mod tally;

use std::any::Any;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};

pub(crate) use coherence::coherence;
pub(crate) use detection::DetectionCurve;
pub use estimate::Estimate;
pub(crate) use estimate::Solution;
pub use operator::Operator;
pub(crate) use operator::{Eigenbasis, Eigenvalues, Implicit};
pub use system::Dimensions;
pub(crate) use system::{Alphabet, Covariances, System, Units};

use crate::tensor::{Signals, host, tensor};

/// A batch of measurements Y = S X + Z to solve for X, in normalised units: the columns of S have
/// unit norm and the non-zero entries of X are of order one.
#[derive(Debug, Clone)]
pub struct Problem {
    pub(crate) system: Arc<System>,
    pub(crate) operator: Operator,
    pub(crate) measurements: Tensor<4>,
    pub(crate) noise_var: Option<Tensor<4>>,
}

impl Problem {
    pub(crate) fn new(
        system: &Arc<System>,
        operator: Operator,
        measurements: Signals,
        noise_var: Option<Vec<f32>>,
        device: &Device,
    ) -> Self {
        let samples = measurements.samples();
        Self {
            system: system.clone(),
            operator,
            measurements: tensor(measurements.values, measurements.dims, device),
            noise_var: noise_var.map(|values| tensor(values, [samples, 1, 1, 1], device)),
        }
    }

    /// S.
    pub fn operator(&self) -> &Operator {
        &self.operator
    }

    /// Y, `[T, M, P, L]`.
    pub fn measurements(&self) -> Tensor<4> {
        self.measurements.clone()
    }

    /// The variance E|z|² of one (real or complex) entry of Z, `[T, 1, 1, 1]`, when it is known.
    pub fn noise_var(&self) -> Option<Tensor<4>> {
        self.noise_var.clone()
    }

    /// L, N, M and P.
    pub fn dimensions(&self) -> Dimensions {
        self.system.dimensions
    }

    /// The number of samples T.
    pub fn samples(&self) -> usize {
        self.measurements.dims()[0]
    }

    /// An all-zero X, `[T, M, P, N]`.
    pub fn zeros(&self) -> Tensor<4> {
        Tensor::zeros(self.dimensions().signal(self.samples()), &self.device())
    }

    /// Y − S X.
    pub fn residual(&self, signal: Tensor<4>) -> Tensor<4> {
        self.measurements() - self.operator.apply(signal)
    }

    pub(crate) fn device(&self) -> Device {
        self.measurements.device()
    }

    pub(crate) fn host_measurements(&self) -> Signals {
        Signals::from_tensor(self.measurements())
    }

    pub(crate) fn host_noise_var(&self) -> Option<Vec<f32>> {
        self.noise_var().map(host)
    }
}

/// The ground truth of a batch.
#[derive(Debug, Clone)]
pub(crate) struct Truth {
    /// X.
    pub signal: Signals,
    /// The prior variance of each row's entries when it is active, `[T, N]`, if the scenario has one.
    pub variances: Option<Vec<f32>>,
    /// The true covariances of the rows, where methods are given only estimates of them.
    pub covariances: Option<Arc<Covariances>>,
    /// Whatever else the scenario's own metrics need.
    pub detail: Option<Arc<dyn Any + Send + Sync>>,
}

impl Truth {
    pub fn new(signal: Signals) -> Self {
        Self { signal, variances: None, covariances: None, detail: None }
    }

    /// Which rows of one sample are non-zero.
    pub fn active(&self, t: usize) -> Vec<bool> {
        self.signal.row_energies(t).into_iter().map(|energy| energy > 0.0).collect()
    }
}

/// Problems with their answers.
#[derive(Debug, Clone)]
pub(crate) struct Batch {
    pub problem: Problem,
    pub truth: Truth,
}
