//! A matrix packed so that any subset of its columns can be streamed through registers.

use std::ops::Range;

use num_complex::{Complex32, Complex64};

use super::factors::Factors;
use super::simd::{Aligned, InstructionSet, LINE};
use super::toeplitz::Toeplitz;
use super::unrolled::energy;
use crate::tensor::Matrix;
use crate::tensor::threads::spread;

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
    /// The same matrix, if it has that structure.
    pub toeplitz: Option<Toeplitz>,
    /// For each panel, if they have been looked for: columns in which it has only a real diagonal.
    pub gaps: Vec<Range<u32>>,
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
            toeplitz: None,
            gaps: Vec::new(),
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
        panels.with_structure(matrix.rows().min(matrix.columns()))
    }

    /// Looks for Toeplitz blocks of the given side.
    fn with_structure(self, side: usize) -> Self {
        let toeplitz = Toeplitz::find([self.rows, self.columns], side, |row, column| self.get(row, column));
        Self { toeplitz, ..self }
    }

    /// Looks for the widest gap in each panel of a Gram matrix. It has wide ones if its vectors come in
    /// orthogonal sets, or if only neighbours overlap.
    pub fn with_gaps(self) -> Self {
        const ROUNDING: f32 = 2e-7;
        let widest = |first: usize| {
            let (rows, (mut widest, mut start)) = (first..self.rows.min(first + PANEL), (0..0, 0));
            let least =
                rows.clone().map(|row| self.get(row, row).re.abs()).fold(f32::MAX, f32::min) * ROUNDING;
            for column in 0..self.columns {
                let is_idle = |row: usize| {
                    let value = self.get(row, column);
                    value.im.abs() <= least && (row == column || value.re.abs() <= least)
                };
                start = if rows.clone().all(is_idle) { start } else { column as u32 + 1 };
                widest = std::cmp::max_by_key(widest, start..column as u32 + 1, ExactSizeIterator::len);
            }
            if 4 * widest.len() >= self.columns { widest } else { 0..0 }
        };
        Self { gaps: (0..self.rows).step_by(PANEL).map(widest).collect(), ..self }
    }

    #[inline(always)]
    pub fn get(&self, row: usize, column: usize) -> Complex32 {
        let at = self.place(row, column);
        Complex32::new(self.values[at], if self.planes == 2 { self.values[at + PANEL] } else { 0.0 })
    }

    pub fn panel_len(&self) -> usize {
        self.columns * self.planes * PANEL
    }

    /// Where an entry's real part is.
    #[inline(always)]
    fn place(&self, row: usize, column: usize) -> usize {
        row / PANEL * self.panel_len() + column * self.planes * PANEL + row % PANEL
    }

    /// The mean square of the entries off the diagonal of a square matrix.
    pub fn mean_square_off_diagonal(&self) -> f32 {
        let all: f64 = self.values.chunks(1 << 12).map(|values| f64::from(energy(values))).sum();
        let diagonal: f64 = (0..self.rows).map(|at| f64::from(self.get(at, at).norm_sqr())).sum();
        ((all - diagonal).max(0.0) / (self.rows * (self.rows - 1)).max(1) as f64) as f32
    }

    /// Sets `out` to the energy of each row on these columns.
    #[inline(always)]
    pub fn row_energies(&self, columns: &[u32], out: &mut [f32]) {
        for (panel, out) in self.values.chunks_exact(self.panel_len()).zip(out.as_chunks_mut().0) {
            let (mut sums, planes) = ([0.0; PANEL], panel.as_chunks::<PANEL>().0);
            for &column in columns {
                for plane in &planes[column as usize * self.planes..][..self.planes] {
                    for row in 0..PANEL {
                        sums[row] += plane[row] * plane[row];
                    }
                }
            }
            *out = sums;
        }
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

    /// This matrix times `right`, which is real or complex as this one is. If the product is known to be
    /// `hermitian`, half of it is computed.
    pub fn times(&self, right: &Matrix, hermitian: bool, set: InstructionSet) -> Self {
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
        spread(groups.into_iter().enumerate().collect(), |(group, pieces)| {
            let lines = pieces[0].len() / PANEL;
            let mut factors = Factors::new(self.columns, lines, planes);
            for row in 0..self.columns {
                factors.push(row, |line| {
                    let value = right.column(group * GROUP + line / planes)[row];
                    if line % planes == 0 { value.re } else { value.im }
                });
            }
            let mut product = Aligned::zeros(lines * stride);
            let first = if hermitian { group * GROUP / PANEL } else { 0 };
            self.accumulate(set, &mut factors, first, None, &mut product);
            for (panel, piece) in pieces.into_iter().enumerate() {
                for (line, values) in piece.chunks_exact_mut(PANEL).enumerate() {
                    values.copy_from_slice(&product[line * stride + panel * PANEL..][..PANEL]);
                }
            }
        });
        if hermitian {
            result.mirror();
        }
        match &self.toeplitz {
            Some(own) => result.with_structure(own.side),
            None => result,
        }
    }

    /// Sets the square tiles above the diagonal from those below it.
    fn mirror(&mut self) {
        let (size, planes, rows) = (self.panel_len(), self.planes, self.rows);
        for below in 1..rows.div_ceil(PANEL) {
            let (upper, lower) = self.values.split_at_mut(below * size);
            for (above, upper) in upper.chunks_exact_mut(size).enumerate() {
                let source = &lower[above * PANEL * planes * PANEL..][..PANEL * planes * PANEL];
                let lines =
                    upper[below * PANEL * planes * PANEL..].chunks_exact_mut(PANEL).take(PANEL * planes);
                for (at, line) in lines.enumerate() {
                    let (column, plane) = (at / planes, at % planes);
                    for (row, value) in line.iter_mut().enumerate() {
                        *value = source[(row * planes + plane) * PANEL + column] * [1.0, -1.0][plane];
                    }
                }
            }
        }
    }
}

/// The product of two matrices in single precision, on all cores. Both are real or both complex.
pub(crate) fn product(left: &Matrix, right: &Matrix) -> Matrix {
    let set = InstructionSet::chosen().unwrap_or(InstructionSet::Portable);
    let product = Panels::new(left).times(right, false, set);
    Matrix::from_fn(product.rows, product.columns, left.is_complex(), |row, column| {
        let value = product.get(row, column);
        Complex64::new(value.re.into(), value.im.into())
    })
}
