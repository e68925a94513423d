//! Plane waves at a linear or planar array, which make up a clustered channel.

use std::f64::consts::PI;

use num_complex::Complex64;

use crate::tensor::linalg::Mat;

/// One plane wave.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Ray {
    /// The direction cosines along the array's two axes.
    pub direction: [f64; 2],
    pub power: f64,
}

/// The rays of one device. Each has an independent Gaussian gain, so its channel is Gaussian too.
#[derive(Debug, Clone)]
pub(crate) struct Rays {
    /// The rows and columns of the array, half a wavelength apart. The columns count fastest.
    pub array: [usize; 2],
    pub rays: Vec<Ray>,
}

/// For each sample, its active rows with their rays.
#[derive(Debug)]
pub(crate) struct Scattering(pub Vec<Vec<(usize, Rays)>>);

impl Rays {
    /// B, `[M, rays]`. The channel is B z with z white, and its covariance is B Bᴴ.
    pub fn factor(&self) -> Mat {
        let mut factor = Mat::zeros(self.array[0] * self.array[1], self.rays.len());
        for (at, ray) in self.rays.iter().enumerate() {
            let [down, along] = ray.direction.map(|cosine| Complex64::cis(PI * cosine));
            let mut first = Complex64::from(ray.power.sqrt());
            for row in factor.col_as_slice_mut(at).chunks_exact_mut(self.array[1]) {
                let phases = std::iter::successors(Some(first), |phase| Some(phase * along));
                row.iter_mut().zip(phases).for_each(|(entry, phase)| *entry = phase);
                first *= down;
            }
        }
        factor
    }
}
