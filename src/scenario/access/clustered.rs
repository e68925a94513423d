//! Channels that reach a linear or planar array from a few directions, drawn anew in every sample.

use num_complex::Complex64;
use rand::RngExt;
use rand_distr::Exp1;

use super::settings::{Channels, Field, Settings};
use crate::Result;
use crate::error::ensure;
use crate::problem::rays::{Ray, Rays};
use crate::scenario::random::{self, Random};

const RAYS_PER_CLUSTER: usize = 10;
const MOST_CLUSTERS: usize = 100;

/// The centres of clusters are uniform over these ranges of azimuth and of elevation, in degrees.
const SECTOR: [f64; 2] = [120.0, 60.0];

pub(super) struct Clusters {
    array: [usize; 2],
    count: usize,
    /// The standard deviation of a ray's angles about its centre, in degrees.
    spread: f64,
}

impl Clusters {
    /// The model, if the settings ask for it.
    pub fn new(settings: &Settings) -> Result<Option<Self>> {
        let Settings { antennas, clusters, angular_spread_deg, .. } = *settings;
        if settings.channels != Some(Channels::Clustered) {
            ensure!(
                settings.array.is_none() && clusters.is_none() && angular_spread_deg.is_none(),
                "scenario.array, clusters and angular_spread_deg belong to channels = \"clustered\"; \
                 set that, or drop the keys"
            );
            return Ok(None);
        }
        ensure!(settings.field == Field::Complex, "clustered channels are complex; set field = \"complex\"");
        let array = match settings.array.as_deref() {
            None => [1, antennas],
            Some(&[length]) => [1, length],
            Some(&[rows, columns]) => [rows, columns],
            Some(_) => [0, 0],
        };
        ensure!(
            array[0].checked_mul(array[1]) == Some(antennas),
            "scenario.array must be [length] or [rows, columns], with as many elements as \
             scenario.antennas, which is {antennas}; change one of them"
        );
        let (count, spread) = (clusters.unwrap_or(2), angular_spread_deg.unwrap_or(3.0));
        ensure!(
            (1..=MOST_CLUSTERS).contains(&count),
            "scenario.clusters must lie between 1 and {MOST_CLUSTERS}"
        );
        ensure!((0.0..=180.0).contains(&spread), "scenario.angular_spread_deg must lie between 0 and 180");
        Ok(Some(Self { array, count, spread }))
    }

    /// The rays and the channel of a device whose entries have this mean power.
    pub fn draw(&self, power: f64, random: &mut Random) -> (Rays, Vec<Complex64>) {
        let shares: Vec<f64> = (0..self.count).map(|_| random.sample::<f64, _>(Exp1) + 1e-12).collect();
        let unit = power / (shares.iter().sum::<f64>() * RAYS_PER_CLUSTER as f64);
        let mut rays = Vec::with_capacity(self.count * RAYS_PER_CLUSTER);
        for share in shares {
            let centre = SECTOR.map(|width| width * (random.random::<f64>() - 0.5));
            rays.extend((0..RAYS_PER_CLUSTER).map(|_| {
                let [azimuth, elevation] =
                    centre.map(|angle| (angle + self.spread * random::normal(random)).to_radians());
                // A line sees one angle alone.
                let direction = match self.array {
                    [1, _] | [_, 1] => [azimuth.sin(); 2],
                    _ => [elevation.sin(), elevation.cos() * azimuth.sin()],
                };
                Ray { direction, power: share * unit }
            }));
        }
        let rays = Rays { array: self.array, rays };
        let factor = rays.factor();
        let mut channel = vec![Complex64::ZERO; factor.nrows()];
        for ray in 0..factor.ncols() {
            let gain = random::gaussian(random, 2);
            channel.iter_mut().zip(factor.col_as_slice(ray)).for_each(|(sum, entry)| *sum += entry * gain);
        }
        (rays, channel)
    }
}
