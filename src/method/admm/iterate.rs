//! The ADMM step that every solver of this family takes.

use burn::tensor::{Device, Tensor};

use crate::method::constraints::Constraints;
use crate::tensor::row_energy;

/// Which entries of X the penalty shrinks together.
#[derive(Debug, Clone, Copy)]
pub(super) enum Groups {
    /// Whole rows: the ℓ2,1 norm. Scalars per group are `[T, 1, 1, N]`.
    Rows,
    /// Single (complex) entries: the ℓ1 norm. Scalars per group are `[T, M, 1, N]`.
    Entries,
}

/// A smooth term f of the objective, as the map A ↦ prox_{f/ρ}(A) − A.
pub(super) type Correction<'a> = &'a dyn Fn(Tensor<4>) -> Tensor<4>;

/// Weights on the dual variables. The default is plain ADMM.
#[derive(Debug, Default)]
pub(super) struct Mixing {
    /// r, in the point that a smooth term sees. Absent where it is 1.
    pub lead: Option<Tensor<4>>,
    /// m, in the point that is shrunk. Absent where it is 0.
    pub memory: Option<Tensor<4>>,
}

/// Consensus ADMM for Σᵢ fᵢ(X) + Σ λ ‖x‖ over groups x, with n smooth terms fᵢ (Boyd et al.,
/// "Distributed Optimization and Statistical Learning via the ADMM", Section 7.1).
///
/// With Uᵢ = Λᵢ/ρ and Δᵢ the [`Correction`] of term i, a step is
///
/// ```text
/// Cᵢ ← X + m Uᵢ + Δᵢ(X + r Uᵢ),    X ← shrink(mean Cᵢ, λ / nρ),    Uᵢ ← X − Cᵢ.
/// ```
///
/// Only the Cᵢ and each group's shrink factor are stored. With one term, X and U are both multiples
/// of C group by group, so a step costs two matrix products and five passes over the signal.
#[derive(Debug, Clone)]
pub(super) struct Iterate {
    groups: Groups,
    points: Vec<Tensor<4>>,
    /// Σ Cᵢ, or if it is `projected` the nearest signal that is allowed.
    sum: Tensor<4>,
    projected: bool,
    /// X = factor · sum.
    factor: Tensor<4>,
    norms: Tensor<4>,
}

impl Iterate {
    /// X and the duals of `terms` smooth terms at zero, for signals of shape `dims`.
    pub fn zero(dims: [usize; 4], terms: usize, groups: Groups, device: &Device) -> Self {
        let [samples, columns, _, rows] = dims;
        let per_row = match groups {
            Groups::Rows => 1,
            Groups::Entries => columns,
        };
        let sum = Tensor::zeros(dims, device);
        let norms = Tensor::zeros([samples, per_row, 1, rows], device);
        Self { groups, points: vec![sum.clone(); terms], factor: norms.clone(), sum, projected: false, norms }
    }

    /// X.
    pub fn signal(&self) -> Tensor<4> {
        self.sum.clone() * self.factor.clone()
    }

    /// The norm of each group of X.
    pub fn norms(&self) -> Tensor<4> {
        self.norms.clone()
    }

    /// U of the first term.
    pub fn dual(&self) -> Tensor<4> {
        self.signal() - self.points[0].clone()
    }

    /// X + weight · Uᵢ for each term; an absent weight is 1.
    fn blends(&self, weight: Option<&Tensor<4>>) -> Vec<Tensor<4>> {
        let factor = self.factor.clone();
        let grown = match weight {
            Some(weight) => factor * (weight.clone() + 1.0),
            None => factor * 2.0,
        };
        match (&self.points[..], weight) {
            ([point], Some(weight)) if !self.projected => vec![point.clone() * (grown - weight.clone())],
            ([point], None) if !self.projected => vec![point.clone() * (grown - 1.0)],
            (points, _) => {
                let shared = self.sum.clone() * grown;
                let blend = |point: &Tensor<4>| match weight {
                    Some(weight) => shared.clone() - point.clone() * weight.clone(),
                    None => shared.clone() - point.clone(),
                };
                points.iter().map(blend).collect()
            }
        }
    }

    /// One step. `threshold` is λ/ρ, for each group or for all.
    pub fn step(self, terms: &[Correction], mixing: &Mixing, threshold: Tensor<4>) -> Self {
        self.step_within(terms, mixing, threshold, &Constraints::default())
    }

    /// One step under constraints.
    pub fn step_within(
        self,
        terms: &[Correction],
        mixing: &Mixing,
        threshold: Tensor<4>,
        constraints: &Constraints,
    ) -> Self {
        let seen = self.blends(mixing.lead.as_ref());
        let bases = match &mixing.memory {
            Some(memory) => self.blends(Some(memory)),
            None => vec![self.signal(); terms.len()],
        };
        let points: Vec<Tensor<4>> = (terms.iter().zip(seen).zip(bases))
            .map(|((correction, seen), base)| correction(seen) + base)
            .collect();
        let sum = (points[1..].iter().cloned()).fold(points[0].clone(), |sum, point| sum + point);
        let (sum, threshold) = (constraints.project(sum), constraints.weigh(threshold));
        let energy = match self.groups {
            Groups::Rows => row_energy(sum.clone()),
            Groups::Entries => sum.clone().square().sum_dim(2),
        };
        // Kept off zero, where the gradient of the norm is undefined.
        let length = energy.clamp_min(1e-24).sqrt();
        let norms = (length.clone() - threshold).clamp_min(0.0) / terms.len() as f64;
        Self {
            groups: self.groups,
            factor: norms.clone() / length,
            points,
            sum,
            projected: constraints.nonnegative,
            norms,
        }
    }
}
