//! S X for the few rows of X that are active.

use crate::kernel::vectorised;
use crate::tensor::{Matrix, Signals};

const LANES: usize = 32;

/// S in strips of rows: `[strip][column]`, with the real parts and the imaginary parts.
pub(super) struct Strips {
    values: Vec<[[f32; LANES]; 2]>,
    rows: usize,
    columns: usize,
}

impl Strips {
    pub fn new(matrix: &Matrix) -> Self {
        let (rows, columns) = (matrix.rows(), matrix.columns());
        let mut values = vec![[[0.0; LANES]; 2]; rows.div_ceil(LANES) * columns];
        for column in 0..columns {
            for (row, value) in matrix.column(column).iter().enumerate() {
                let [re, im] = &mut values[row / LANES * columns + column];
                (re[row % LANES], im[row % LANES]) = (value.re, value.im);
            }
        }
        Self { values, rows, columns }
    }

    /// Sets `received` to S times the given rows of sample `t`. The terms are added row by row, which is
    /// part of what a seed stands for.
    pub fn transmit(&self, signal: &Signals, t: usize, active: &[usize], received: &mut [f32]) {
        let (parts, mut entries) = (signal.dims[2], Vec::with_capacity(active.len()));
        for (column, lines) in received.chunks_exact_mut(parts * self.rows).enumerate() {
            entries.clear();
            entries.extend(
                active.iter().map(|&row| signal.get(t, row, column)).map(|x| [x.re as f32, x.im as f32]),
            );
            vectorised(
                #[inline(always)]
                || {
                    for (strip, first) in self.values.chunks_exact(self.columns).zip((0..).step_by(LANES)) {
                        let [mut real, mut imaginary] = [[0.0; LANES]; 2];
                        for (&row, &[a, b]) in active.iter().zip(&entries) {
                            let [re, im] = &strip[row];
                            for lane in 0..LANES {
                                real[lane] += a * re[lane] - b * im[lane];
                                imaginary[lane] += b * re[lane] + a * im[lane];
                            }
                        }
                        for (line, sums) in lines.chunks_exact_mut(self.rows).zip([real, imaginary]) {
                            let count = LANES.min(self.rows - first);
                            line[first..][..count].copy_from_slice(&sums[..count]);
                        }
                    }
                },
            );
        }
    }
}
