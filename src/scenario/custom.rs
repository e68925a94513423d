//! A system model of the user's own.

use std::sync::Arc;

use burn::tensor::Device;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Map, Value};

use super::random::{self, Random};
use super::{DataScenario, Dataset, ModelUnits, SampleSource, Sensing, Split};
use crate::error::ensure;
use crate::problem::metric::{self, Metric};
use crate::problem::{Batch, Operator, Problem, System, Truth};
use crate::tensor::{Matrix, Signals};
use crate::{Array, Complex64, Error, Result, settings};

/// A source of samples of Y = S X + Z, in any units. [`Workbench::with_scenario`](crate::Workbench::with_scenario)
/// gives it a `kind`, and it then runs wherever a built-in scenario does.
pub trait Scenario: Send + Sync + 'static {
    /// The S that all samples share, or `None` if each [`Sample`] brings its own.
    fn sensing(&self) -> Option<Sensing>;

    /// One sample. Take all that is random from `draw`, so that it depends on the seed, the split and the index alone.
    fn sample(&self, draw: &mut Draw) -> Result<Sample>;

    /// How many samples a split has, if it is finite.
    fn available(&self, _split: Split) -> Option<usize> {
        None
    }

    /// Metrics to report before the NMSE and the detection errors. The first is the headline figure.
    fn metrics(&self) -> Vec<Box<dyn Metric>> {
        Vec::new()
    }
}

/// Which sample is wanted, and its random numbers.
#[derive(Debug)]
pub struct Draw {
    split: Split,
    index: usize,
    random: Random,
}

impl Draw {
    /// The set that the sample belongs to.
    pub fn split(&self) -> Split {
        self.split
    }

    /// Its number in that set, from 0.
    pub fn index(&self) -> usize {
        self.index
    }

    /// A number between 0 and 1.
    pub fn uniform(&mut self) -> f64 {
        rand::RngExt::random(&mut self.random)
    }

    /// A draw of N(0, 1).
    pub fn normal(&mut self) -> f64 {
        random::normal(&mut self.random)
    }

    /// A draw of CN(0, 1).
    pub fn complex_normal(&mut self) -> Complex64 {
        random::gaussian(&mut self.random, 2)
    }

    /// `count` distinct indices below `size`, or all of them, in ascending order.
    pub fn subset(&mut self, size: usize, count: usize) -> Vec<usize> {
        random::subset(&mut self.random, size, count.min(size))
    }
}

/// One sample of a [`Scenario`].
#[derive(Debug, Clone)]
pub struct Sample {
    signal: Array,
    measurements: Option<Array>,
    noise_var: Option<f64>,
    matrix: Option<Array>,
}

impl Sample {
    /// X, `[N, M]`. Y is then S X plus white Gaussian noise whose entries have this variance.
    pub fn in_noise(signal: Array, noise_var: f64) -> Self {
        Self { signal, measurements: None, noise_var: Some(noise_var), matrix: None }
    }

    /// X, `[N, M]`, with its own Y, `[L, M]`, and the noise variance if methods may know it.
    pub fn measured(signal: Array, measurements: Array, noise_var: Option<f64>) -> Self {
        Self { signal, measurements: Some(measurements), noise_var, matrix: None }
    }

    /// Gives the sample its own S, `[L, N]`.
    #[must_use]
    pub fn with_matrix(self, matrix: Array) -> Self {
        Self { matrix: Some(matrix), ..self }
    }
}

/// The keys of a `[scenario]` table, and the seed.
#[derive(Debug)]
pub struct ScenarioSetup {
    seed: u64,
    given: Map<String, Value>,
    resolved: Map<String, Value>,
}

impl ScenarioSetup {
    /// The value of a key, or `default`. A key that no one asks for is reported to the user as unknown.
    pub fn option<T: Serialize + DeserializeOwned>(&mut self, key: &str, default: T) -> Result<T> {
        let value = self
            .given
            .get(key)
            .map_or(Ok(default), |value| settings::parse(value, &format!("scenario.{key}")))?;
        self.resolved.insert(key.to_owned(), settings::tree(&value));
        Ok(value)
    }

    /// Random numbers for what all samples share, such as pilots. They depend on the seed alone.
    pub fn draw(&self) -> Draw {
        Draw { split: Split::Train, index: 0, random: random::stream(self.seed, "pilots", 0) }
    }
}

