//! Grant-free access over spatially correlated channels (Djelouat, Leinonen and Juntti, Sections II
//! and VI).
//!
//! Y = S X + Z, where K rows of X are channels from the local scattering model and the rest are
//! zero. The seed fixes the pilots and where each device stands; a sample draws the active devices,
//! their path gains and the noise. The SNR is E‖S X‖² / E‖Z‖².

mod metrics;
mod scattering;

use std::f64::consts::PI;
use std::sync::Arc;

use burn::tensor::Device;
use rand::RngExt;
use serde::{Deserialize, Serialize};

use super::pilots::Pilots;
use super::{Kind, SampleSource, ScenarioSettings, Span, Split, kind, random};
use crate::error::ensure;
use crate::problem::metric::{self, Metric};
use crate::problem::{Batch, Covariances, Dimensions, Operator, Problem, System, Truth};
use crate::tensor::{Matrix, Signals};
use crate::{Result, io};
use scattering::Paths;

pub(super) const KINDS: &[Kind] = &[kind::<Settings>("correlated")];

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Settings {
    devices: usize,
    pilot_length: usize,
    antennas: usize,
    active: usize,
    pilots: Pilots,
    snr_db: Span,
    paths: usize,
    /// The standard deviation of a path's angle about the device's own.
    angular_spread_deg: f64,
    /// In wavelengths.
    antenna_spacing: f64,
    /// Devices stand uniformly on the ring between these two distances.
    min_distance: f64,
    cell_radius: f64,
    path_loss_exponent: f64,
    /// The share of the path loss, in dB, that the devices' transmit power makes up for.
    power_control: f64,
    /// The receiver's covariances are means over this many channels. Without it they are exact.
    covariance_samples: Option<usize>,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            devices: 200,
            pilot_length: 20,
            antennas: 20,
            active: 10,
            pilots: Pilots::Qpsk,
            snr_db: Span::at(16.0),
            paths: 200,
            angular_spread_deg: 10.0,
            antenna_spacing: 0.5,
            min_distance: 5.0,
            cell_radius: 50.0,
            path_loss_exponent: 3.76,
            power_control: 1.0,
            covariance_samples: None,
        }
    }
}

impl Settings {
    fn check(&self) -> Result<()> {
        let counts = [
            ("devices", self.devices),
            ("pilot_length", self.pilot_length),
            ("antennas", self.antennas),
            ("paths", self.paths),
            ("covariance_samples", self.covariance_samples.unwrap_or(1)),
        ];
        for (key, count) in counts {
            ensure!((1..=1_000_000).contains(&count), "scenario.{key} must lie between 1 and 1000000");
        }
        let ranges = [
            ("angular_spread_deg", self.angular_spread_deg, 360.0),
            ("antenna_spacing", self.antenna_spacing, 100.0),
            ("path_loss_exponent", self.path_loss_exponent, 10.0),
            ("power_control", self.power_control, 1.0),
        ];
        for (key, value, most) in ranges {
            ensure!((0.0..=most).contains(&value), "scenario.{key} must lie between 0 and {most}");
        }
        ensure!(
            self.min_distance > 0.0 && (1.0..=1e6).contains(&(self.cell_radius / self.min_distance)),
            "scenario.min_distance must be above 0, and cell_radius between 1 and 1e6 times as large"
        );
        ensure!(
            self.active <= self.devices,
            "scenario.active must be at most the number of devices, {}",
            self.devices
        );
        ensure!(self.snr_db.low >= -100.0, "scenario.snr_db must be at least -100");
        let [devices, length, antennas, paths] =
            [self.devices, self.pilot_length, self.antennas, self.paths].map(|count| count as f64);
        io::check_memory(
            devices * (96.0 * antennas * antennas + 16.0 * paths + 96.0 * length)
                + length * (64.0 * length + 512.0 * antennas),
            &format!("a scenario with {devices} devices and {antennas} antennas"),
        )
    }

