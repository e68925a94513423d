//! The adjoint of a submatrix applied to a few rows: the inner loop of the backward pass.
//!
//! Both the rows and the columns are scattered, so this vectorises across a row's lines instead.

use pulp::{Simd, WithSimd};

use super::panels::{PANEL, Panels};
use super::simd::{InstructionSet, alternating, load, mul_add, store, swap_pairs};

/// Matrix columns whose sums are kept in registers together.
const COLUMNS: usize = 4;

impl Panels {
    /// `out[j]` = Σᵢ conj(A[rows[i], columns[j]]) `input[i]`. Each row of `input` and `out` holds
    /// its lines, padded to `width`, a multiple of the widest vector.
    pub(super) fn adjoint_gather(
        &self,
        set: InstructionSet,
        rows: &[u32],
        input: &[f32],
        columns: &[u32],
        out: &mut [f32],
        width: usize,
    ) {
        // The unchecked reads below rest on this.
        assert!(rows.iter().all(|&row| (row as usize) < self.rows));
        assert!(columns.iter().all(|&column| (column as usize) < self.columns));
        assert!(self.values.len() == self.rows.div_ceil(PANEL) * self.panel_len());
        set.run(Gather { matrix: self, rows, input, columns, out, width });
    }
}

struct Gather<'a> {
    matrix: &'a Panels,
    rows: &'a [u32],
    input: &'a [f32],
    columns: &'a [u32],
    out: &'a mut [f32],
    width: usize,
}

impl WithSimd for Gather<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        if self.matrix.planes == 1 { self.run::<S, 1>(simd) } else { self.run::<S, 2>(simd) }
    }
}

impl Gather<'_> {
    #[inline(always)]
    fn run<S: Simd, const PLANES: usize>(self, simd: S) {
        let Self { matrix, rows, input, columns, out, width } = self;
        let (values, panel_len): (&[f32], _) = (&matrix.values, matrix.panel_len());
        // Multiplying (im, re) pairs by this gives −i times the complex numbers.
        let turn = alternating(simd, 1.0, -1.0);
        for (group, out) in columns.chunks(COLUMNS).zip(out.chunks_mut(COLUMNS * width)) {
            let mut starts = [0; COLUMNS];
            for c in 0..COLUMNS {
                starts[c] = group[c.min(group.len() - 1)] as usize * PLANES * PANEL;
            }
            for lane in (0..width).step_by(S::F32_LANES) {
                let mut sums = [[simd.splat_f32s(0.0); PLANES]; COLUMNS];
                for (at, &row) in rows.iter().enumerate() {
                    let vector = load::<S>(input, at * width + lane);
                    let offset = row as usize / PANEL * panel_len + row as usize % PANEL;
                    for c in 0..COLUMNS {
                        for plane in 0..PLANES {
                            // SAFETY: `adjoint_gather` checked that the row and the column lie in the
                            // matrix and that all its panels are stored, and `PLANES` is the matrix's
                            // own. A bounds check here would cost as much as the product it guards.
                            let entry = unsafe { *values.get_unchecked(offset + starts[c] + plane * PANEL) };
                            sums[c][plane] = mul_add(simd, simd.splat_f32s(entry), vector, sums[c][plane]);
                        }
                    }
                }
                for c in 0..COLUMNS {
                    let mut sum = sums[c][0];
                    if PLANES == 2 {
                        sum = mul_add(simd, swap_pairs(simd, sums[c][PLANES - 1]), turn, sum);
                    }
                    if c < group.len() {
                        store::<S>(out, c * width + lane, sum);
                    }
                }
            }
        }
    }
}
