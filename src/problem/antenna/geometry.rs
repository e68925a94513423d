//! Where the antennas stand, and the grid of directions that they are scanned on.
//!
//! x runs along a linear array, y is its broadside and z points up. Lengths are in wavelengths.

use std::f64::consts::TAU;
use std::sync::{Arc, OnceLock};

use num_complex::Complex64;
use serde::{Deserialize, Serialize};

use crate::Result;
use crate::error::ensure;
use crate::io;
use crate::kernel::fourier::{Fourier, Sampled};
use crate::problem::{Dimensions, System};
use crate::tensor::Matrix;
use crate::tensor::linalg::{self, Mat};

/// `x` or `[x, y]`.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a list of two (whole numbers for a count)")]
pub(crate) enum Pair<T> {
    One(T),
    Two([T; 2]),
}

impl<T: Copy> Pair<T> {
    /// A lone number stands for both.
    pub fn both(self) -> [T; 2] {
        match self {
            Self::One(value) => [value; 2],
            Self::Two(values) => values,
        }
    }
}

impl Pair<usize> {
    fn shape(self) -> [usize; 2] {
        match self {
            Self::One(count) => [count, 1],
            Self::Two(counts) => counts,
        }
    }
}

impl Pair<f64> {
    /// The centres of `count` equal parts of the range.
    pub fn centres(self, count: usize) -> impl Iterator<Item = f64> + Clone {
        let [low, high] = self.both();
        (0..count).map(move |at| low + (high - low) * (at as f64 + 0.5) / count as f64)
    }

    pub fn width(self) -> f64 {
        self.both()[1] - self.both()[0]
    }

    /// Refuses anything but an angle, or an ascending range of angles, within ±`limit` degrees.
    pub fn check_angles(self, key: &str, limit: f64) -> Result<()> {
        let [low, high] = self.both();
        ensure!(
            -limit <= low && low <= high && high <= limit,
            "{key} must be an angle or a range [low, high] within ±{limit} degrees"
        );
        Ok(())
    }
}

/// The `[scenario.array]` table.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Settings {
    /// M for a linear array, or `[Mx, Mz]` for a rectangular one.
    pub antennas: Option<Pair<usize>>,
    pub spacing: Option<Pair<f64>>,
    /// `[x]`, `[x, y]` or `[x, y, z]` for each antenna, in place of `antennas` and `spacing`.
    pub positions: Option<Vec<Vec<f64>>>,
    /// G, or the points along each of two axes.
    pub grid: Option<Pair<usize>>,
    /// What the grid covers, with `positions`.
    pub azimuth_deg: Option<Pair<f64>>,
    pub elevation_deg: Option<Pair<f64>>,
}

/// The unit vector at an azimuth from broadside and an elevation, both in degrees.
pub(crate) fn direction(azimuth: f64, elevation: f64) -> [f64; 3] {
    let (across, ahead) = azimuth.to_radians().sin_cos();
    let (up, level) = elevation.to_radians().sin_cos();
    [across * level, ahead * level, up]
}

#[derive(Debug)]
pub(crate) struct Geometry {
    /// With the defaults filled in.
    pub settings: Settings,
    /// The second axis changes fastest, for antennas and for directions.
    pub grid: [usize; 2],
    positions: Vec<[f64; 3]>,
    directions: Vec<[f64; 3]>,
    /// The antennas on the second axis, and the transform, if the array is a lattice.
    lattice: Option<(usize, Arc<Fourier>)>,
    steering: OnceLock<Matrix>,
}

fn check_size(antennas: f64, grid: [usize; 2]) -> Result<()> {
    let directions = grid[0] as f64 * grid[1] as f64;
    ensure!(antennas >= 1.0 && directions >= 1.0, "array.antennas and array.grid must be at least 1");
    io::check_memory(
        antennas * (24.0 * directions + 64.0 * antennas) + 64.0 * directions,
        &format!("an array of {antennas} antennas on a grid of {directions}"),
    )
}

impl Geometry {
    pub fn new(settings: &Settings) -> Result<Self> {
        match &settings.positions {
            Some(positions) => Self::free(settings, positions),
            None => Self::lattice(settings),
        }
    }