    /// Each device's paths, with received powers whose mean is 1.
    fn place_devices(&self, seed: u64) -> Vec<Paths> {
        let place = |device| {
            let random = &mut random::stream(seed, "positions", device);
            let hole = (self.min_distance / self.cell_radius).powi(2);
            let distance = (hole + (1.0 - hole) * random.random::<f64>()).sqrt();
            let power = distance.powf(-self.path_loss_exponent * (1.0 - self.power_control));
            let direction = PI * (random.random::<f64>() - 0.5);
            let spread = self.angular_spread_deg.to_radians();
            let angles = (0..self.paths).map(|_| direction + spread * random::normal(random));
            Paths::new(angles, self.antenna_spacing, self.antennas, power)
        };
        let mut devices: Vec<Paths> = (0..self.devices).map(place).collect();
        let mean = devices.iter().map(|paths| paths.power).sum::<f64>() / self.devices as f64;
        devices.iter_mut().for_each(|paths| paths.power /= mean);
        devices
    }
}

impl ScenarioSettings for Settings {
    fn build(&self, seed: u64) -> Result<Arc<dyn SampleSource>> {
        self.check()?;
        let random = &mut random::stream(seed, "pilots", 0);
        let matrix = Arc::new((self.pilots).draw(self.pilot_length, self.devices, 2, random)?);
        let devices = self.place_devices(seed);
        let exact = Arc::new(Covariances { matrices: devices.iter().map(Paths::covariance).collect() });
        let known = self.covariance_samples.map_or(exact.clone(), |samples| {
            let estimate = |(device, paths): (usize, &Paths)| {
                paths.sample_covariance(samples, &mut random::stream(seed, "sounding", device))
            };
            let matrices = devices.iter().enumerate().map(estimate).collect();
            Arc::new(Covariances { matrices })
        });
        let system = Arc::new(System {
            matrix: Some(matrix.clone()),
            covariances: Some(known),
            ..System::new(Dimensions {
                pilot_length: self.pilot_length,
                devices: self.devices,
                columns: self.antennas,
                parts: 2,
            })
        });
        Ok(Arc::new(Correlated { settings: self.clone(), seed, system, matrix, devices, exact }))
    }
}

struct Correlated {
    settings: Settings,
    seed: u64,
    system: Arc<System>,
    matrix: Arc<Matrix>,
    devices: Vec<Paths>,
    /// The true covariances, which only oracles see.
    exact: Arc<Covariances>,
}

impl SampleSource for Correlated {
    fn system(&self) -> &Arc<System> {
        &self.system
    }

    fn batch(&self, split: Split, indices: &[usize], device: &Device) -> Result<Batch> {
        let (settings, dimensions) = (&self.settings, self.system.dimensions);
        let mut signal = Signals::zeros(dimensions.signal(indices.len()));
        let mut y = Signals::zeros(dimensions.measurements(indices.len()));
        let mut noise_var = Vec::with_capacity(indices.len());
        for (t, &index) in indices.iter().enumerate() {
            let random = &mut random::sample_stream(self.seed, split, index);
            let snr = 10f64.powf(settings.snr_db.draw(random) / 10.0);
            for row in random::subset(random, settings.devices, settings.active) {
                for (antenna, gain) in self.devices[row].draw(random).into_iter().enumerate() {
                    signal.set(t, row, antenna, gain);
                    for symbol in 0..settings.pilot_length {
                        let sum = y.get(t, symbol, antenna) + self.matrix.get(symbol, row) * gain;
                        y.set(t, symbol, antenna, sum);
                    }
                }
            }
            // With no active device, the noise is what one would have.
            let variance = settings.active.max(1) as f64 / settings.pilot_length as f64 / snr;
            random::add_noise(random, y.sample_mut(t), variance, 2);
            noise_var.push(variance as f32);
        }
        let powers = self.devices.iter().map(|paths| paths.power as f32);
        let truth = Truth {
            signal,
            variances: Some(powers.cycle().take(indices.len() * settings.devices).collect()),
            covariances: Some(self.exact.clone()),
            detail: None,
        };
        let operator = Operator::shared(&self.matrix);
        let problem = Problem::new(&self.system, operator, y, Some(noise_var), device);
        Ok(Batch { problem, truth })
    }

    fn metrics(&self) -> Vec<&dyn Metric> {
        vec![metrics::NASE, metrics::SRR, metric::NMSE, metric::MISSED, metric::FALSE_ALARM]
    }
}
