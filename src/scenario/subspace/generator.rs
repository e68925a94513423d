//! The generated stream of snapshots.

use std::f64::consts::TAU;
use std::ops::Range;
use std::sync::Arc;

use burn::tensor::Device;
use num_complex::Complex64;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::metrics::{self, Detail};
use super::scattering::{Cluster, Scattering};
use super::{Stream, file};
use crate::Result;
use crate::error::ensure;
use crate::io::{self, Array};
use crate::problem::antenna::{self, Geometry, Sketch, Sketched, Snapshot, TrueCovariance};
use crate::problem::metric::Metric;
use crate::problem::{Batch, Problem, System, Truth};
use crate::scenario::random::{self, Random};
use crate::scenario::{SampleSource, ScenarioSettings, Span, Split};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Signals};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Wiring {
    /// The paper's "Bin".
    Selection,
    /// The paper's "PS".
    PhaseShift,
}

/// From snapshot `at` of the stream on, the power comes from other clusters.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Change {
    at: usize,
    clusters: Vec<Cluster>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    pub array: antenna::Settings,
    /// T.
    pub snapshots: usize,
    sketch: Wiring,
    /// m; a quarter of the antennas by default.
    rf_chains: Option<usize>,
    /// Whether each snapshot has a sketch of its own.
    time_varying: bool,
    /// A fixed selection, counted from 0, which replaces `rf_chains` and `time_varying`.
    selected: Option<Vec<f64>>,
    phase_bits: u32,
    snr_db: Span,
    clusters: Vec<Cluster>,
    changes: Vec<Change>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            array: antenna::Settings::default(),
            snapshots: 100,
            sketch: Wiring::Selection,
            rf_chains: None,
            time_varying: true,
            selected: None,
            phase_bits: 5,
            snr_db: Span::at(10.0),
            clusters: vec![Cluster::default()],
            changes: Vec::new(),
        }
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>> {
        Ok(Arc::new(Generator::new(self, seed)?))
    }
}

pub(crate) struct Generator {
    settings: Settings,
    seed: u64,
    geometry: Arc<Geometry>,
    system: Arc<System>,
    /// Each with the first snapshot that it holds for.
    epochs: Vec<(usize, Scattering)>,
    /// The sketch of every snapshot, unless it varies.
    fixed: Option<Sketch>,
    /// The weights that a phase shifter can take.
    phases: Vec<Complex64>,
}

/// Consecutive snapshots under one scattering, with their ray gains and channels as columns.
struct Drawn<'a> {
    scattering: &'a Scattering,
    gains: Mat,
    channels: Mat,
    snapshots: Vec<Snapshot>,
}

/// The trials of a tracking experiment start this far apart in the test stream.
const TRIAL_LENGTH: usize = 1 << (usize::BITS - 20);
/// Snapshots drawn at a time.
const BLOCK: usize = 64;

impl Generator {
    pub fn new(settings: &Settings, seed: u64) -> Result<Self> {
        let geometry = Arc::new(Geometry::new(&settings.array).map_err(|e| e.context("scenario"))?);
        let antennas = geometry.antennas();
        let listed = settings.selected.as_ref().map(|indices| {
            ensure!(settings.sketch == Wiring::Selection, "it needs sketch = \"selection\"");
            Sketch::selection(indices, 0, antennas)
        });
        let listed = listed.transpose().map_err(|e| e.context("scenario.selected"))?;
        let chains = settings.rf_chains.unwrap_or(antennas.div_ceil(4));
        let outputs = listed.as_ref().map_or(chains, Sketch::outputs);
        ensure!(
            (1..=antennas).contains(&outputs),
            "scenario.rf_chains must lie between 1 and the number of antennas, {antennas}"
        );
        ensure!((1..=16).contains(&settings.phase_bits), "scenario.phase_bits must lie between 1 and 16");
        ensure!(settings.snr_db.low >= -100.0, "scenario.snr_db must be at least -100");
        let system = geometry.system(outputs, settings.snapshots);
        let system = system.map_err(|error| error.context("scenario.snapshots"))?;
        if settings.sketch == Wiring::PhaseShift && settings.time_varying {
            let held = (system.wave() * system.chunk()) as f64 * settings.snapshots as f64;
            let bytes = 24.0 * held * (outputs * antennas) as f64;
            io::check_memory(bytes, "a phase-shift sketch for each snapshot")?;
        }
        let mut epochs = vec![(0, Scattering::new(&settings.clusters, &geometry, "scenario.clusters")?)];
        for Change { at, clusters } in &settings.changes {
            ensure!(
                epochs.iter().all(|(earlier, _)| earlier < at),
                "scenario.changes must be in ascending order of `at`, from 1"
            );
            epochs.push((*at, Scattering::new(clusters, &geometry, "scenario.changes.clusters")?));
        }
        let levels = 1u32 << settings.phase_bits;
        let phase = |k| Complex64::cis(TAU * f64::from(k) / f64::from(levels));
        let mut this = Self {
            settings: settings.clone(),
            phases: (0..levels).map(|k| phase(k) / (antennas as f64).sqrt()).collect(),
            fixed: listed,
            seed,
            geometry,
            system,
            epochs,
        };
        if this.fixed.is_none() && !settings.time_varying {
            this.fixed = Some(this.draw_sketch(&mut random::stream(seed, "sketch", 0)));
        }
        Ok(this)
    }

