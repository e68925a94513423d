//! Explicit matrices that carry gradients.
//!
//! Burn cannot factorise. So every value comes from the decomposition of a constant copy S₀ on the host,
//! and a term that is linear in Δ = S − S₀ is added. That term is zero, and has the exact gradient.

use burn::tensor::{Device, Tensor};

use super::{Eigenbasis, Operator};
use crate::tensor::{real_form, variation};
use crate::{Error, Result};

#[derive(Debug)]
pub(super) struct Tracked {
    /// S₀.
    pub value: Operator,
    /// S, `[K, P, L, N]`, and its real forms.
    pub planes: Tensor<4>,
    pub forms: Tensor<3>,
    /// The real forms of Δ.
    change: Tensor<3>,
    basis: Eigenbasis,
    pub eigenvalues: Tensor<4>,
}

impl Tracked {
    pub fn new(value: Operator, planes: Tensor<4>) -> Result<Self> {
        let basis = value.eigenbasis(&planes.device())?;
        let basis = basis.ok_or_else(|| Error::failure("only explicit matrices carry gradients"))?;
        let ([samples, each, _, rank], [_, parts, length, size]) = (basis.eigenvalues.dims(), planes.dims());
        // An eigenvalue is the energy of a row of Uᴴ S, to first order in S.
        let columns = planes.clone().permute([0, 3, 1, 2]).reshape([samples, each * size, parts, length]);
        let rows = basis.rotation.apply(columns).square().reshape([samples, each, size * parts, rank]);
        let forms = real_form::of_stack(planes.clone());
        let eigenvalues = variation(rows.sum_dim(2)) + basis.eigenvalues.clone();
        Ok(Self { change: variation(forms.clone()), value, planes, forms, basis, eigenvalues })
    }

    pub fn norm_squared(&self, device: &Device) -> Result<Tensor<4>> {
        let largest = self.eigenvalues.clone().narrow(3, 0, 1).max_dim(1);
        // The constant operator may add a margin.
        Ok(self.value.norm_squared(device)? / largest.clone().without_autodiff().clamp_min(1e-30) * largest)
    }

    pub fn column_energies(&self) -> Tensor<4> {
        let ([samples, each, ..], [_, parts, length, size]) = (self.eigenvalues.dims(), self.planes.dims());
        self.planes.clone().square().reshape([samples, each, parts * length, size]).sum_dim(2)
    }

    /// With H = Sᴴ S + s I, the solution X changes by H⁻¹ (Δᴴ (R − S X) − Sᴴ Δ X). The residual's parts inside
    /// and outside the range of S are taken apart, so that nothing cancels at a small shift.
    pub fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        let (basis, rotated) = (&self.basis, self.basis.rotation.apply(residual.clone()));
        let solution = basis.solve(rotated.clone(), shift.clone());
        let [residual, rotated, shift, fixed] =
            [residual, rotated, shift, solution.clone()].map(Tensor::without_autodiff);
        let lambda = basis.eigenvalues.clone();
        let inside = lambda.clone().greater_scalar(0.0).float();
        let weights = inside / (lambda.clone() + shift.clone());
        let back = |values| real_form::apply_stack(self.change.clone().transpose(), values);

        let pull = back(basis.rotation.adjoint(rotated.clone() * weights.clone()));
        let moved = self.value.apply(pull.clone()) + real_form::apply_stack(self.change.clone(), fixed);
        let outside = basis.rotated.apply(back(residual - basis.rotation.adjoint(rotated)));
        let along = outside / lambda.clamp_min(1e-12) - basis.rotation.apply(moved);
        solution + pull + basis.back(along * weights)
    }
}
