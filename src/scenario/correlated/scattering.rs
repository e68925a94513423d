//! The local scattering model for a uniform linear array: (1) of Djelouat, Leinonen and Juntti.

use std::f64::consts::TAU;

use num_complex::Complex64;

use crate::scenario::random::{self, Random};
use crate::tensor::linalg::Mat;

/// The plane waves by which one device reaches the array.
pub(super) struct Paths {
    /// Each path's phase step from one antenna to the next, exp(−j 2π Δ cos ψ).
    steps: Vec<Complex64>,
    /// The mean received power at one antenna.
    pub power: f64,
    antennas: usize,
}

impl Paths {
    /// `angles` are in radians from the array's axis, and `spacing` Δ is in wavelengths.
    pub fn new(angles: impl Iterator<Item = f64>, spacing: f64, antennas: usize, power: f64) -> Self {
        let step = |angle: f64| Complex64::cis(-TAU * spacing * angle.cos());
        Self { steps: angles.map(step).collect(), power, antennas }
    }

    /// The sum of the steering vectors under the given weights.
    fn superpose(&self, mut waves: Vec<Complex64>) -> Vec<Complex64> {
        let antenna = |_| {
            let sum = waves.iter().sum();
            waves.iter_mut().zip(&self.steps).for_each(|(w, s)| *w *= s);
            sum
        };
        (0..self.antennas).map(antenna).collect()
    }

    /// A channel with fresh Gaussian path gains.
    pub fn draw(&self, random: &mut Random) -> Vec<Complex64> {
        let amplitude = (self.power / self.steps.len() as f64).sqrt();
        let gain = |_| random::gaussian(random, 2) * amplitude;
        self.superpose((0..self.steps.len()).map(gain).collect())
    }

    /// E[h hᴴ], which is Toeplitz.
    pub fn covariance(&self) -> Mat {
        let count = self.steps.len();
        let lags = self.superpose(vec![(self.power / count as f64).into(); count]);
        Mat::from_fn(
            self.antennas,
            self.antennas,
            |i, j| {
                if i >= j { lags[i - j] } else { lags[j - i].conj() }
            },
        )
    }

    /// The mean of h hᴴ over `samples` draws.
    pub fn sample_covariance(&self, samples: usize, random: &mut Random) -> Mat {
        let mut sum = Mat::zeros(self.antennas, self.antennas);
        for _ in 0..samples {
            let channel = self.draw(random);
            for (j, right) in channel.iter().enumerate() {
                let right = right.conj() / samples as f64;
                let column = sum.col_as_slice_mut(j).iter_mut();
                column.zip(&channel).for_each(|(entry, left)| *entry += left * right);
            }
        }
        sum
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_path_gives_its_steering_vector() {
        // At 60° and half a wavelength, the phase falls by a quarter turn at each antenna.
        let covariance = Paths::new([TAU / 6.0].into_iter(), 0.5, 3, 2.0).covariance();
        assert!((covariance[(1, 0)] - Complex64::new(0.0, -2.0)).norm() < 1e-12);
        assert!((covariance[(0, 2)] + 2.0).norm() < 1e-12);
    }

    #[test]
    fn drawn_channels_have_the_stated_covariance() {
        let paths = Paths::new([0.3, 0.5, 0.9, 1.4].into_iter(), 0.5, 5, 1.5);
        let sampled = paths.sample_covariance(20_000, &mut random::stream(1, "test", 0));
        let exact = paths.covariance();
        for at in (0..25).map(|at| (at / 5, at % 5)) {
            assert!((sampled[at] - exact[at]).norm() < 0.04, "{at:?}");
        }
    }
}
