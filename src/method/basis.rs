//! The data term ‖Y − S X‖² in the coordinates that suit its regularised solve, for VAMP and ADMM.

use burn::tensor::Tensor;

use crate::Result;
use crate::kernel::InstructionSet;
use crate::kernel::singular::{Reached, Singular};
use crate::problem::{Eigenbasis, Eigenvalues, Operator, Problem};
use crate::tensor::{sample_energy, tensor};

/// Explicit matrices are rotated to their singular basis, where one decomposition serves every sample,
/// iteration and shift. Any other operator stays as it is, and solves by itself.
#[derive(Debug, Clone)]
pub(crate) struct Basis {
    /// Uᴴ S, or S.
    operator: Operator,
    pub eigen: Option<Eigenbasis>,
    /// Uᴴ Y, or Y.
    pub measurements: Tensor<4>,
    /// λ. They number `rank`, the lesser of L and N.
    pub eigenvalues: Eigenvalues,
    pub rank: usize,
    devices: usize,
}

/// The correction Sᴴ (v S Sᴴ + σ² I)⁻¹ (Y − S X), scaled so that the corrected guess is unbiased.
pub(crate) struct LinearStep {
    /// σ² / v, and the scale.
    shift: Tensor<4>,
    gain: Tensor<4>,
    /// The scale over λ + σ² / v, `[T, 1 or M, 1, Q]`.
    weights: Tensor<4>,
    /// The variance of the corrected guess's errors.
    pub variance: Tensor<4>,
}

/// A residual in the basis.
#[derive(Clone)]
pub(crate) struct Residual {
    pub values: Tensor<4>,
    /// The mean square over the parts of each entry, if the basis is singular.
    power: Option<Tensor<4>>,
}

/// The mean over the parts of each column's energy, `[T, M, 1, 1]`.
fn column_power(signal: Tensor<4>) -> Tensor<4> {
    signal.square().sum_dim(3).mean_dim(2)
}

/// The packed basis that the fused ops need, if S is one constant matrix and Y carries no gradient.
pub(crate) fn packed(problem: &Problem, set: Option<InstructionSet>) -> Option<Singular> {
    let set = set.filter(|_| problem.system.matrix.is_some() && !problem.measurements.is_autodiff())?;
    problem.operator().eigenbasis(&problem.device()).ok()??.packed(problem.dimensions(), set)
}

/// Takes X, and the number for each of its rows, out of what a fused op has reached.
pub(crate) fn outputs(problem: &Problem, reached: &mut Reached) -> [Tensor<4>; 2] {
    let (dims, device) = (problem.dimensions().signal(problem.samples()), problem.device());
    let [signal, rows] = [&mut reached.signal, &mut reached.rows].map(std::mem::take);
    [tensor(signal, dims, &device), tensor(rows, [dims[0], 1, 1, dims[3]], &device)]
}

impl Basis {
    pub fn new(problem: &Problem) -> Result<Self> {
        Self::of(problem.operator(), problem.measurements(), problem.dimensions().devices)
    }

    /// A term for each column of Y alone.
    pub fn per_column(problem: &Problem) -> Result<Vec<Self>> {
        let column = |at| {
            let measurements = problem.measurements().narrow(1, at, 1);
            Self::of(&problem.operator().of_column(at), measurements, problem.dimensions().devices)
        };
        (0..problem.dimensions().columns).map(column).collect()
    }

    fn of(operator: &Operator, measurements: Tensor<4>, devices: usize) -> Result<Self> {
        let (device, rank) = (measurements.device(), measurements.dims()[3].min(devices));
        let (eigen, eigenvalues) = (operator.eigenbasis(&device)?, operator.eigenvalues(&device)?);
        let (operator, measurements) = match &eigen {
            Some(eigen) => (eigen.rotated.clone(), eigen.rotation.apply(measurements)),
            None => (operator.clone(), measurements),
        };
        Ok(Self { operator, eigen, measurements, eigenvalues, rank, devices })
    }

