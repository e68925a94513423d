//! What solving gives.

use burn::tensor::Device;

use super::FitReport;
use crate::Result;
use crate::io::{self, Array};
use crate::scenario::DataScenario;
use crate::tensor::Signals;

/// The estimates for every sample of a file, in the file's units and axis order.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Solved {
    /// X̂.
    pub estimate: Array,
    /// Which devices were detected, `[T, N]`.
    pub active: Array,
    /// How likely each device is to be active, `[T, N]`, from methods that know.
    pub probability: Option<Array>,
    /// X̂ rounded to the alphabet, if the problem has one.
    pub symbols: Option<Array>,
    /// The mean number of iterations.
    pub iterations: f64,
    /// The axis order in which the measurements were read, such as `TLM`.
    pub layout: String,
    /// How well each estimate fits.
    pub fit: FitReport,
    /// What may be wrong with the estimates, each with what to try.
    pub warnings: Vec<String>,
    /// The name of the method.
    pub method: String,
    pub(crate) first: FirstSample,
}

impl Solved {
    /// The arrays of the fit, with an entry for each sample.
    pub fn fit_arrays(&self) -> Vec<(&'static str, Array)> {
        let fit = &self.fit;
        let mut arrays = vec![
            ("residual", Array::list(fit.residual.clone())),
            ("noise_var", Array::list(fit.noise_var.clone())),
            ("converged", Array::list(fit.converged.clone())),
            ("iterations", Array::list(fit.iterations.iter().copied().map(f64::from).collect::<Vec<_>>())),
        ];
        arrays.extend(fit.nmse_db_by_sample().map(|all| ("nmse_db", Array::list(all))));
        arrays
    }

    /// The mean number of active rows.
    pub(super) fn mean_active(&self) -> f64 {
        self.active.energy(0..self.active.len()) / self.active.shape()[0] as f64
    }

    /// The arrays that grow with the samples and the rows.
    pub(super) fn sample_arrays(&self) -> Vec<(&'static str, &Array)> {
        let mut arrays = vec![("X_hat", &self.estimate), ("active", &self.active)];
        arrays.extend(self.probability.as_ref().map(|probability| ("probability", probability)));
        arrays.extend(self.symbols.as_ref().map(|symbols| ("symbols", symbols)));
        arrays
    }

    /// The fit, and the mark that promises proxfold's own axis order.
    pub(super) fn summary_arrays(&self) -> Vec<(&'static str, Array)> {
        let mark =
            (self.layout == "TLM").then(|| (io::FORMAT_NAME, Array::scalar(io::FORMAT_VERSION.into())));
        self.fit_arrays().into_iter().chain(mark).collect()
    }

    /// Writes `X_hat`, `active` and the fit in the format that the extension names, and returns the files written.
    pub fn write(&self, path: impl AsRef<std::path::Path>) -> Result<Vec<std::path::PathBuf>> {
        let (mut arrays, summary) = (self.sample_arrays(), self.summary_arrays());
        arrays.extend(summary.iter().map(|(name, array)| (*name, array)));
        io::write_arrays(path, &arrays)
    }
}

/// The first sample, as a plot shows it.
#[derive(Debug, Clone, Default)]
pub(crate) struct FirstSample {
    /// The mean power of each row of X̂, and of X if the data holds it.
    pub powers: Vec<f64>,
    pub true_powers: Option<Vec<f64>>,
    /// The mean power of each row of Y, and of the residual Y − S X̂.
    pub measured: Vec<f64>,
    pub residual: Vec<f64>,
}

impl FirstSample {
    /// `estimate` is `[T, N, M]`, in the user's units.
    pub(super) fn new(data: &DataScenario, estimate: &Array) -> Self {
        let powers = |array: &Array| {
            let (rows, columns) = (array.shape()[1], array.shape()[2]);
            let energy =
                |row: usize| (0..columns).map(|m| array.get(row * columns + m).norm_sqr()).sum::<f64>();
            (0..rows).map(|row| energy(row) / columns as f64).collect()
        };
        let (problem, scale) = (data.problem(&[0], &Device::flex()), data.scale(0));
        let (dimensions, units) = (problem.dimensions(), &problem.system.units);
        let signal =
            Signals::from_array(estimate, &[0], dimensions.parts, |_, row| units.column_norm(row) / scale);
        let residual =
            Signals::from_tensor(problem.residual(signal.to_tensor(&problem.device()))).row_energies(0);
        Self {
            powers: powers(estimate),
            true_powers: data.dataset.truth.as_ref().map(powers),
            measured: powers(&data.dataset.measurements),
            residual: residual
                .into_iter()
                .map(|energy| f64::from(energy) * scale * scale / dimensions.columns as f64)
                .collect(),
        }
    }
}
