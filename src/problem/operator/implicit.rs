//! A user's operator in normalised units.

use std::sync::{Arc, OnceLock};

use burn::tensor::{Device, Tensor};

use super::Eigenvalues;
use crate::error::ensure;
use crate::operator::{LinearOperator, krylov};
use crate::tensor::{Matrix, Signals, host, probe, tensor};
use crate::{Array, Result};

/// The most entries that are filled in for a method that needs a matrix.
const MOST_FILLED: usize = 1 << 28;

/// The entries of a signature.
const SIGNATURE: usize = 64;

#[derive(Debug)]
pub(crate) struct Implicit {
    /// S in the user's units.
    pub given: Arc<dyn LinearOperator>,
    /// What each column is divided by.
    pub norms: Vec<f64>,
    pub zero_columns: Vec<usize>,
    /// Their inverses, unless all are alike.
    gains: Option<Vec<f32>>,
    /// Eigenvalues and their counts.
    spectrum: Vec<(f64, f64)>,
    /// Some entries of its image of a fixed signal, which tell it from other operators.
    pub signature: Vec<f32>,
    filled: OnceLock<Arc<Matrix>>,
}

/// Stands for an operator that a model was fitted to, and that only the user's code can apply.
#[derive(Debug)]
struct Absent([usize; 2]);

impl LinearOperator for Absent {
    fn shape(&self) -> [usize; 2] {
        self.0
    }

    fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        (signal.narrow(3, 0, 1) * f32::NAN).repeat_dim(3, self.0[0])
    }

    fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        (residual.narrow(3, 0, 1) * f32::NAN).repeat_dim(3, self.0[1])
    }
}

impl Implicit {
    /// Checks the operator and finds its scale. An alphabet fixes the units of X, so `keeps_units` takes
    /// one factor for all columns, a power of two.
    pub fn new(given: Arc<dyn LinearOperator>, keeps_units: bool) -> Result<Self> {
        given.check_adjoint()?;
        let ([length, size], parts) = (given.shape(), 1 + usize::from(given.is_complex()));
        let image = host(given.apply(probe(4, [1, 1, parts, size], &Device::flex())));
        let own = given.column_norms();
        ensure!(
            own.as_ref()
                .is_none_or(|norms| norms.len() == size && norms.iter().all(|n| (0.0..1e30).contains(n))),
            "the operator must give one finite norm, 0 or more, for each of its {size} columns"
        );
        let known = given.spectrum().filter(|nodes| !nodes.is_empty());
        let energy: f64 = match (&own, &known) {
            (Some(norms), _) => norms.iter().map(|norm| norm * norm).sum(),
            (_, Some(nodes)) => nodes.iter().map(|(value, count)| value * count).sum(),
            _ => image.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>() / parts as f64,
        };
        let typical = (energy / size as f64).sqrt();
        ensure!(typical.is_normal(), "the operator is zero or out of range");
        let mut this = Self {
            norms: vec![if keeps_units { typical.log2().round().exp2() } else { typical }; size],
            zero_columns: own.iter().flat_map(|norms| (0..size).filter(|&n| norms[n] == 0.0)).collect(),
            signature: image.iter().step_by(length.div_ceil(SIGNATURE)).copied().collect(),
            gains: None,
            spectrum: Vec::new(),
            filled: OnceLock::new(),
            given,
        };
        if let Some(norms) =
            own.filter(|norms| !keeps_units && norms.iter().any(|n| (n / typical - 1.0).abs() > 1e-6))
        {
            // A zero column stays zero whatever it is divided by.
            this.norms = norms.into_iter().map(|norm| if norm > 0.0 { norm } else { typical }).collect();
            this.gains = Some(this.norms.iter().map(|norm| norm.recip() as f32).collect());
        }
        this.spectrum = match known.filter(|_| this.gains.is_none()) {
            Some(nodes) => {
                nodes.into_iter().map(|(value, count)| (value / this.norms[0].powi(2), count)).collect()
            }
            None => krylov::spectrum(&this)?,
        };
        if this.gains.is_none() && !keeps_units {
            // The spectrum gives the trace more exactly than the one image did.
            let mean = this.spectrum.iter().map(|(value, count)| value * count).sum::<f64>() / size as f64;
            this.norms.iter_mut().for_each(|norm| *norm *= mean.sqrt());
            this.spectrum.iter_mut().for_each(|node| node.0 /= mean);
        }
        Ok(this)
    }

