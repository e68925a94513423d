//! Grant-free access: a few of N devices send their pilots to an M-antenna base station.
//!
//! Y = S X + Z, where row n of X is device n's channel if it is active and zero otherwise. The SNR
//! is E‖S X‖² / E‖Z‖² (Zou, Zhou, Chen and Eldar, Section IV).

use std::sync::Arc;

use burn::tensor::Device;
use num_complex::Complex64;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::channels::{self, Measured};
use super::dictionaries::Shape;
use super::file::array_digest;
use super::pilots::{self, Pilots};
use super::random::{self, Random};
use super::{Scenario, ScenarioSettings, Span, Split};
use crate::error::ensure;
use crate::io::{self, Array};
use crate::problem::{Batch, Dimensions, Operator, Problem, System, Truth};
use crate::tensor::{Matrix, Signals};
use crate::{Result, settings};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Field {
    Complex,
    Real,
}

/// What the SNR refers to.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Noise {
    /// The expected signal power.
    Average,
    /// Each sample's own signal power.
    PerSample,
}

/// What the entries of an active row are. Each has unit mean power.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Channels {
    Gaussian,
    /// Real, and uniform between a half and one and a half times their mean.
    Positive,
    /// ±1.
    Signs,
}

impl Channels {
    fn draw(self, random: &mut Random, parts: usize) -> Complex64 {
        match self {
            Self::Gaussian => random::gaussian(random, parts),
            Self::Positive => ((0.5 + random.random::<f64>()) * (12.0f64 / 13.0).sqrt()).into(),
            Self::Signs => if random.random() { 1.0 } else { -1.0 }.into(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Settings {
    devices: usize,
    pilot_length: usize,
    antennas: usize,
    field: Field,
    pilots: Pilots,
    /// Replaces `pilots`, `devices` and `pilot_length`.
    pilot_file: Option<String>,
    condition_number: Option<f64>,
    activity: Span,
    /// A fixed number of active devices, which replaces `activity`.
    active: Option<usize>,
    snr_db: Span,
    noise: Noise,
    /// Large-scale fading: received powers are uniform in dB over this range, with mean 1.
    power_spread_db: f64,
    channel_file: Option<String>,
    /// The shares of the channel file for training, validation and testing.
    channel_split: [f64; 3],
    /// Signals that replace the generated X of the test split.
    test_signals: Option<String>,
    // Left out when unset, so that stored settings which lack them still match.
    #[serde(skip_serializing_if = "Option::is_none")]
    channels: Option<Channels>,
    /// The least distance between the indices of two active rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    separation: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    field_of_view_deg: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    oversampling: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    subcarriers: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    kernel: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    ones_per_column: Option<usize>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            devices: 250,
            pilot_length: 125,
            antennas: 6,
            field: Field::Complex,
            pilots: Pilots::ZadoffChu,
            pilot_file: None,
            condition_number: None,
            activity: Span::at(0.1),
            active: None,
            snr_db: Span::at(40.0),
            noise: Noise::Average,
            power_spread_db: 0.0,
            channel_file: None,
            channel_split: [0.4, 0.1, 0.5],
            test_signals: None,
            channels: None,
            separation: None,
            field_of_view_deg: None,
            oversampling: None,
            subcarriers: None,
            kernel: None,
            ones_per_column: None,
        }
    }
}

impl Settings {
    /// The keys that shape the pilots. One that belongs to other pilots is refused.
    fn shape(&self) -> Result<Shape<'_>> {
        let Self { field_of_view_deg, oversampling, subcarriers, ones_per_column, .. } = *self;
        let owners = [
            ("field_of_view_deg", field_of_view_deg.is_some(), Pilots::Steering),
            ("oversampling", oversampling.is_some(), Pilots::Fourier),
            ("subcarriers", subcarriers.is_some(), Pilots::Fourier),
            ("kernel", self.kernel.is_some(), Pilots::Convolution),
            ("ones_per_column", ones_per_column.is_some(), Pilots::Sparse),
        ];
        for (key, given, owner) in owners {
            ensure!(
                !given || (owner == self.pilots && self.pilot_file.is_none()),
                "scenario.{key} belongs to pilots = {}; set that, or drop the key",
                settings::tree(&owner)
            );
        }
        Ok(Shape {
            field_of_view_deg,
            oversampling,
            subcarriers,
            kernel: self.kernel.as_deref(),
            ones_per_column,
        })
    }

    fn matrix(&self, parts: usize, seed: u64) -> Result<Matrix> {
        let shape = self.shape()?;
        let matrix = if let Some(spec) = &self.pilot_file {
            let matrix = pilots::read(spec)?;
            ensure!(
                parts == 2 || !matrix.is_complex(),
                "{spec}: the matrix is complex; set field = \"complex\""
            );
            matrix
        } else {
            let (length, devices) = (self.pilot_length, self.devices);
            ensure!(
                length > 0 && devices > 0,
                "scenario.devices and scenario.pilot_length must be at least 1"
            );
            // The pilots, their weight matrix, and the double-precision copies behind the latter.
            let bytes = length as f64 * (96.0 * devices as f64 + 64.0 * length as f64);
            io::check_memory(bytes, &format!("a scenario with pilot_length {length} and {devices} devices"))?;
            self.pilots.shaped(shape, length, devices, parts, &mut random::stream(seed, "pilots", 0))?
        };
        match self.condition_number {
            Some(ratio) => pilots::with_condition_number(matrix, ratio),
            None => Ok(matrix),
        }
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn Scenario>> {
        ensure!(self.antennas > 0, "scenario.antennas must be at least 1");
        ensure!(
            self.activity.low > 0.0 && self.activity.high <= 1.0,
            "scenario.activity is a probability: above 0 and at most 1 (`active` sets a count)"
        );
        ensure!(self.snr_db.low >= -100.0, "scenario.snr_db must be at least -100");
        ensure!(
            (0.0..=100.0).contains(&self.power_spread_db),
            "scenario.power_spread_db must lie between 0 and 100"
        );
        ensure!(
            self.condition_number.is_none_or(|ratio| (1.0..=1e5).contains(&ratio)),
            "scenario.condition_number must lie between 1 and 1e5"
        );
        let parts = if self.field == Field::Complex { 2 } else { 1 };
        let matrix = self.matrix(parts, seed)?;
        let (pilot_length, devices) = (matrix.rows(), matrix.columns());
        let dimensions = Dimensions { pilot_length, devices, columns: self.antennas, parts };
        let bytes = 512.0 * (devices + pilot_length) as f64 * self.antennas as f64;
        io::check_memory(bytes, &format!("a scenario with {dimensions}"))?;
        ensure!(
            self.active.is_none_or(|count| (1..=devices).contains(&count)),
            "scenario.active must lie between 1 and the number of devices, {devices}"
        );
        let separation = self.separation.unwrap_or(1);
        ensure!(
            separation >= 1 && self.active.is_none_or(|count| count <= devices.div_ceil(separation)),
            "scenario.separation must be at least 1, and leave room for the active devices among {devices}"
        );
        ensure!(
            self.channels.is_none() || self.channel_file.is_none(),
            "scenario.channels and scenario.channel_file both say what the channels are; keep one"
        );
        let read_channels = |spec: &String| Measured::read(spec, dimensions, self.channel_split);
        let read_signals = |spec: &String| channels::read_signals(spec, dimensions);
        let matrix = Arc::new(matrix);
        Ok(Arc::new(Access {
            channels: self.channel_file.as_ref().map(read_channels).transpose()?,
            test_signals: self.test_signals.as_ref().map(read_signals).transpose()?,
            system: Arc::new(System { matrix: Some(matrix.clone()), ..System::new(dimensions) }),
            planes: planes(&matrix),
            settings: self.clone(),
            matrix,
            seed,
        }))
    }
}

/// Each column's real parts and then its imaginary parts, so that sums over them vectorise.
fn planes(matrix: &Matrix) -> Vec<f32> {
    let column = |j| matrix.column(j).iter().map(|v| v.re).chain(matrix.column(j).iter().map(|v| v.im));
    (0..matrix.columns()).flat_map(column).collect()
}

struct Access {
    settings: Settings,
    seed: u64,
    system: Arc<System>,
    matrix: Arc<Matrix>,
    planes: Vec<f32>,
    channels: Option<Measured>,
    test_signals: Option<Array>,
}

impl Access {
    /// One device's large-scale fading.
    fn draw_power(&self, random: &mut Random) -> f64 {
        let width = self.settings.power_spread_db * std::f64::consts::LN_10 / 10.0;
        let position: f64 = random.random();
        if width == 0.0 { 1.0 } else { (position * width).exp() * width / width.exp_m1() }
    }

    /// Fills sample `t` of the truth, and returns the rows that are active.
    fn draw_signal(
        &self,
        split: Split,
        activity: f64,
        t: usize,
        truth: &mut Truth,
        random: &mut Random,
    ) -> Result<Vec<usize>> {
        let Dimensions { devices, columns, parts, .. } = self.system.dimensions;
        let mut rows: Vec<usize> = match self.settings.active {
            Some(count) => random::subset(random, devices, count),
            None => (0..devices).filter(|_| random.random::<f64>() < activity).collect(),
        };
        if let Some(separation) = self.settings.separation.filter(|&distance| distance > 1) {
            rows = random::separated(random, devices, rows.len(), separation);
        }
        let channels = self.settings.channels.unwrap_or(Channels::Gaussian);
        for &row in &rows {
            let power = self.draw_power(random);
            if let Some(variances) = &mut truth.variances {
                variances[t * devices + row] = power as f32;
            }
            let mut measured = self.channels.as_ref().map(|file| file.draw(split, random)).transpose()?;
            for column in 0..columns {
                let entry = measured.as_mut().and_then(Iterator::next);
                let entry = entry.unwrap_or_else(|| channels.draw(random, parts));
                truth.signal.set(t, row, column, entry * power.sqrt());
            }
        }
        Ok(rows)
    }

    /// Adds S X to one sample of Y, visiting the active rows alone.
    fn transmit(&self, signal: &Signals, t: usize, rows: &[usize], received: &mut [f32]) {
        let Dimensions { pilot_length, parts, .. } = self.system.dimensions;
        for &row in rows {
            let (re, im) = self.planes[2 * row * pilot_length..][..2 * pilot_length].split_at(pilot_length);
            for (column, line) in received.chunks_exact_mut(parts * pilot_length).enumerate() {
                let x = signal.get(t, row, column);
                let weights = [(x.re as f32, -x.im as f32), (x.im as f32, x.re as f32)];
                for (part, (a, b)) in line.chunks_exact_mut(pilot_length).zip(weights) {
                    part.iter_mut().zip(re).zip(im).for_each(|((y, re), im)| *y += a * re + b * im);
                }
            }
        }
    }
}

impl Scenario for Access {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let dimensions = self.system.dimensions;
        let Dimensions { pilot_length, devices, columns, parts } = dimensions;
        let given = self.test_signals.as_ref().filter(|_| split == Split::Test);
        let mut truth = Truth::new(match given {
            Some(array) => Signals::from_array(array, indices, parts, |_, _| 1.0),
            None => Signals::zeros(dimensions.signal(indices.len())),
        });
        truth.variances = given.is_none().then(|| vec![1.0; indices.len() * devices]);
        let mut measurements = Signals::zeros(dimensions.measurements(indices.len()));
        let mut noise_var = Vec::with_capacity(indices.len());
        for (t, &index) in indices.iter().enumerate() {
            let random = &mut random::sample_stream(self.seed, split, index);
            let activity = self.settings.activity.draw(random);
            let snr = 10f64.powf(self.settings.snr_db.draw(random) / 10.0);
            let rows = match given {
                Some(_) => {
                    truth.active(t).iter().enumerate().filter_map(|(row, &on)| on.then_some(row)).collect()
                }
                None => self.draw_signal(split, activity, t, &mut truth, random)?,
            };
            self.transmit(&truth.signal, t, &rows, measurements.sample_mut(t));
            let energy_per_column = match self.settings.noise {
                Noise::Average => {
                    self.settings.active.map_or(activity * devices as f64, |count| count as f64)
                }
                Noise::PerSample => measurements.energy(t) / columns as f64,
            };
            let variance = energy_per_column / pilot_length as f64 / snr;
            random::add_noise(random, measurements.sample_mut(t), variance, parts);
            noise_var.push(variance as f32);
        }
        let problem =
            Problem::new(&self.system, Operator::shared(&self.matrix), measurements, Some(noise_var), device);
        Ok(Batch { problem, truth })
    }

    fn available(&self, split: Split) -> Option<usize> {
        self.test_signals.as_ref().filter(|_| split == Split::Test).map(|array| array.shape()[0])
    }

    fn digest(&self) -> Option<String> {
        let pilots =
            self.settings.pilot_file.as_ref().map(|_| settings::digest([bytemuck::cast_slice(&self.planes)]));
        let arrays = self.channels.iter().map(|file| &file.array).chain(&self.test_signals);
        let digests: Vec<String> = pilots.into_iter().chain(arrays.map(array_digest)).collect();
        (!digests.is_empty()).then(|| digests.join("-"))
    }
}