    /// Y − S X.
    pub fn residual(&self, signal: Tensor<4>) -> Tensor<4> {
        self.measurements.clone() - self.operator.apply(signal)
    }

    pub fn measured(&self, values: Tensor<4>) -> Residual {
        Residual { power: self.eigen.as_ref().map(|_| values.clone().square().mean_dim(2)), values }
    }

    /// The energy of the part of Y that the basis leaves out, `[T, 1, 1, 1]`.
    pub fn unexplained(&self, problem: &Problem) -> Tensor<4> {
        let explained = match &self.eigen {
            Some(eigen) => eigen.rotation.adjoint(self.measurements.clone()),
            None => self.measurements.clone(),
        };
        sample_energy(problem.measurements() - explained)
    }

    /// gain · (prox(A) − A) of half the data term, under the penalty parameter `rho`. An absent gain is 1.
    pub fn pull(&self, point: Tensor<4>, rho: Tensor<4>, gain: Option<Tensor<4>>) -> Tensor<4> {
        let gained = |values: Tensor<4>| gain.iter().fold(values, |values, gain| values * gain.clone());
        match &self.eigen {
            Some(eigen) => {
                eigen.back(self.residual(point) * gained((eigen.eigenvalues.clone() + rho).recip()))
            }
            None => gained(self.operator.solve(self.residual(point), rho)),
        }
    }

    /// The linear half of VAMP, for a guess of X with errors of `variance` v in `noise` σ². Both are
    /// of real numbers, `[T, 1, 1, 1]` or `[T, M, 1, 1]`, and above zero.
    pub fn linear_step(&self, variance: Tensor<4>, noise: Tensor<4>) -> LinearStep {
        let (lambda, shift) = (&self.eigenvalues, noise / variance.clone());
        let weights = (lambda.values.clone() + shift.clone()).recip();
        let seen = lambda.sum(lambda.values.clone() * weights.clone()).clamp_min(1e-20);
        // N − `seen`, summed so that nothing cancels when S has full column rank.
        let unseen = lambda.sum(weights.clone()) * shift.clone() + (self.devices - self.rank) as f64;
        let gain = seen.clone().recip() * self.devices as f64;
        LinearStep { weights: weights * gain.clone(), variance: variance * unseen / seen, shift, gain }
    }

    /// What the step adds to the guess that has this residual.
    pub fn correction(&self, step: &LinearStep, residual: Tensor<4>) -> Tensor<4> {
        match &self.eigen {
            Some(eigen) => eigen.back(residual * step.weights.clone()),
            None => self.operator.solve(residual, step.shift.clone()) * step.gain.clone(),
        }
    }

    /// S times that `correction`, without gradient, and the mean square of its real numbers in each column.
    pub fn effect(
        &self,
        step: &LinearStep,
        residual: &Residual,
        correction: &Tensor<4>,
    ) -> (Tensor<4>, Tensor<4>) {
        let (image, energy) = match &residual.power {
            Some(power) => {
                let response = self.eigenvalues.values.clone() * step.weights.clone();
                let image = residual.values.clone().without_autodiff() * response.clone().without_autodiff();
                (image, (power.clone() * step.weights.clone() * response).sum_dim(3))
            }
            None => {
                (self.operator.apply(correction.clone()).without_autodiff(), column_power(correction.clone()))
            }
        };
        (image, energy / self.devices as f64)
    }

    /// With K = s (S Sᴴ + s I)⁻¹ R, the energies of K and of Sᴴ K in each column, as means over the parts.
    /// `share` is s / (λ + s).
    pub fn leftover(&self, residual: &Residual, shift: Tensor<4>, share: Tensor<4>) -> [Tensor<4>; 2] {
        match &residual.power {
            Some(power) => {
                let weighted = power.clone() * share.square();
                [weighted.clone().sum_dim(3), (weighted * self.eigenvalues.values.clone()).sum_dim(3)]
            }
            None => {
                let solution = self.operator.solve(residual.values.clone(), shift.clone());
                let kept = residual.values.clone() - self.operator.apply(solution.clone());
                [column_power(kept), column_power(solution * shift)]
            }
        }
    }
}
