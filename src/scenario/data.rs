//! Samples from the user's own arrays, brought into normalised units.

use std::ops::Range;
use std::sync::Arc;

use burn::tensor::Device;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Dataset, SampleSource, ScenarioSettings, Split, discrete, pilots};
use crate::error::ensure;
use crate::io::{Array, Bundle, DataFiles, Known, Values};
use crate::operator::LinearOperator;
use crate::problem::metric::{self, Metric};
use crate::problem::{
    Alphabet, Batch, Covariances, Dimensions, Implicit, Operator, Problem, System, Truth, Units,
};
use crate::tensor::{Matrix, Signals};
use crate::{Error, Result, settings};

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    data: DataFiles,
    /// The shares of the samples, in order, for training, validation and testing.
    split: [f64; 3],
}

impl Default for Settings {
    fn default() -> Self {
        Self { data: DataFiles::default(), split: [0.8, 0.1, 0.1] }
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, _seed: u64) -> Result<Arc<dyn SampleSource>> {
        DataScenario::labelled(&Dataset::read(&self.data)?, self.split, None)
    }
}

/// The `[scenario]` table of a config that holds arrays in memory.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct InMemory {
    pub split: [f64; 3],
}

impl Default for InMemory {
    fn default() -> Self {
        Self { split: Settings::default().split }
    }
}

/// Cuts `count` items into consecutive runs for training, validation and testing.
pub(super) fn partition(count: usize, shares: [f64; 3], key: &str) -> Result<[Range<usize>; 3]> {
    ensure!(
        shares.iter().all(|&share| share >= 0.0) && (shares.iter().sum::<f64>() - 1.0).abs() < 1e-6,
        "{key} must be three shares (training, validation, test) that sum to 1"
    );
    let cut = |share: f64| ((count as f64 * share).round() as usize).min(count);
    let (first, second) = (cut(shares[0]), cut(shares[0] + shares[1]));
    Ok([0..first, first..second, second..count])
}

pub(super) fn array_digest(array: &Array) -> String {
    let pairs: Vec<u8>;
    settings::digest([match array.values() {
        Values::F32(values) => bytemuck::cast_slice(values),
        Values::F64(values) => bytemuck::cast_slice(values),
        _ => {
            let bytes = |at| [array.get(at).re.to_le_bytes(), array.get(at).im.to_le_bytes()];
            pairs = (0..array.len()).flat_map(bytes).flatten().collect();
            &pairs[..]
        }
    }])
}

/// The root mean square of the column norms of one or many matrices. Dividing by it leaves X with
/// the same units in every row and sample.
fn common_norm(array: &Array) -> Result<f64> {
    let energy: f64 = array.energy(0..array.len());
    let norm = (energy * array.shape()[array.shape().len() - 2] as f64 / array.len() as f64).sqrt();
    ensure!(norm.is_normal(), "the matrix is all zero or out of range");
    Ok(norm)
}

/// The size that the non-zero entries of X would have if a tenth of its rows were active, given
/// the mean energy of a sample of Y. Normalised data has level 1.
pub(crate) fn level_of(energy: f64, dimensions: Dimensions) -> f64 {
    (energy / (0.1 * (dimensions.devices * dimensions.columns) as f64)).sqrt()
}

/// The system that a model was fitted to, which a file is read against.
pub(crate) struct ModelUnits<'a> {
    pub system: &'a System,
    /// The level of the model's normalised training data.
    pub level: f64,
    /// Whether to bring the file to that level instead of keeping the model's units.
    pub rescale: bool,
}

impl ModelUnits<'_> {
    pub fn known(&self) -> Known {
        let Dimensions { pilot_length, devices, columns, .. } = self.system.dimensions;
        Known { pilot_length, devices, columns }
    }
}

pub(crate) struct DataScenario {
    pub dataset: Arc<Bundle>,
    system: Arc<System>,
    splits: [Range<usize>; 3],
    /// The level of the normalised measurements.
    pub level: f64,
    /// What each sample is divided by beyond the system's scale; empty if nothing.
    own_scales: Vec<f64>,
}

