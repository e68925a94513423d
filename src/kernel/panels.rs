//! A matrix packed so that any subset of its columns can be streamed through registers.

use rayon::prelude::*;

use super::product::Factors;
use super::simd::{Aligned, InstructionSet, LINE};
use crate::tensor::Matrix;

/// Rows in a panel: four of the widest vectors.
pub(super) const PANEL: usize = 4 * LINE;

/// Laid out `[panel][column][plane][PANEL]`, with one plane if real and two (real, imaginary) if
/// complex. Rows past the last are zero.
#[derive(Debug, Default)]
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
    pub fn zeros(rows: usize, columns: usize, planes: usize) -> Self {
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

    /// Where an entry's real part is.
    fn place(&self, row: usize, column: usize) -> usize {
        row / PANEL * self.panel_len() + column * self.planes * PANEL + row % PANEL
    }

    pub fn largest_off_diagonal(&self) -> f32 {
        let mut largest = [0.0f32; PANEL];
        for (at, column) in self.values.chunks_exact(self.planes * PANEL).enumerate() {
            let mut energies = [0.0; PANEL];
            for plane in column.as_chunks::<PANEL>().0 {
                (0..PANEL).for_each(|row| energies[row] += plane[row] * plane[row]);
            }
            if let Some(own) = energies.get_mut((at % self.columns).wrapping_sub(at / self.columns * PANEL)) {
                *own = 0.0;
            }
            (0..PANEL).for_each(|row| largest[row] = largest[row].max(energies[row]));
        }
        largest.into_iter().fold(0.0, f32::max).sqrt()
    }

    /// Becomes the part of a square matrix on the given rows and the same columns, for which it must
    /// have been made large enough.
    pub fn select(&mut self, whole: &Self, rows: &[u32]) {
        (self.rows, self.columns) = (rows.len(), rows.len());
        let (planes, source) = (self.planes, &*whole.values);
        let mut pieces = self.values.chunks_exact_mut(PANEL);
        for panel in rows.chunks(PANEL) {
            let mut starts = [0; PANEL];
            starts.iter_mut().zip(panel).for_each(|(start, &row)| *start = whole.place(row as usize, 0));
            let lines = rows
                .iter()
                .flat_map(|&column| (0..planes).map(move |plane| column as usize * planes + plane));
            for (line, piece) in lines.zip(&mut pieces) {
                piece.fill(0.0);
                let entries = piece.iter_mut().zip(&starts[..panel.len()]);
                entries.for_each(|(value, start)| *value = source[start + line * PANEL]);
            }
        }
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
