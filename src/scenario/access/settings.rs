//! The keys of the access scenario, and the system that they describe.

use std::sync::Arc;

use num_complex::Complex64;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::Access;
use crate::error::ensure;
use crate::problem::{Dimensions, Implicit, System, Units};
use crate::scenario::dictionaries::Shape;
use crate::scenario::pilots::{self, Pilots};
use crate::scenario::random::{self, Random};
use crate::scenario::{SampleSource, ScenarioSettings, Span};
use crate::tensor::Matrix;
use crate::{Result, io, settings};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Field {
    Complex,
    Real,
}

/// What the SNR refers to.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Noise {
    /// The expected signal power.
    Average,
    /// Each sample's own signal power.
    PerSample,
}

/// What the entries of an active row are. Each has unit mean power.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Channels {
    Gaussian,
    /// Real, and uniform between a half and one and a half times their mean.
    Positive,
    /// ±1.
    Signs,
    /// Rays from a few directions, at an array.
    Clustered,
}

impl Channels {
    pub fn draw(self, random: &mut Random, parts: usize) -> Complex64 {
        match self {
            Self::Gaussian | Self::Clustered => random::gaussian(random, parts),
            Self::Positive => ((0.5 + random.random::<f64>()) * (12.0f64 / 13.0).sqrt()).into(),
            Self::Signs => if random.random() { 1.0 } else { -1.0 }.into(),
        }
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(in crate::scenario) struct Settings {
    pub(super) devices: usize,
    pub(super) pilot_length: usize,
    pub(super) antennas: usize,
    pub(super) field: Field,
    pub(super) pilots: Pilots,
    /// Replaces `pilots`, `devices` and `pilot_length`.
    pub(super) pilot_file: Option<String>,
    pub(super) condition_number: Option<f64>,
    pub(super) activity: Span,
    /// A fixed number of active devices, which replaces `activity`.
    pub(super) active: Option<usize>,
    pub(super) snr_db: Span,
    pub(super) noise: Noise,
    /// Large-scale fading: received powers are uniform in dB over this range, with mean 1.
    pub(super) power_spread_db: f64,
    pub(super) channel_file: Option<String>,
    /// The shares of the channel file for training, validation and testing.
    pub(super) channel_split: [f64; 3],
    /// Signals that replace the generated X of the test split.
    pub(super) test_signals: Option<String>,
    // Left out when unset, so that stored settings which lack them still match.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) channels: Option<Channels>,
    /// The shape of the array, the clusters of a device and their width, for clustered channels.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) array: Option<Vec<usize>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) clusters: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) angular_spread_deg: Option<f64>,
    /// The least distance between the indices of two active rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) separation: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) field_of_view_deg: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) oversampling: Option<f64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) subcarriers: Option<usize>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) kernel: Option<Vec<f64>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) ones_per_column: Option<usize>,
    /// Whether S is an operator: by default, if its matrix would not fit in memory.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) matrix_free: Option<bool>,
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
            array: None,
            clusters: None,
            angular_spread_deg: None,
            separation: None,
            field_of_view_deg: None,
            oversampling: None,
            subcarriers: None,
            kernel: None,
            ones_per_column: None,
            matrix_free: None,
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

    /// For the pilots, their weight matrix, and the double-precision copies behind the latter.
    fn check_room(&self) -> Result<()> {
        let (length, devices) = (self.pilot_length, self.devices);
        let bytes = length as f64 * (96.0 * devices as f64 + 64.0 * length as f64);
        io::check_memory(bytes, &format!("a scenario with pilot_length {length} and {devices} devices"))
    }

    /// The system's sizes and its S.
    fn system(&self, parts: usize, seed: u64) -> Result<System> {
        let sized = |pilot_length, devices| {
            System::new(Dimensions { pilot_length, devices, columns: self.antennas, parts })
        };
        let is_structured = matches!(
            self.pilots,
            Pilots::PartialDct | Pilots::Fourier | Pilots::Convolution | Pilots::Sparse
        );
        if !self
            .matrix_free
            .unwrap_or_else(|| is_structured && self.pilot_file.is_none() && self.check_room().is_err())
        {
            let matrix = Arc::new(self.matrix(parts, seed)?);
            return Ok(System { matrix: Some(matrix.clone()), ..sized(matrix.rows(), matrix.columns()) });
        }
        ensure!(
            self.pilot_file.is_none() && self.condition_number.is_none(),
            "scenario.pilot_file and condition_number need a matrix; drop them or matrix_free"
        );
        let (length, devices) = (self.pilot_length, self.devices);
        io::check_memory(
            512.0 * (length as f64 + devices as f64),
            &format!("a scenario with {devices} devices"),
        )?;
        let given =
            self.shape()?.operator(self.pilots, length, devices, &mut random::stream(seed, "pilots", 0))?;
        ensure!(parts == 2 || !given.is_complex(), "Fourier pilots are complex; set field = \"complex\"");
        let operator = Implicit::new(given, false)?;
        let units = Units { scale: 1.0, column_norms: operator.norms.clone() };
        Ok(System { operator: Some(Arc::new(operator)), units, ..sized(length, devices) })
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
            self.check_room()?;
            self.pilots.shaped(shape, length, devices, parts, &mut random::stream(seed, "pilots", 0))?
        };
        match self.condition_number {
            Some(ratio) => pilots::with_condition_number(matrix, ratio),
            None => Ok(matrix),
        }
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>> {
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
        let system = self.system(parts, seed)?;
        let dimensions @ Dimensions { pilot_length, devices, .. } = system.dimensions;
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
        Ok(Arc::new(Access::new(self, system, seed)?))
    }
}