    /// The grid is uniform in direction cosines over one period of the response, which makes A a
    /// piece of a Fourier matrix (Sections IV-D and V-A).
    fn lattice(settings: &Settings) -> Result<Self> {
        ensure!(
            settings.azimuth_deg.or(settings.elevation_deg).is_none(),
            "array.azimuth_deg and array.elevation_deg go with array.positions; \
             the grid of a linear or rectangular array follows from array.spacing"
        );
        let antennas = settings.antennas.unwrap_or(Pair::One(64));
        let spacing = settings.spacing.unwrap_or(Pair::One(0.5));
        let (shape, pitch) = (antennas.shape(), spacing.both());
        let doubled = shape.map(|count| count.saturating_mul(1 + usize::from(count > 1)));
        let grid = settings.grid.map_or(doubled, Pair::shape);
        check_size(shape[0] as f64 * shape[1] as f64, grid)?;
        ensure!(
            pitch.iter().all(|pitch| (1e-3..=1e3).contains(pitch)),
            "array.spacing is in wavelengths, and must lie between 0.001 and 1000"
        );
        ensure!(
            grid[0] >= shape[0] && grid[1] >= shape[1],
            "array.grid is {grid:?}; it needs at least a point for each antenna, {shape:?}"
        );
        let position = |at: usize| {
            let [x, z] = [at / shape[1] + 1, at % shape[1] + 1];
            [x as f64 * pitch[0], 0.0, z as f64 * pitch[1]]
        };
        let cosine = |axis: usize, at: usize| match grid[axis] {
            1 => 0.0,
            points => (at as f64 / points as f64 - 0.5) / pitch[axis],
        };
        let towards = |at: usize| {
            let (x, z) = (cosine(0, at / grid[1]), cosine(1, at % grid[1]));
            [x, (1.0 - x * x - z * z).max(0.0).sqrt(), z]
        };
        Ok(Self {
            settings: Settings {
                antennas: Some(antennas),
                spacing: Some(spacing),
                grid: Some(Pair::Two(grid)),
                ..Settings::default()
            },
            positions: (0..shape[0] * shape[1]).map(position).collect(),
            directions: (0..grid[0] * grid[1]).map(towards).collect(),
            lattice: Some((shape[1], Arc::new(Fourier::new(grid)))),
            steering: OnceLock::new(),
            grid,
        })
    }

    /// Any geometry, on a grid that is uniform in azimuth and elevation (Section V-B).
    fn free(settings: &Settings, positions: &[Vec<f64>]) -> Result<Self> {
        ensure!(
            settings.antennas.is_none() && settings.spacing.is_none(),
            "array.positions replaces array.antennas and array.spacing; give one or the other"
        );
        let sound = |position: &Vec<f64>| {
            (1..=3).contains(&position.len()) && position.iter().all(|x| x.abs() <= 1e6)
        };
        ensure!(
            !positions.is_empty() && positions.iter().all(sound),
            "array.positions needs [x], [x, y] or [x, y, z] for each antenna, in wavelengths"
        );
        let azimuth = settings.azimuth_deg.unwrap_or(Pair::Two([-180.0, 180.0]));
        let elevation = settings.elevation_deg.unwrap_or(Pair::One(0.0));
        azimuth.check_angles("array.azimuth_deg", 360.0)?;
        elevation.check_angles("array.elevation_deg", 90.0)?;
        let mut this = Self {
            settings: settings.clone(),
            positions: (positions.iter())
                .map(|position| [0, 1, 2].map(|axis| position.get(axis).copied().unwrap_or(0.0)))
                .collect(),
            grid: [1; 2],
            directions: Vec::new(),
            lattice: None,
            steering: OnceLock::new(),
        };
        let usual = [azimuth, elevation].map(|range| this.beams(range, 2.0));
        this.grid = settings.grid.map_or(usual, Pair::shape);
        check_size(positions.len() as f64, this.grid)?;
        let elevations = elevation.centres(this.grid[1]);
        this.directions = (azimuth.centres(this.grid[0]))
            .flat_map(|a| elevations.clone().map(move |e| direction(a, e)))
            .collect();
        this.settings.grid = Some(Pair::Two(this.grid));
        this.settings.azimuth_deg = Some(azimuth);
        this.settings.elevation_deg = Some(elevation);
        Ok(this)
    }