impl DataScenario {
    /// Every sample is a test sample.
    pub const TEST_ONLY: [f64; 3] = [0.0, 0.0, 1.0];

    pub fn new(data: &Dataset, shares: [f64; 3], reference: Option<&ModelUnits>) -> Result<Self> {
        Self::normalise(data, shares, reference).map_err(|error| error.context(&data.arrays.name))
    }

    /// Samples to fit to or to score on, which must have their X.
    pub(super) fn labelled(
        data: &Dataset,
        shares: [f64; 3],
        reference: Option<&ModelUnits>,
    ) -> Result<Arc<dyn SampleSource>> {
        let scenario = Self::new(data, shares, reference)?;
        scenario.truth()?;
        Ok(Arc::new(scenario))
    }

    fn normalise(data: &Dataset, shares: [f64; 3], reference: Option<&ModelUnits>) -> Result<Self> {
        let dataset = data.arrays.clone();
        let y = &dataset.measurements;
        let splits = partition(y.shape()[0], shares, "scenario.split")?;
        let mut system = Self::structure(data, reference)?;

        // The scale comes from the training samples alone, unless every sample is for testing.
        let basis = splits.iter().find(|range| !range.is_empty()).cloned().unwrap_or(0..0);
        let area = y.shape()[1] * y.shape()[2];
        let energy: f64 = y.energy(basis.start * area..basis.end * area);
        ensure!(energy.is_finite(), "the measurements are too large to square; rescale them");
        let level = level_of(energy / basis.len().max(1) as f64, system.dimensions);
        system.units.scale = match reference {
            // An alphabet fixes the units of X, so S and Y share one factor, a power of two.
            _ if system.alphabet.is_some() => system.units.column_norm(0),
            Some(reference) if !reference.rescale => reference.system.units.scale,
            _ if level == 0.0 => 1.0,
            Some(reference) => level / reference.level,
            None => level,
        };
        if let Some(array) = &dataset.covariances {
            let covariances = Covariances::from_array(array, |row| system.units.row_gain(row).powi(-2))?;
            system.covariances = Some(Arc::new(covariances));
        }
        let level = level / system.units.scale;
        Ok(Self { dataset, system: Arc::new(system), splits, level, own_scales: Vec::new() })
    }