    /// What a model keeps of an operator that no file can describe.
    pub fn remains(&self) -> Result<[(&'static str, Array); 2]> {
        let nodes: Vec<f64> = self.spectrum.iter().flat_map(|&(value, count)| [value, count]).collect();
        Ok([
            ("S_signature", Array::list(self.signature.clone())),
            ("S_spectrum", Array::new([nodes.len() / 2, 2], nodes)?),
        ])
    }

    /// An operator that cannot be applied, from its [`remains`](Self::remains).
    pub fn absent(shape: [usize; 2], signature: &Array, spectrum: &Array) -> Self {
        Self {
            given: Arc::new(Absent(shape)),
            norms: Vec::new(),
            zero_columns: Vec::new(),
            gains: None,
            spectrum: (0..spectrum.len() / 2)
                .map(|at| (spectrum.get(2 * at).re, spectrum.get(2 * at + 1).re))
                .collect(),
            signature: (0..signature.len()).map(|at| signature.get(at).re as f32).collect(),
            filled: OnceLock::new(),
        }
    }

    pub fn is_absent(&self) -> bool {
        self.norms.is_empty()
    }

    /// Whether the two agree up to single-precision rounding.
    pub fn is_close(&self, other: &Self) -> bool {
        let largest = self.signature.iter().fold(0.0, |most, value| value.abs().max(most));
        self.shape() == other.shape()
            && self.signature.len() == other.signature.len()
            && self.signature.iter().zip(&other.signature).all(|(a, b)| (a - b).abs() <= 1e-4 * largest)
    }

    /// The eigenvalues of the smaller Gram matrix, in descending order, without their counts.
    pub fn distinct_eigenvalues(&self) -> Vec<f64> {
        let mut values: Vec<f64> = self.spectrum.iter().map(|node| node.0).collect();
        values.sort_by(|a, b| b.total_cmp(a));
        values
    }

    /// An estimate approaches the norm from below, so it is raised by a margin.
    pub fn norm_squared(&self) -> f64 {
        let largest = self.spectrum.iter().map(|node| node.0).fold(0.0, f64::max);
        largest * if self.spectrum.len() > 1 { 1.02 } else { 1.0 }
    }

    /// The mean of diag(Sᴴ (S Sᴴ + ρ‖S‖² I)⁻¹ S) for a ridge ρ.
    pub fn mean_leverage(&self, ridge: f64) -> f64 {
        let shift = ridge.max(1e-7) * self.norm_squared();
        self.spectrum.iter().map(|(value, count)| count * value / (value + shift)).sum::<f64>()
            / self.shape()[1] as f64
    }

    pub(super) fn eigenvalues(&self, device: &Device) -> Eigenvalues {
        let line = |pick: fn(&(f64, f64)) -> f64| {
            let values = self.spectrum.iter().map(|node| pick(node) as f32).collect();
            tensor(values, [1, 1, 1, self.spectrum.len()], &device.clone().without_autodiff())
        };
        Eigenvalues { values: line(|node| node.0), counts: Some(line(|node| node.1)) }
    }

    /// Those of the operator's own norms, or else their mean.
    pub(super) fn column_energies(&self) -> Vec<f32> {
        let mean =
            self.spectrum.iter().map(|(value, count)| value * count).sum::<f64>() / self.norms.len() as f64;
        match self.given.column_norms() {
            Some(own) => own.iter().zip(&self.norms).map(|(own, norm)| (own / norm).powi(2) as f32).collect(),
            None => vec![mean as f32; self.norms.len()],
        }
    }

    /// The matrix, unless it would be too large.
    pub fn filled(&self) -> Option<Arc<Matrix>> {
        let ([length, size], parts) = (self.shape(), 1 + usize::from(self.is_complex()));
        let entries =
            length.checked_mul(size).filter(|&entries| entries <= MOST_FILLED && !self.is_absent())?;
        crate::io::check_memory(48.0 * entries as f64, "").ok()?;
        let fill = || {
            let width = ((1 << 20) / size).clamp(1, size);
            let mut block = Signals::zeros([0; 4]);
            Arc::new(Matrix::from_fn(length, size, parts == 2, |row, column| {
                if row == 0 && column % width == 0 {
                    let mut units = Signals::zeros([1, width, parts, size]);
                    (column..size).zip(0..width).for_each(|(n, at)| units.set(0, n, at, 1.0.into()));
                    block = Signals::from_tensor(self.apply(units.to_tensor(&Device::flex())));
                }
                block.get(0, row, column % width)
            }))
        };
        Some(self.filled.get_or_init(fill).clone())
    }

    fn scaled(&self, signal: Tensor<4>) -> Tensor<4> {
        match &self.gains {
            Some(gains) => {
                let device = signal.device().without_autodiff();
                signal * tensor(gains.clone(), [1, 1, 1, gains.len()], &device)
            }
            None => signal * self.norms.first().map_or(1.0, |norm| norm.recip()),
        }
    }
}

impl LinearOperator for Implicit {
    fn shape(&self) -> [usize; 2] {
        self.given.shape()
    }

    fn is_complex(&self) -> bool {
        self.given.is_complex()
    }

    fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        self.given.apply(self.scaled(signal))
    }

    fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        self.scaled(self.given.adjoint(residual))
    }

    fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        match (&self.gains, self.norms.first()) {
            (None, Some(&norm)) => self.given.solve(residual, shift * (norm * norm)) * norm,
            _ => krylov::regularised(self, residual, shift),
        }
    }
}
