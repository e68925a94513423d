//! A submatrix, or its adjoint, applied to a few rows: the inner loop of the backward pass.
//!
//! Both the rows and the columns are scattered, so this vectorises across a row's lines instead.

use pulp::{Simd, WithSimd};

use super::panels::{PANEL, Panels};
use super::simd::{InstructionSet, all_below, alternating, load, mul_add, store, swap_pairs};

/// Rows of the result whose sums are kept in registers together.
const TOGETHER: usize = 4;

impl Panels {
    /// `out[j]` = Σᵢ A[to[j], from[i]] `input[i]`, or that with Aᴴ for A. Each row of `input` and `out` holds
    /// its lines, padded to `width`, a multiple of the widest vector.
    pub(super) fn gather<const ADJOINT: bool>(
        &self,
        set: InstructionSet,
        from: &[u32],
        input: &[f32],
        to: &[u32],
        out: &mut [f32],
        width: usize,
    ) {
        set.run(Gather::<ADJOINT> { matrix: self, from, input, to, out, width });
    }

    /// The time of that on a square, in the units of [`cost`](Self::cost) but for all columns together.
    pub(super) fn gather_cost(&self, rows: usize, width: usize) -> usize {
        2 * rows * rows * self.planes * width
    }
}

struct Gather<'a, const ADJOINT: bool> {
    matrix: &'a Panels,
    from: &'a [u32],
    input: &'a [f32],
    to: &'a [u32],
    out: &'a mut [f32],
    width: usize,
}

impl<const ADJOINT: bool> WithSimd for Gather<'_, ADJOINT> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let ([rows, columns], matrix) =
            (if ADJOINT { [self.from, self.to] } else { [self.to, self.from] }, self.matrix);
        // The unchecked reads below rest on this.
        assert!(all_below(rows, matrix.rows) && all_below(columns, matrix.columns));
        assert!(matrix.values.len() >= matrix.rows.div_ceil(PANEL) * matrix.panel_len());
        if matrix.planes == 1 { self.run::<S, 1>(simd) } else { self.run::<S, 2>(simd) }
    }
}

impl<const ADJOINT: bool> Gather<'_, ADJOINT> {
    #[inline(always)]
    fn run<S: Simd, const PLANES: usize>(self, simd: S) {
        let Self { matrix, from, input, to, out, width } = self;
        let (values, panel_len): (&[f32], _) = (&matrix.values, matrix.panel_len());
        // Multiplying (im, re) pairs by this gives i, or −i, times the complex numbers.
        let turn = if ADJOINT { alternating(simd, 1.0, -1.0) } else { alternating(simd, -1.0, 1.0) };
        let offset = |index: u32, is_row: bool| match is_row {
            true => index as usize / PANEL * panel_len + index as usize % PANEL,
            false => index as usize * PLANES * PANEL,
        };
        for (group, out) in to.chunks(TOGETHER).zip(out.chunks_mut(TOGETHER * width)) {
            let mut starts = [0; TOGETHER];
            for c in 0..TOGETHER {
                starts[c] = offset(group[c.min(group.len() - 1)], !ADJOINT);
            }
            for lane in (0..width).step_by(S::F32_LANES) {
                let mut sums = [[simd.splat_f32s(0.0); PLANES]; TOGETHER];
                for (&index, input) in from.iter().zip(input.chunks_exact(width)) {
                    let (vector, offset) = (load::<S>(input, lane), offset(index, ADJOINT));
                    for c in 0..TOGETHER {
                        for plane in 0..PLANES {
                            // SAFETY: `with_simd` checked that the row and the column lie in the
                            // matrix and that all its panels are stored, and `PLANES` is the matrix's
                            // own. A bounds check here would cost as much as the product it guards.
                            let entry = unsafe { *values.get_unchecked(offset + starts[c] + plane * PANEL) };
                            sums[c][plane] = mul_add(simd, simd.splat_f32s(entry), vector, sums[c][plane]);
                        }
                    }
                }
                for c in 0..TOGETHER {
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