    /// The system but for its scale and the file's covariances.
    fn structure(data: &Dataset, reference: Option<&ModelUnits>) -> Result<System> {
        let (dataset, stored) = (&data.arrays, reference.map(|reference| reference.system));
        let alphabet = match &dataset.alphabet {
            Some(array) => {
                let symbols = (0..array.len()).map(|at| array.get(at)).collect();
                Some(Alphabet::new(symbols, dataset.probabilities.clone())?)
            }
            None => stored.and_then(|system| system.alphabet.clone()),
        };
        let mut units = Units::default();
        let mut operator = None;
        let (matrix, devices, matrices_per_sample) = match (&dataset.matrix, stored) {
            _ if let Some(given) = &data.operator => {
                let own = Implicit::new(given.clone(), alphabet.is_some())?;
                units.column_norms.clone_from(&own.norms);
                // A model that was fitted to the matrix goes on using it.
                let matrix = stored.and_then(|system| system.matrix.as_ref()).and_then(|_| own.filled());
                operator = matrix.is_none().then(|| Arc::new(own));
                (matrix, given.shape()[1], 0)
            }
            (None, Some(system @ System { operator: Some(own), .. })) => {
                ensure!(
                    !own.is_absent(),
                    "the model was fitted to an operator that no file can hold; pass it with the data"
                );
                units.column_norms.clone_from(&system.units.column_norms);
                operator = Some(own.clone());
                (None, system.dimensions.devices, 0)
            }
            (Some(array), _) if array.shape().len() == 2 => {
                let norms = match alphabet {
                    Some(_) => vec![common_norm(array)?.log2().round().exp2(); array.shape()[1]],
                    None => {
                        // A zero column stays zero whatever it is divided by.
                        let (norms, typical) = (pilots::column_norms(array)?, common_norm(array)?);
                        norms.into_iter().map(|norm| if norm > 0.0 { norm } else { typical }).collect()
                    }
                };
                if norms.iter().any(|norm| (norm - 1.0).abs() > 1e-6) {
                    units.column_norms = norms;
                }
                let matrix = Matrix::from_array(array, 0, |column| units.column_norm(column).recip());
                (Some(Arc::new(matrix)), array.shape()[1], 0)
            }
            (Some(array), _) => {
                let shape = array.shape();
                let devices = shape[shape.len() - 1];
                let norm = common_norm(array)?;
                units.column_norms =
                    vec![if alphabet.is_some() { norm.log2().round().exp2() } else { norm }; devices];
                (None, devices, if shape.len() == 4 { shape[1] } else { 1 })
            }
            (None, Some(system @ System { matrix: Some(matrix), .. })) => {
                units.column_norms.clone_from(&system.units.column_norms);
                (Some(matrix.clone()), matrix.columns(), 0)
            }
            (None, _) => {
                return Err(Error::input("there is no matrix S; name it with option `matrix = FILE:NAME`"));
            }
        };
        let y = &dataset.measurements;
        let complex = [&dataset.matrix, &dataset.truth].into_iter().flatten().any(Array::is_complex)
            || y.is_complex()
            || operator.as_ref().is_some_and(|operator| operator.is_complex())
            || alphabet.as_ref().is_some_and(Alphabet::is_complex)
            || stored.is_some_and(|system| system.dimensions.parts == 2);
        let parts = 1 + usize::from(complex);
        Ok(System {
            dimensions: Dimensions { pilot_length: y.shape()[1], devices, columns: y.shape()[2], parts },
            matrix,
            operator,
            antenna_array: false,
            matrices_per_sample,
            knows_noise: dataset.noise_var.is_some(),
            clustered: false,
            covariances: stored.and_then(|system| system.covariances.clone()),
            alphabet,
            units,
        })
    }

    /// Other samples of the same file, all for testing, in the units of these.
    pub fn continued(&self, dataset: Bundle) -> Self {
        let splits = [0..0, 0..0, 0..dataset.measurements.shape()[0]];
        Self {
            dataset: Arc::new(dataset),
            system: self.system.clone(),
            splits,
            level: self.level,
            own_scales: Vec::new(),
        }
    }

    pub fn samples(&self) -> usize {
        self.dataset.measurements.shape()[0]
    }

    /// Brings every sample to level 1 by itself, so that no result depends on the rest of the file.
    pub fn normalise_each_sample(&mut self) {
        let (y, System { units, dimensions, .. }) = (&self.dataset.measurements, &*self.system);
        let area = y.shape()[1] * y.shape()[2];
        let own = |t: usize| {
            let energy = y.energy(t * area..(t + 1) * area);
            Some(level_of(energy, *dimensions) / units.scale).filter(|level| level.is_normal()).unwrap_or(1.0)
        };
        self.own_scales = (0..self.samples()).into_par_iter().map(own).collect();
    }

    /// After that, divides each sample by one more factor.
    pub fn scale_samples(&mut self, factors: impl Iterator<Item = f64>) {
        self.own_scales.iter_mut().zip(factors).for_each(|(scale, factor)| *scale *= factor);
    }

    /// What takes a sample of the normalised Y to the user's.
    pub fn scale(&self, sample: usize) -> f64 {
        self.system.units.scale * self.own_scales.get(sample).unwrap_or(&1.0)
    }

