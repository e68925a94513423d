//! Greedy selection of rows, which both SOMP and the noise estimate rest on.

use num_complex::{Complex32, Complex64};

use super::blocks::Block;
use crate::tensor::Matrix;
use crate::tensor::linalg::Mat;

/// How the next row is chosen.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Choice {
    /// The pilot that correlates most with the residual.
    Correlation,
    /// The pilot that lowers the residual most.
    Decrease,
}

/// The state of one block under Gram-Schmidt on the chosen pilots.
struct Projection<'a> {
    matrix: &'a Matrix,
    basis: Vec<Vec<Complex64>>,
    /// `[L, columns]`.
    residual: Mat,
    /// Sᴴ times the residual, `[N, columns]`.
    correlations: Mat,
    /// Each pilot's energy, and how much of it lies outside the span of the chosen ones.
    energies: Vec<(f64, f64)>,
}

/// aᴴ b.
#[inline]
pub(crate) fn dot(a: &[Complex64], b: &[Complex64]) -> Complex64 {
    // Two sums of pairs, which the compiler keeps in two vector registers.
    let (mut by_re, mut by_im) = (Complex64::ZERO, Complex64::ZERO);
    for (a, b) in a.iter().zip(b) {
        by_re += b * a.re;
        by_im += b * a.im;
    }
    Complex64::new(by_re.re + by_im.im, by_re.im - by_im.re)
}

/// The same for a pilot, in separate sums so that no addition waits for the last.
fn overlap(pilot: &[Complex32], b: &[Complex64]) -> Complex64 {
    let ((pilot, pilot_rest), (b, b_rest)) = (pilot.as_chunks::<4>(), b.as_chunks::<4>());
    let (mut by_re, mut by_im) = ([Complex64::ZERO; 4], [Complex64::ZERO; 4]);
    for (a, b) in pilot.iter().zip(b) {
        for at in 0..4 {
            by_re[at] += b[at] * f64::from(a[at].re);
            by_im[at] += b[at] * f64::from(a[at].im);
        }
    }
    for (at, (a, b)) in pilot_rest.iter().zip(b_rest).enumerate() {
        by_re[at] += b * f64::from(a.re);
        by_im[at] += b * f64::from(a.im);
    }
    by_re.iter().sum::<Complex64>() - by_im.iter().sum::<Complex64>() * Complex64::I
}

/// a ← a − weight · b.
#[inline]
pub(crate) fn subtract(a: &mut [Complex64], weight: Complex64, b: &[Complex64]) {
    let turned = weight * Complex64::I;
    for (a, b) in a.iter_mut().zip(b) {
        *a -= weight * b.re + turned * b.im;
    }
}

impl<'a> Projection<'a> {
    fn new(block: &Block<'a>) -> Self {
        let matrix = block.matrix;
        let energy = |n| f64::from(matrix.column(n).iter().map(|v| v.norm_sqr()).sum::<f32>());
        Self {
            matrix,
            basis: Vec::new(),
            residual: block.measured.clone(),
            correlations: Mat::from_fn(matrix.columns(), block.measured.ncols(), |n, column| {
                overlap(matrix.column(n), block.measured.col_as_slice(column))
            }),
            energies: (0..matrix.columns()).map(energy).map(|e| (e, e)).collect(),
        }
    }

    fn add_scores(&self, choice: Choice, scores: &mut [f64]) {
        for column in 0..self.correlations.ncols() {
            let pilots = self.correlations.col_as_slice(column).iter();
            for ((score, value), &(all, left)) in scores.iter_mut().zip(pilots).zip(&self.energies) {
                if left > 1e-6 * all {
                    *score += value.norm_sqr() / if choice == Choice::Decrease { left } else { all };
                }
            }
        }
    }

    fn include(&mut self, row: usize) {
        let matrix = self.matrix;
        let mut direction: Vec<_> = (0..matrix.rows()).map(|i| matrix.get(i, row)).collect();
        for known in &self.basis {
            let overlap = dot(known, &direction);
            subtract(&mut direction, overlap, known);
        }
        let energy = dot(&direction, &direction).re;
        if energy <= 1e-9 * self.energies[row].0 {
            return;
        }
        direction.iter_mut().for_each(|v| *v /= energy.sqrt());
        let overlaps: Vec<Complex64> =
            (0..matrix.columns()).map(|n| overlap(matrix.column(n), &direction)).collect();
        for column in 0..self.residual.ncols() {
            let weight = dot(&direction, self.residual.col_as_slice(column));
            subtract(self.residual.col_as_slice_mut(column), weight, &direction);
            subtract(self.correlations.col_as_slice_mut(column), weight, &overlaps);
        }
        for ((_, left), overlap) in self.energies.iter_mut().zip(overlaps) {
            *left -= overlap.norm_sqr();
        }
        self.basis.push(direction);
    }
}

/// A support that grows by one row at a time, with the least-squares residual that it leaves.
pub(crate) struct Pursuit<'a> {
    blocks: Vec<Projection<'a>>,
    pub support: Vec<usize>,
}

impl<'a> Pursuit<'a> {
    pub fn new(blocks: &[Block<'a>]) -> Self {
        Self { blocks: blocks.iter().map(Projection::new).collect(), support: Vec::new() }
    }

    pub fn residual_energy(&self) -> f64 {
        let energy = |block: &Projection| {
            let columns = (0..block.residual.ncols()).map(|j| block.residual.col_as_slice(j));
            columns.map(|column| dot(column, column).re).sum::<f64>()
        };
        self.blocks.iter().map(energy).sum()
    }

    /// Adds a row, unless none can lower the residual.
    pub fn grow(&mut self, choice: Choice) -> bool {
        let mut scores = vec![0.0; self.blocks[0].energies.len()];
        for block in &self.blocks {
            block.add_scores(choice, &mut scores);
        }
        let open = (0..scores.len()).filter(|n| scores[*n] > 0.0 && !self.support.contains(n));
        let Some(best) = open.max_by(|&a, &b| scores[a].total_cmp(&scores[b])) else {
            return false;
        };
        self.blocks.iter_mut().for_each(|block| block.include(best));
        self.support.push(best);
        true
    }
}