    fn draw_sketch(&self, random: &mut Random) -> Sketch {
        let (outputs, antennas) = (self.system.dimensions.pilot_length, self.geometry.antennas());
        match (&self.fixed, self.settings.sketch) {
            (Some(sketch), _) => sketch.clone(),
            (_, Wiring::Selection) => Sketch::Selection(random::subset(random, antennas, outputs).into()),
            (_, Wiring::PhaseShift) => {
                let phase = |_, _| self.phases[random.random::<u32>() as usize % self.phases.len()];
                let matrix = Matrix::from_fn(outputs, antennas, true, phase);
                // The edge of the Marchenko-Pastur law. The few draws beyond it stay well within
                // the third by which a step may be too long, and no sample depends on its batch.
                let edge = (1.0 + (outputs as f64 / antennas as f64).sqrt()).powi(2);
                Sketch::Weights(Arc::new(matrix), edge.min(outputs as f64))
            }
        }
    }

    fn epoch(&self, snapshot: usize) -> usize {
        self.epochs.partition_point(|(first, _)| *first <= snapshot) - 1
    }

    /// A range of SNRs is drawn from once per window.
    fn noise_var(&self, split: Split, snapshot: usize) -> f64 {
        let window = snapshot / self.settings.snapshots;
        let random = &mut random::stream(self.seed, "snr", 3 * window + split as usize);
        10f64.powf(-self.settings.snr_db.draw(random) / 10.0)
    }

    /// Snapshots of the stream that starts at `origin`. Each has its own random numbers, so the
    /// stream is the same however it is cut into windows.
    fn draw(&self, split: Split, origin: usize, range: Range<usize>) -> Vec<Drawn<'_>> {
        let draw_run = |run: &[usize]| {
            let scattering = &self.epochs[self.epoch(run[0])].1;
            let stream = |at: &usize| random::sample_stream(self.seed, split, origin + at);
            let mut randoms: Vec<Random> = run.iter().map(stream).collect();
            let mut gains = Mat::zeros(scattering.factor().ncols(), run.len());
            for (j, random) in randoms.iter_mut().enumerate() {
                gains.col_as_slice_mut(j).fill_with(|| random::gaussian(random, 2));
            }
            let channels = linalg::product(scattering.factor(), &gains);
            let observe = |(j, random): (usize, &mut Random)| {
                let noise_var = self.noise_var(split, origin + run[j]);
                self.observe(channels.col_as_slice(j), noise_var, random)
            };
            Drawn {
                snapshots: randoms.iter_mut().enumerate().map(observe).collect(),
                scattering,
                gains,
                channels,
            }
        };
        let all: Vec<usize> = range.collect();
        all.chunk_by(|&a, &b| self.epoch(a) == self.epoch(b)).map(draw_run).collect()
    }

    fn observe(&self, channel: &[Complex64], noise_var: f64, random: &mut Random) -> Snapshot {
        let sketch = self.draw_sketch(random);
        let mut noisy = |antenna: usize| channel[antenna] + random::gaussian(random, 2) * noise_var.sqrt();
        let measurements = match sketch.matrix() {
            None => sketch.antennas().iter().copied().map(noisy).collect(),
            Some(matrix) => {
                let received: Vec<Complex64> = (0..channel.len()).map(&mut noisy).collect();
                let output = |i| received.iter().enumerate().map(|(j, y)| matrix.get(i, j) * y).sum();
                (0..matrix.rows()).map(output).collect()
            }
        };
        Snapshot { measurements, sketch, noise_var }
    }

    fn references(&self) -> Result<Vec<(usize, Arc<TrueCovariance>)>> {
        let reference = |(first, scattering): &(usize, Scattering)| Ok((*first, scattering.reference()?));
        self.epochs.iter().map(reference).collect()
    }

    /// The first `length` snapshots of a trial. Trial 0 is the test split, as `generate` writes it.
    pub fn stream(&self, trial: usize, length: usize) -> Result<Stream<'_>> {
        ensure!(length <= TRIAL_LENGTH, "a stream has at most {TRIAL_LENGTH} snapshots");
        let blocks = (0..length).step_by(BLOCK).flat_map(move |first| {
            self.draw(Split::Test, trial * TRIAL_LENGTH, first..length.min(first + BLOCK))
        });
        Ok(Stream {
            geometry: self.geometry.clone(),
            outputs: self.system.dimensions.pilot_length,
            truth: self.references()?,
            snapshots: Box::new(blocks.flat_map(|drawn| drawn.snapshots).map(Ok)),
            length,
        })
    }
}