    /// The columns that are zero in a matrix which all samples share.
    pub fn zero_columns(&self) -> Vec<usize> {
        struct Zero(Vec<usize>);
        let of_matrix = |matrix: &Matrix| {
            let is_zero = |&column: &usize| matrix.column(column).iter().all(|value| value.l1_norm() == 0.0);
            Zero((0..matrix.columns()).filter(is_zero).collect())
        };
        match (&self.system.matrix, &self.system.operator) {
            (Some(matrix), _) => matrix.kept(|| of_matrix(matrix)).0.clone(),
            (_, operator) => {
                operator.as_ref().map(|operator| operator.zero_columns.clone()).unwrap_or_default()
            }
        }
    }

    fn truth(&self) -> Result<&Array> {
        self.dataset.truth.as_ref().ok_or_else(|| {
            Error::input(format!(
                "{}: there is no ground truth X, which training, scoring and oracles need; \
                 supply it, in a file with option `truth = FILE:NAME`",
                self.dataset.name
            ))
        })
    }

    /// The given samples of the file, without their truth.
    pub fn problem(&self, samples: &[usize], device: &Device) -> Problem {
        let System { units, dimensions, matrices_per_sample: each, .. } = &*self.system;
        let operator = match (self.system.shared_operator(), &self.dataset.matrix) {
            (Some(shared), _) => shared,
            (None, array) => {
                let indices = samples.iter().flat_map(|t| t * each..(t + 1) * each);
                let read = |index| {
                    array.as_ref().map(|a| Matrix::from_array(a, index, |j| units.column_norm(j).recip()))
                };
                Operator::varying(indices.filter_map(read).collect(), *each)
            }
        };
        let y = &self.dataset.measurements;
        let measurements = Signals::from_array(y, samples, dimensions.parts, |t, _| self.scale(t).recip());
        let noise_var = self.dataset.noise_var.as_ref().map(|values| {
            samples.iter().map(|&t| (values[t % values.len()] / self.scale(t).powi(2)) as f32).collect()
        });
        Problem::new(&self.system, operator, measurements, noise_var, device)
    }
}

impl SampleSource for DataScenario {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let samples: Vec<usize> =
            indices.iter().map(|index| self.splits[split as usize].start + index).collect();
        let System { units, dimensions, .. } = &*self.system;
        let signal = Signals::from_array(self.truth()?, &samples, dimensions.parts, |t, row| {
            units.column_norm(row) / self.scale(t)
        });
        Ok(Batch { problem: self.problem(&samples, device), truth: Truth::new(signal) })
    }

    fn available(&self, split: Split) -> Option<usize> {
        Some(self.splits[split as usize].len())
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        match self.system.alphabet {
            Some(_) => discrete::METRICS.to_vec(),
            None => vec![metric::NMSE, metric::MISSED, metric::FALSE_ALARM],
        }
    }

    fn warnings(&self) -> Vec<String> {
        let zero = self.zero_columns();
        let listed = zero.iter().take(8).map(usize::to_string).collect::<Vec<_>>().join(", ");
        let what = match zero.len() {
            0 => return Vec::new(),
            1 => format!("column {listed} of S (counting from 0) is zero, so its row of X is"),
            count => format!(
                "{count} columns of S are zero ({listed}{}, counting from 0), so their rows of X are",
                if count > 8 { " and more" } else { "" }
            ),
        };
        vec![format!("{}: {what} not measured, and estimated as zero", self.dataset.name)]
    }

    fn notes(&self) -> &[String] {
        &self.dataset.notes
    }

    fn digest(&self) -> Option<String> {
        let data = &self.dataset;
        let optional = [&data.matrix, &data.truth, &data.covariances, &data.alphabet];
        let mut digests: Vec<String> =
            optional.into_iter().flatten().chain([&data.measurements]).map(array_digest).collect();
        digests.push(format!("{:?}{:?}", data.noise_var, data.probabilities));
        digests.extend(self.system.operator.iter().map(|operator| format!("{:?}", operator.signature)));
        Some(settings::digest(digests.iter().map(String::as_bytes)))
    }
}
