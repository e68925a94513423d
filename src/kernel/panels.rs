//! A matrix packed so that any subset of its columns can be streamed through registers.

use rayon::prelude::*;

use super::product::Factors;
use super::simd::{Aligned, InstructionSet, LINE};
use crate::tensor::Matrix;

/// Rows in a panel: four of the widest vectors.
pub(super) const PANEL: usize = 4 * LINE;

/// Laid out `[panel][column][plane][PANEL]`, with one plane if real and two (real, imaginary) if
/// complex. Rows past the last are zero.
#[derive(Debug)]
pub(super) struct Panels {
    pub rows: usize,
    pub columns: usize,
    pub planes: usize,
    pub values: Aligned,
}

/// The distance between the lines of a `[line][row]` buffer with room for whole panels. The extra
/// cache line keeps the lines from falling into the same cache sets.
pub(super) fn stride(rows: usize) -> usize {
    rows.next_multiple_of(PANEL) + LINE
}

impl Panels {
    fn zeros(rows: usize, columns: usize, planes: usize) -> Self {
        Self {
            rows,
            columns,
            planes,
            values: Aligned::zeros(rows.next_multiple_of(PANEL) * columns * planes),
        }
    }

    pub fn new(matrix: &Matrix) -> Self {
        let mut panels = Self::zeros(matrix.rows(), matrix.columns(), 1 + usize::from(matrix.is_complex()));
        let (size, planes) = (panels.panel_len(), panels.planes);
        for (panel, values) in panels.values.chunks_exact_mut(size).enumerate() {
            for (column, values) in values.chunks_exact_mut(planes * PANEL).enumerate() {
                for (row, value) in matrix.column(column)[panel * PANEL..].iter().take(PANEL).enumerate() {
                    values[row] = value.re;
                    if planes == 2 {
                        values[PANEL + row] = value.im;
                    }
                }
            }
        }
        panels
    }

    pub fn panel_len(&self) -> usize {
        self.columns * self.planes * PANEL
    }

    /// This matrix times `right`, which is real or complex as this one is.
    pub fn times(&self, right: &Matrix, set: InstructionSet) -> Self {
        const GROUP: usize = 48;
        let (planes, stride) = (self.planes, stride(self.rows));
        let mut result = Self::zeros(self.rows, right.columns(), planes);
        // Each task owns one group of columns in every panel.
        let size = result.panel_len();
        let mut groups: Vec<Vec<&mut [f32]>> =
            (0..right.columns().div_ceil(GROUP)).map(|_| Vec::new()).collect();
        for panel in result.values.chunks_exact_mut(size) {
            groups
                .iter_mut()
                .zip(panel.chunks_mut(GROUP * planes * PANEL))
                .for_each(|(group, piece)| group.push(piece));
        }
        groups.into_par_iter().enumerate().for_each(|(group, pieces)| {
            let lines = pieces[0].len() / PANEL;
            let mut factors = Factors::new(self.columns, lines, planes);
            for row in 0..self.columns {
                factors.push(row, |line| {
                    let value = right.column(group * GROUP + line / planes)[row];
                    if line % planes == 0 { value.re } else { value.im }
                });
            }
            let mut product = Aligned::zeros(lines * stride);
            self.product(set, &factors, None, &mut product);
            for (panel, piece) in pieces.into_iter().enumerate() {
                for (line, values) in piece.chunks_exact_mut(PANEL).enumerate() {
                    values.copy_from_slice(&product[line * stride + panel * PANEL..][..PANEL]);
                }
            }
        });
        result
    }
}
