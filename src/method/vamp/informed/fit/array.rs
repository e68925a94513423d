//! The symmetries of a uniform linear or planar array, which make few channels go further.

use std::f64::consts::TAU;

use num_complex::Complex64;
use rand::RngExt;

use crate::scenario::random::Random;
use crate::tensor::dense;
use crate::tensor::linalg::Mat;

/// Copies are made up to this many rows, and of each row at most this many.
const ENOUGH_ROWS: usize = 40_000;
const MOST_COPIES: usize = 16;

/// The rows and columns of an array. The columns count fastest.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Shape(pub [usize; 2]);

impl std::fmt::Display for Shape {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.0 {
            [1, length] | [length, 1] => write!(f, "a linear array of {length}"),
            [rows, columns] => write!(f, "a planar array of {rows}×{columns}"),
        }
    }
}

impl Shape {
    /// The shape in whose beams the channels are most concentrated.
    pub fn likeliest(channels: &Mat) -> Self {
        let (size, some) = (channels.nrows(), channels.subcols(0, channels.ncols().min(2048)));
        let spread = |shape: Self| {
            let beams = dense::product(shape.fourier().as_ref(), some);
            let entries = beams.col_iter().flat_map(|beam| beam.iter());
            (entries.map(|entry| (entry.norm_sqr() + 0.01).ln()).sum::<f64>(), shape)
        };
        let shapes = (1..size).filter(|rows| size % rows == 0).map(|rows| Self([rows, size / rows]));
        shapes.map(spread).min_by(|a, b| a.0.total_cmp(&b.0)).map_or(Self([1, size]), |(_, shape)| shape)
    }

    /// The phase of an element in a wave that turns so many times along each axis.
    fn phase(self, element: usize, turns: [f64; 2]) -> Complex64 {
        let [rows, columns] = self.0;
        let position =
            [(element / columns) as f64 / rows as f64, (element % columns) as f64 / columns as f64];
        Complex64::cis(TAU * (turns[0] * position[0] + turns[1] * position[1]))
    }

    /// The unitary Fourier transform along both axes.
    pub fn fourier(self) -> Mat {
        let (size, columns) = (self.0[0] * self.0[1], self.0[1]);
        Mat::from_fn(size, size, |beam, element| {
            self.phase(element, [(beam / columns) as f64, (beam % columns) as f64]).conj()
                / (size as f64).sqrt()
        })
    }

    /// Copies of the channels, each steered by up to one beam. Half are also reversed and conjugated, which
    /// keeps the directions of their rays and changes the gains.
    pub fn augmented(self, channels: &Mat, random: &mut Random) -> Mat {
        let (size, count) = (channels.nrows(), channels.ncols());
        let mut copies = Mat::zeros(size, count * (ENOUGH_ROWS / count).clamp(1, MOST_COPIES));
        for copy in 0..copies.ncols() {
            let (channel, reverse) = (channels.col_as_slice(copy % count), random.random::<bool>());
            let turns = [(); 2].map(|()| random.random_range(-1.0..1.0));
            for (element, entry) in copies.col_as_slice_mut(copy).iter_mut().enumerate() {
                let own = if reverse { channel[size - 1 - element].conj() } else { channel[element] };
                *entry = own * self.phase(element, turns);
            }
        }
        copies
    }
}
