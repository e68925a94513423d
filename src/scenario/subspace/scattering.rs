//! Clusters of scatterers, and the channel statistics that they make.

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::io;
use crate::problem::antenna::{Geometry, Pair, TrueCovariance, direction, outer};
use crate::tensor::linalg::{self, Mat};

/// Power that arrives evenly over a range of angles, or from one angle.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Cluster {
    azimuth_deg: Pair<f64>,
    elevation_deg: Pair<f64>,
    /// Relative to the other clusters.
    power: f64,
}

impl Default for Cluster {
    fn default() -> Self {
        Self { azimuth_deg: Pair::Two([10.0, 30.0]), elevation_deg: Pair::One(0.0), power: 1.0 }
    }
}

impl Cluster {
    /// Rays along each axis: four to a beamwidth, and no fewer than 96 in all.
    fn rays(&self, geometry: &Geometry) -> [usize; 2] {
        let ranges = [self.azimuth_deg, self.elevation_deg];
        let fewest = if ranges.iter().all(|range| range.width() > 0.0) { 10 } else { 96 };
        ranges.map(|range| match range.width() {
            0.0 => 1,
            _ => geometry.beams(range, 4.0).max(fewest),
        })
    }
}

/// h = F z for standard complex Gaussian gains z, with unit power at each antenna. The rays lie
/// off the grid.
pub(super) struct Scattering {
    geometry: Arc<Geometry>,
    /// The direction and amplitude of each ray.
    rays: Vec<([f64; 3], f64)>,
    factor: OnceLock<Mat>,
    on_grid: OnceLock<Result<OnGrid>>,
    reference: OnceLock<Result<Arc<TrueCovariance>>>,
}

/// The coefficients that stand for h on the grid: h ≈ A[:, points] · map · z.
pub(super) struct OnGrid {
    pub points: Vec<usize>,
    pub map: Mat,
}

impl Scattering {
    pub fn new(clusters: &[Cluster], geometry: &Arc<Geometry>, key: &str) -> Result<Self> {
        ensure!(!clusters.is_empty(), "{key} needs at least one cluster");
        let total: f64 = clusters.iter().map(|cluster| cluster.power).sum();
        let mut rays = Vec::new();
        for cluster in clusters {
            (cluster.azimuth_deg).check_angles(&format!("{key}: azimuth_deg"), 360.0)?;
            (cluster.elevation_deg).check_angles(&format!("{key}: elevation_deg"), 90.0)?;
            ensure!(cluster.power > 0.0 && total.is_finite(), "{key}: power must be above 0");
            let [across, up] = cluster.rays(geometry);
            let count = across as f64 * up as f64;
            let size = (geometry.antennas() + geometry.directions()) as f64;
            let bytes = 48.0 * (count + rays.len() as f64) * size;
            io::check_memory(bytes, &format!("{key}: a cluster of {count} rays"))?;
            let amplitude = (cluster.power / total / count).sqrt();
            for azimuth in cluster.azimuth_deg.centres(across) {
                let elevations = cluster.elevation_deg.centres(up);
                rays.extend(elevations.map(|elevation| (direction(azimuth, elevation), amplitude)));
            }
        }
        Ok(Self {
            geometry: geometry.clone(),
            rays,
            factor: OnceLock::new(),
            on_grid: OnceLock::new(),
            reference: OnceLock::new(),
        })
    }

    /// F, `[M, rays]`.
    pub fn factor(&self) -> &Mat {
        self.factor.get_or_init(|| {
            Mat::from_fn(self.geometry.antennas(), self.rays.len(), |i, j| {
                self.geometry.response(i, self.rays[j].0) * self.rays[j].1
            })
        })
    }

    pub fn reference(&self) -> Result<Arc<TrueCovariance>> {
        let build = || TrueCovariance::new(outer(self.factor())).map(Arc::new);
        self.reference.get_or_init(build).clone()
    }

    /// No W gives h exactly, yet training needs one. It is the linear MMSE fit on the grid points
    /// within the main lobe of some ray, each with the power that it sees there as its prior.
    pub fn on_grid(&self) -> Result<&OnGrid> {
        let build = || {
            let size = self.geometry.antennas() as f64;
            let adjoint = linalg::adjoint(&self.geometry.steering().to_mat());
            let overlaps = linalg::product(&adjoint, self.factor());
            let seen = |point: usize| -> f64 {
                let shares = self.rays.iter().enumerate().map(|(ray, (_, amplitude))| {
                    (overlaps[(point, ray)].norm_sqr() / (size * size), amplitude * amplitude)
                });
                shares.filter(|(share, power)| *share > 0.1 * power).map(|pair| pair.0).sum()
            };
            let prior: Vec<f64> = (0..adjoint.nrows()).map(seen).collect();
            let points: Vec<usize> = (0..prior.len()).filter(|&i| prior[i] > 0.0).collect();
            let rows = |of: &Mat| Mat::from_fn(points.len(), of.ncols(), |i, j| of[(points[i], j)]);
            let mut gram = outer(&rows(&adjoint));
            for (i, &point) in points.iter().enumerate() {
                gram[(i, i)].re += 1e-3 / prior[point];
            }
            let map = linalg::solve_positive(gram, &rows(&overlaps))?;
            Ok(OnGrid { points, map })
        };
        self.on_grid.get_or_init(build).as_ref().map_err(Clone::clone)
    }
}