type Constructor = dyn Fn(&mut ScenarioSetup) -> Result<Box<dyn Scenario>> + Send + Sync;

/// A `kind` that the user has added.
#[derive(Clone)]
pub(crate) struct OwnKind {
    pub name: String,
    pub construct: Arc<Constructor>,
}

impl std::fmt::Debug for OwnKind {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.name.fmt(f)
    }
}

impl OwnKind {
    pub(super) fn build(
        &self,
        given: Map<String, Value>,
        seed: u64,
        units: Option<&ModelUnits>,
    ) -> Result<super::Built> {
        let mut setup = ScenarioSetup { seed, given, resolved: Map::new() };
        let scenario = (self.construct)(&mut setup)?;
        if let Some(key) = setup.given.keys().find(|key| !setup.resolved.contains_key(*key)) {
            return Err(
                Error::unknown("key", key, setup.resolved.keys().map(String::as_str)).context("scenario")
            );
        }
        let custom = Custom::new(scenario, seed, units)
            .map_err(|error| error.context(format!("scenario {}", self.name)))?;
        Ok((Arc::new(custom), setup.resolved.into()))
    }
}

/// The samples from which a scenario's sizes and scale are found.
const FIRST_SAMPLES: usize = 64;

struct Custom {
    scenario: Box<dyn Scenario>,
    seed: u64,
    system: Arc<System>,
    metrics: Vec<Box<dyn Metric>>,
    /// Changes when the scenario's code does, so that a stale model is not reused.
    digest: Option<String>,
}

fn draw(scenario: &dyn Scenario, seed: u64, split: Split, index: usize) -> Result<(Sample, Random)> {
    let mut draw = Draw { split, index, random: random::sample_stream(seed, split, index) };
    Ok((scenario.sample(&mut draw)?, draw.random))
}

/// Arrays of the given shape as one, along a new first axis. A last axis of length 1 may be missing.
fn stack<'a>(
    name: &str,
    shape: [usize; 2],
    arrays: impl ExactSizeIterator<Item = Option<&'a Array>>,
) -> Result<Array> {
    let (count, mut values, mut complex) = (arrays.len(), Vec::new(), false);
    for array in arrays {
        let array = array
            .ok_or_else(|| Error::input(format!("some samples have their own {name}, and some do not")))?;
        let fits = array.shape() == shape || (shape[1] == 1 && array.shape() == [shape[0]]);
        ensure!(fits, "a sample's {name} has shape {:?}, and {shape:?} is due", array.shape());
        array.check_finite(name)?;
        complex |= array.is_complex();
        values.extend((0..array.len()).map(|at| array.get(at)));
    }
    let shape = [count, shape[0], shape[1]];
    if complex {
        Array::new(shape, values)
    } else {
        Array::new(shape, values.iter().map(|v| v.re).collect::<Vec<_>>())
    }
}

impl Custom {
    fn new(scenario: Box<dyn Scenario>, seed: u64, units: Option<&ModelUnits>) -> Result<Self> {
        let split =
            [Split::Train, Split::Test].into_iter().find(|&split| scenario.available(split) != Some(0));
        let split = split.ok_or_else(|| Error::input("it has no sample"))?;
        let first = draw(&*scenario, seed, split, 0)?.0;
        let axis = |array: &Array, at: usize| array.shape().get(at).copied().unwrap_or(1);
        let (devices, columns) = (axis(&first.signal, 0), axis(&first.signal, 1));
        let count = scenario
            .available(split)
            .unwrap_or(usize::MAX)
            .min(FIRST_SAMPLES)
            .min((1 << 22) / first.signal.len().max(1) + 1);
        let samples = (0..count)
            .map(|index| Ok(draw(&*scenario, seed, split, index)?.0))
            .collect::<Result<Vec<_>>>()?;
        let (length, sensing) = match (scenario.sensing(), &first.matrix) {
            (Some(Sensing::Matrix(matrix)), None) => (axis(&matrix, 0), Sensing::Matrix(matrix)),
            (Some(Sensing::Operator(operator)), None) => (operator.shape()[0], Sensing::Operator(operator)),
            (None, Some(own)) => {
                let matrices = samples.iter().map(|sample| sample.matrix.as_ref());
                (axis(own, 0), stack("S", [axis(own, 0), devices], matrices)?.into())
            }
            _ => {
                return Err(Error::input(
                    "either the scenario or each sample must have a matrix S, and not both",
                ));
            }
        };
        let truth = stack("X", [devices, columns], samples.iter().map(|sample| Some(&sample.signal)))?;
        let described = |measurements: Array, units: Option<&ModelUnits>| {
            let data = Dataset::new(sensing.clone(), measurements)?.with_truth(truth.clone())?;
            let data = first
                .noise_var
                .into_iter()
                .try_fold(data, |data, given| data.with_noise_var(Array::scalar(given)))?;
            DataScenario::new(&data, DataScenario::TEST_ONLY, units)
        };
        let measurements = match first.measurements {
            Some(_) => {
                stack("Y", [length, columns], samples.iter().map(|sample| sample.measurements.as_ref()))?
            }
            None => {
                // S X alone sets the scale. With Y at zero, the first description keeps the user's.
                let blank = described(
                    Array::new([count, length, columns], vec![0f32; count * length * columns])?,
                    None,
                )?;
                let batch = blank.batch(Split::Test, &(0..count).collect::<Vec<_>>(), &Device::flex())?;
                Array::from_signal(
                    batch.problem.operator().apply(batch.truth.signal.to_tensor(&Device::flex())),
                )?
            }
        };
        let data = described(measurements, units)?;
        Ok(Self {
            metrics: scenario.metrics(),
            system: data.system().clone(),
            digest: data.digest(),
            scenario,
            seed,
        })
    }
}