    /// How many points cover a range of angles at `density` points per beamwidth.
    pub fn beams(&self, range: Pair<f64>, density: f64) -> usize {
        let extent = |axis: usize| {
            let coordinates = || self.positions.iter().map(|position| position[axis]);
            coordinates().fold(f64::MIN, f64::max) - coordinates().fold(f64::MAX, f64::min)
        };
        let aperture = (0..3).map(extent).fold(0.0, f64::max) + 0.5;
        ((density * aperture * range.width().to_radians()).ceil() as usize).max(1)
    }

    /// M.
    pub fn antennas(&self) -> usize {
        self.positions.len()
    }

    /// G.
    pub fn directions(&self) -> usize {
        self.directions.len()
    }

    /// The azimuth and elevation of each grid point. A point beyond the horizon, which a lattice's
    /// grid can have, gets those of the horizon.
    pub fn angles_deg(&self) -> Vec<[f64; 2]> {
        let angles = |&[x, y, z]: &[f64; 3]| [x.atan2(y), z.atan2(x.hypot(y))].map(f64::to_degrees);
        self.directions.iter().map(angles).collect()
    }

    /// One entry of a(ξ): (2) and (10).
    pub fn response(&self, antenna: usize, direction: [f64; 3]) -> Complex64 {
        let path: f64 = (0..3).map(|axis| self.positions[antenna][axis] * direction[axis]).sum();
        Complex64::cis(TAU * path)
    }

    /// One entry of A.
    pub fn entry(&self, antenna: usize, point: usize) -> Complex64 {
        self.response(antenna, self.directions[point])
    }

    /// A, `[M, G]`.
    pub fn steering(&self) -> &Matrix {
        self.steering.get_or_init(|| {
            Matrix::from_fn(self.antennas(), self.directions(), true, |i, j| self.entry(i, j))
        })
    }

    /// ‖A‖². The rows of a lattice's A are orthogonal.
    pub(super) fn norm_squared(&self) -> Result<f64> {
        match self.lattice {
            Some(_) => Ok(self.directions() as f64),
            None => self.steering().norm_squared(),
        }
    }

    /// A†, `[G, M]`, without the directions that single precision cannot invert.
    pub fn inverse(&self) -> Result<Arc<Matrix>> {
        let steering = self.steering();
        steering.derived("inverse", || {
            let (a, ridge) = (steering.to_mat(), 1e-7 * self.norm_squared()?);
            let mut gram: Mat = super::outer(&a);
            (0..a.nrows()).for_each(|i| gram[(i, i)].re += ridge);
            let solved = linalg::solve_positive(gram, &a)?;
            Ok(Matrix::from_mat(&linalg::adjoint(&solved), true))
        })
    }

    /// The listed rows of `gain` · A, `outputs` for each column, as an FFT if the array has one.
    ///
    /// The grid starts half a period below broadside and the antennas count from 1, so antenna k
    /// is bin k of the transform times (−1)ᵏ.
    pub(super) fn transform(
        &self,
        antennas: impl Iterator<Item = usize>,
        outputs: usize,
        gain: f32,
    ) -> Option<Arc<Sampled>> {
        let (inner, fourier) = self.lattice.as_ref()?;
        let tap = |antenna: usize| {
            let k = [antenna / inner + 1, antenna % inner + 1];
            let turns: usize = (0..2).filter(|&axis| self.grid[axis] > 1).map(|axis| k[axis]).sum();
            fourier.tap(k, if turns.is_multiple_of(2) { gain } else { -gain })
        };
        let all: Vec<_> = (0..self.antennas()).map(tap).collect();
        Some(Arc::new(Sampled {
            fourier: fourier.clone(),
            taps: antennas.map(|antenna| all[antenna]).collect(),
            outputs,
        }))
    }

    /// The system of a window of `snapshots` sketches with `outputs` entries each.
    pub fn system(&self, outputs: usize, snapshots: usize) -> Result<Arc<System>> {
        ensure!(snapshots > 0, "a window needs at least 1 snapshot");
        // A dozen copies of W, and a sketch for each snapshot.
        let each = 96.0 * self.directions() as f64 + 8.0 * outputs as f64;
        io::check_memory(each * snapshots as f64, &format!("a window of {snapshots} snapshots"))?;
        let dimensions =
            Dimensions { pilot_length: outputs, devices: self.directions(), columns: snapshots, parts: 2 };
        Ok(Arc::new(System { antenna_array: true, ..System::new(dimensions) }))
    }
}
