//! The bound on clustered channels.

use std::sync::Arc;

use num_complex::Complex64;

use super::Oracle;
use crate::method::{Setup, unsuitable};
use crate::problem::rays::{Rays, Scattering};
use crate::problem::{Batch, Estimate};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Signals, dense, tensor};
use crate::{Error, Result, io};

/// Given the support, the noise variance and each active row's covariance, X and Y are jointly Gaussian.
/// So the linear estimate is the posterior mean, and no method has a lower mean squared error.
pub(super) struct KnownCovariances {
    pilots: Arc<Matrix>,
}

/// A factor of the rays' covariance with as few columns as its rank.
fn narrowed(rays: &Rays) -> Result<Mat> {
    let factor = rays.factor();
    let (powers, mixes) = linalg::hermitian_eigen(&dense::adjoint_product(factor.as_ref(), factor.as_ref()))?;
    let floor = 1e-14 * powers.last().copied().unwrap_or(0.0);
    let kept: Vec<usize> = (0..powers.len()).filter(|&at| powers[at] > floor).collect();
    Ok(linalg::product(&factor, &dense::select(&mixes, &kept)))
}

impl KnownCovariances {
    pub fn new(setup: &mut Setup) -> Result<Self> {
        if !setup.system.clustered {
            return Err(unsuitable("the covariances that only scenario.channels = \"clustered\" draws"));
        }
        Ok(Self { pilots: setup.matrix()?.clone() })
    }

    /// With xₖ = Bₖ zₖ, Y is a sum of the terms sₖ bᵀ z over all columns b of all Bₖ. This is their ridge
    /// regression.
    fn solve(&self, y: &Mat, noise_var: f64, active: &[(usize, Rays)]) -> Result<Mat> {
        let factors = active.iter().map(|(_, rays)| narrowed(rays)).collect::<Result<Vec<_>>>()?;
        let terms: Vec<(usize, usize)> = (0..active.len())
            .flat_map(|device| (0..factors[device].ncols()).map(move |column| (device, column)))
            .collect();
        let size = terms.len();
        io::check_memory(64.0 * (size as f64).powi(2), "the bound for so many active devices")?;
        let pilots = Mat::from_fn(y.nrows(), active.len(), |i, device| self.pilots.get(i, active[device].0));
        let shapes = Mat::from_fn(y.ncols(), size, |i, term| factors[terms[term].0][(i, terms[term].1)]);
        let overlaps = dense::adjoint_product(pilots.as_ref(), pilots.as_ref());
        let mut gram = dense::adjoint_product(shapes.as_ref(), shapes.as_ref());
        for (j, &(right, _)) in terms.iter().enumerate() {
            (0..size).for_each(|i| gram[(i, j)] *= overlaps[(terms[i].0, right)]);
            gram[(j, j)] += noise_var;
        }
        let heard = dense::adjoint_product(pilots.as_ref(), y.as_ref());
        let matched = Mat::from_fn(size, 1, |term, _| {
            (0..y.ncols()).map(|i| shapes[(i, term)].conj() * heard[(terms[term].0, i)]).sum::<Complex64>()
        });
        let gains = linalg::solve_positive(gram, &matched)?;
        let mut rows = Mat::zeros(active.len(), y.ncols());
        for (term, &(device, _)) in terms.iter().enumerate() {
            (0..y.ncols()).for_each(|i| rows[(device, i)] += shapes[(i, term)] * gains[(term, 0)]);
        }
        Ok(rows)
    }
}

impl Oracle for KnownCovariances {
    fn estimate(&self, Batch { problem, truth }: &Batch) -> Result<Estimate> {
        let scattering = truth.detail.as_deref().and_then(|detail| detail.downcast_ref::<Scattering>());
        let (Scattering(samples), noise_vars) = scattering
            .zip(problem.host_noise_var())
            .ok_or_else(|| Error::failure("the samples lack their rays or their noise variance"))?;
        let (y, mut signal) = (problem.host_measurements(), Signals::zeros(truth.signal.dims));
        let ([count, columns, _, devices], device) = (signal.dims, problem.device());
        let mut flags = vec![0.0; count * devices];
        for (t, active) in samples.iter().enumerate().filter(|(_, active)| !active.is_empty()) {
            let sample = Mat::from_fn(y.rows(), columns, |i, j| y.get(t, i, j));
            let rows = self.solve(&sample, noise_vars[t].into(), active)?;
            for (at, &(row, _)) in active.iter().enumerate() {
                flags[t * devices + row] = 1.0;
                (0..columns).for_each(|column| signal.set(t, row, column, rows[(at, column)]));
            }
        }
        let flags = tensor(flags, [count, 1, 1, devices], &device);
        Ok(Estimate::new(signal.to_tensor(&device)).with_probability(flags))
    }

    fn is_white(&self) -> bool {
        false
    }
}