impl SampleSource for Custom {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let System { units, dimensions: sizes, knows_noise, .. } = &*self.system;
        let drawn = indices.iter().map(|&index| draw(&*self.scenario, self.seed, split, index));
        let (samples, mut streams): (Vec<Sample>, Vec<Random>) = drawn.collect::<Result<_>>()?;
        let (all, shape): (Vec<usize>, _) = ((0..samples.len()).collect(), |rows| [rows, sizes.columns]);
        let gathered = |name, shape, pick: fn(&Sample) -> Option<&Array>| {
            let array = stack(name, shape, samples.iter().map(pick))?;
            ensure!(
                sizes.parts == 2 || !array.is_complex(),
                "a sample's {name} is complex, and the first ones were real"
            );
            Ok(array)
        };
        let truth = gathered("X", shape(sizes.devices), |sample| Some(&sample.signal))?;
        let signal = Signals::from_array(&truth, &all, sizes.parts, |_, row| units.row_gain(row).recip());
        let operator = match self.system.shared_operator() {
            Some(shared) => shared,
            None => {
                let own =
                    gathered("S", [sizes.pilot_length, sizes.devices], |sample| sample.matrix.as_ref())?;
                let matrix =
                    |&t: &usize| Matrix::from_array(&own, t, |column| units.column_norm(column).recip());
                Operator::varying(all.iter().map(matrix).collect(), 1)
            }
        };
        let variance =
            |sample: &Sample| sample.noise_var.filter(|given| (0.0..f64::INFINITY).contains(given));
        let variances: Option<Vec<f64>> =
            samples.iter().map(|s| Some(variance(s)? / units.scale.powi(2))).collect();
        ensure!(
            variances.is_some() || !knows_noise,
            "every sample's noise variance must be a finite number, 0 or more"
        );
        let measurements = match &variances {
            Some(variances) if samples.iter().all(|sample| sample.measurements.is_none()) => {
                let mut y = Signals::from_tensor(operator.apply(signal.to_tensor(device)));
                for (t, (random, &variance)) in streams.iter_mut().zip(variances).enumerate() {
                    random::add_noise(random, y.sample_mut(t), variance, sizes.parts);
                }
                y
            }
            _ => {
                let own = gathered("Y", shape(sizes.pilot_length), |sample| sample.measurements.as_ref())?;
                Signals::from_array(&own, &all, sizes.parts, |_, _| units.scale.recip())
            }
        };
        let noise_var =
            variances.filter(|_| *knows_noise).map(|all| all.into_iter().map(|v| v as f32).collect());
        let problem = Problem::new(&self.system, operator, measurements, noise_var, device);
        Ok(Batch { problem, truth: Truth::new(signal) })
    }

    fn available(&self, split: Split) -> Option<usize> {
        self.scenario.available(split)
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        self.metrics
            .iter()
            .map(|own| &**own)
            .chain([metric::NMSE, metric::MISSED, metric::FALSE_ALARM])
            .collect()
    }

    fn digest(&self) -> Option<String> {
        self.digest.clone()
    }
}