impl SampleSource for Generator {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let (dimensions, samples) = (self.system.dimensions, indices.len());
        let (window, gain) = (dimensions.columns, (dimensions.pilot_length as f64).sqrt());
        let mut truth = Truth::new(Signals::zeros(dimensions.signal(samples)));
        let mut measurements = Signals::zeros(dimensions.measurements(samples));
        let mut channels = Signals::zeros([samples, window, 2, self.geometry.antennas()]);
        let (mut sketches, mut noise_var, mut references) = (Vec::new(), Vec::new(), Vec::new());
        for (t, &index) in indices.iter().enumerate() {
            let range = index * window..(index + 1) * window;
            noise_var.push(self.noise_var(split, range.start) as f32);
            references.push(self.epochs[self.epoch(range.end - 1)].1.reference()?);
            for drawn in self.draw(split, 0, range) {
                let on_grid = drawn.scattering.on_grid()?;
                let coefficients = linalg::product(&on_grid.map, &drawn.gains);
                for (j, snapshot) in drawn.snapshots.into_iter().enumerate() {
                    let column = sketches.len() % window;
                    for (&point, value) in on_grid.points.iter().zip(coefficients.col_as_slice(j)) {
                        truth.signal.set(t, point, column, value * gain);
                    }
                    for (antenna, &value) in drawn.channels.col_as_slice(j).iter().enumerate() {
                        channels.set(t, antenna, column, value);
                    }
                    for (output, &value) in snapshot.measurements.iter().enumerate() {
                        measurements.set(t, output, column, value);
                    }
                    sketches.push(snapshot.sketch);
                }
            }
        }
        truth.detail = Some(Arc::new(Detail { channels, references }));
        let operator = Sketched::new(&self.geometry, sketches)?.into_operator();
        let problem = Problem::new(&self.system, operator, measurements, Some(noise_var), device);
        Ok(Batch { problem, truth })
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        vec![metrics::GAMMA, metrics::CHANNEL_NMSE]
    }

    fn objective(&self) -> &dyn Metric {
        metrics::POWER_LOSS
    }

    fn extra_arrays(&self, batches: &[Batch]) -> Result<Vec<(&'static str, Array)>> {
        let window = self.settings.snapshots;
        let (mut sketches, mut channels) = (Vec::new(), Vec::new());
        for (batch, (detail, operator)) in batches.iter().filter_map(|b| Some((b, Detail::of(b)?))) {
            sketches.extend((0..batch.problem.samples() * window).map(|at| operator.sketch(at)));
            channels.push(&detail.channels);
        }
        let mut arrays = vec![
            match &self.fixed {
                Some(sketch) => file::sketch_array(&[sketch], None)?,
                None => file::sketch_array(&sketches, Some(window))?,
            },
            ("channels", Signals::to_array(&channels, |_, _| 1.0)?),
        ];
        arrays.extend(file::description(&self.geometry, &self.references()?)?);
        Ok(arrays)
    }
}
