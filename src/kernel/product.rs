//! The product of some columns of a packed matrix with a few dense rows: the inner loop of a layer.
//!
//! A *line* is one part of one column of a signal, `column · P + part`, as in its tensor. A complex
//! product takes three real ones instead of four (Gauss): with t₁ = Aᵣxᵣ, t₂ = Aᵢxᵢ and
//! t₃ = (Aᵣ + Aᵢ)(xᵣ + xᵢ), the result is t₁ − t₂ + i(t₃ − t₁ − t₂).

use num_complex::Complex32;
use pulp::{Simd, WithSimd};

use super::factors::{Factors, Layout};
use super::panels::{PANEL, Panels, stride};
use super::simd::{InstructionSet, LINE, all_below, mul_add, prefetch, read, write};
use super::toeplitz::Convolve;

/// The most signal columns whose sums stay in registers.
pub(super) const TILE: usize = 6;

/// Floats of the matrix in one block, which stays in the first-level cache across passes and tiles.
const BLOCK: usize = 6144;

/// A matrix of more floats than this is not in the second-level cache, and is fetched ahead.
const NEAR: usize = 3 << 17;

impl Panels {
    fn dense_cost(&self, rows: usize) -> usize {
        rows * self.rows.next_multiple_of(LINE) * (2 * self.planes - 1)
    }

    /// The time of a product with one column that has so many non-zero rows, counted in multiplications.
    #[inline]
    pub(super) fn cost(&self, rows: usize) -> usize {
        self.dense_cost(rows).min(self.toeplitz.as_ref().map_or(usize::MAX, |toeplitz| toeplitz.cost))
    }

    /// Gives `factors` the scratch memory that products with this matrix take.
    pub(super) fn make_room(&self, factors: &mut Factors) {
        let wanted = self.toeplitz.as_ref().map_or(0, |toeplitz| toeplitz.scratch_len());
        factors.scratch.resize(wanted.max(factors.scratch.len()), Complex32::ZERO);
    }

    /// `out` = `base` + this matrix times `factors`. Both are `[line][stride(rows)]`. Past the vector that
    /// holds the last row, `out` may stay as it was.
    pub(super) fn product(
        &self,
        set: InstructionSet,
        factors: &mut Factors,
        base: Option<&[f32]>,
        out: &mut [f32],
    ) {
        if base.is_none() {
            out[..factors.columns * self.planes * stride(self.rows)].fill(0.0);
        }
        self.accumulate(set, factors, 0, base, out);
    }

    /// Adds this matrix times `factors` to `out`.
    pub(super) fn add_product(&self, set: InstructionSet, factors: &mut Factors, out: &mut [f32]) {
        self.accumulate(set, factors, 0, None, out);
    }

    /// `out` is its own base unless another is given. The rows before the first panel are not needed.
    pub(super) fn accumulate(
        &self,
        set: InstructionSet,
        factors: &mut Factors,
        first_panel: usize,
        base: Option<&[f32]>,
        out: &mut [f32],
    ) {
        // Every unchecked access of `Tile` rests on these.
        let size = factors.columns * self.planes * stride(self.rows);
        assert!(factors.planes == self.planes && factors.is_complete());
        assert!(self.values.len() >= self.rows.div_ceil(PANEL) * self.panel_len());
        assert!(out.len() >= size && base.is_none_or(|base| base.len() >= size));
        let quicker = self.toeplitz.as_ref().filter(|matrix| matrix.cost < self.dense_cost(factors.len()));
        if let Some(matrix) = quicker {
            base.iter().for_each(|base| out[..size].copy_from_slice(&base[..size]));
            self.make_room(factors);
            let mut scratch = std::mem::take(&mut factors.scratch);
            set.run(Convolve { matrix, factors, scratch: &mut scratch, out });
            factors.scratch = scratch;
            return;
        }
        let out = out.as_mut_ptr();
        set.run(Product {
            matrix: self,
            factors,
            first_panel,
            base: base.map_or(out.cast_const(), <[f32]>::as_ptr),
            out,
        });
    }
}

struct Product<'a> {
    matrix: &'a Panels,
    factors: &'a Factors,
    first_panel: usize,
    base: *const f32,
    out: *mut f32,
}

/// One block of one panel against one tile of signal columns.
struct Tile<'a> {
    panel: *const f32,
    /// The rows of the panel that belong to the matrix.
    rows: usize,
    indices: &'a [u32],
    /// The panel and the indices of the next block, to fetch ahead; at least as many as `indices`.
    next: Option<(*const f32, &'a [u32])>,
    /// At the tile's first column in the block's first row.
    factors: *const f32,
    layout: Layout,
    /// At the tile's first line and the panel's first row. They may be the same.
    base: *const f32,
    out: *mut f32,
    stride: usize,
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { matrix, factors, first_panel, base, out } = self;
        // The last of the checks that `accumulate` begins, which runs on whole vectors here.
        assert!(all_below(&factors.indices, matrix.columns));
        let (planes, stride, layout, count) =
            (matrix.planes, stride(matrix.rows), factors.layout, factors.len());
        let panel = |index: usize| matrix.values.as_ptr().wrapping_add(index * matrix.panel_len());
        let (panels, far) = (matrix.rows.div_ceil(PANEL), matrix.values.len() > NEAR);
        // Blocks and tiles are evened out, since a small remainder would run slowly.
        let block = count.div_ceil((count * planes * PANEL).div_ceil(BLOCK).max(1));
        let tile = factors.columns.div_ceil(factors.columns.div_ceil(TILE));
        let order = |turn: usize| if factors.backwards { panels - 1 - turn + first_panel } else { turn };
        for turn in first_panel..panels {
            let at = order(turn);
            let place = |column: u32| factors.indices.partition_point(|&index| index < column);
            let gap = matrix.gaps.get(at).filter(|gap| !gap.is_empty());
            let gap = gap.map_or(count..count, |gap| place(gap.start)..place(gap.end));
            let past = |start: usize| if start == gap.start { gap.end } else { start };
            let (mut start, mut base) = (past(0), base);
            loop {
                let end = (start + block).min(if start < gap.start { gap.start } else { count });
                let indices = &factors.indices[start..end];
                let next = if end < count {
                    (panel(at), &factors.indices[end.min(count - indices.len())..])
                } else {
                    (panel(order((turn + 1).min(panels - 1))), &factors.indices[..])
                };
                let mut first = 0;
                while first < factors.columns {
                    let (offset, columns) =
                        (first * planes * stride + at * PANEL, tile.min(factors.columns - first));
                    let work = Tile {
                        panel: panel(at),
                        rows: PANEL.min(matrix.rows - at * PANEL),
                        indices,
                        next: (far && first + columns == factors.columns).then_some(next),
                        factors: factors
                            .values
                            .as_ptr()
                            .wrapping_add(start * layout.row + first * layout.column),
                        layout,
                        base: base.wrapping_add(offset),
                        out: out.wrapping_add(offset),
                        stride,
                    };
                    // SAFETY: `product` checked the buffers against the matrix and the factors, and the
                    // tile has `columns` columns inside them. AVX-512 has 32 registers for the V × C sums
                    // and their operands; the others have 16.
                    unsafe {
                        match (columns, S::F32_LANES == 16) {
                            (6, true) if work.rows <= PANEL / 2 => work.run::<S, 2, 6>(simd, planes),
                            (4, true) if work.rows <= PANEL / 2 => work.run::<S, 2, 4>(simd, planes),
                            (1, true) => work.run::<S, 4, 1>(simd, planes),
                            (1, false) => work.run::<S, 8, 1>(simd, planes),
                            (2, _) => work.run::<S, 4, 2>(simd, planes),
                            (3, true) => work.run::<S, 4, 3>(simd, planes),
                            (4, true) => work.run::<S, 4, 4>(simd, planes),
                            (5, true) => work.run::<S, 4, 5>(simd, planes),
                            (_, true) => work.run::<S, 4, 6>(simd, planes),
                            (3, false) => work.run::<S, 2, 3>(simd, planes),
                            (4, false) => work.run::<S, 2, 4>(simd, planes),
                            (5, false) => work.run::<S, 2, 5>(simd, planes),
                            (_, false) => work.run::<S, 2, 6>(simd, planes),
                        }
                    }
                    first += columns;
                }
                (start, base) = (past(end), out.cast_const());
                if start == count {
                    break;
                }
            }
            for (entry, &row) in gap.clone().zip(&factors.indices[gap]) {
                if row as usize / PANEL == at {
                    // SAFETY: the row is one of the matrix's, and `out` has a line of those for each part of each column.
                    unsafe { add_diagonal(matrix, factors, entry, out.add(row as usize)) };
                }
            }
        }
    }
}

/// Adds one row of the factors times its real entry on the diagonal.
///
/// # Safety
/// `out` is at that row in the first of the product's lines, and `factors` is complete.
#[inline(always)]
unsafe fn add_diagonal(matrix: &Panels, factors: &Factors, entry: usize, out: *mut f32) {
    let (row, layout, planes) = (factors.indices[entry] as usize, factors.layout, matrix.planes);
    let (diagonal, values) = (matrix.get(row, row).re, &factors.values[entry * layout.row..]);
    for part in 0..planes {
        for column in 0..factors.columns {
            // SAFETY: both entries are among those that the caller vouches for.
            unsafe {
                let value = values.get_unchecked(column * layout.column + layout.parts[part]);
                *out.add((column * planes + part) * stride(matrix.rows)) += diagonal * value;
            }
        }
    }
}

// With bounds checks these loops are too long to unroll, and the sums go through memory.
impl Tile<'_> {
    /// Adds one real product to `sums`. `PASS` 0, 1 and 2 are t₁, t₂ and t₃ of a complex matrix.
    ///
    /// # Safety
    /// As for `run`, with the `V` vectors from `row` on inside the panel.
    #[inline(always)]
    unsafe fn pass<S: Simd, const V: usize, const C: usize, const PLANES: usize, const PASS: usize>(
        &self,
        simd: S,
        row: usize,
        mut sums: [[S::f32s; V]; C],
    ) -> [[S::f32s; V]; C] {
        let mut factors = self.factors.wrapping_add(self.layout.parts[PASS]);
        for at in 0..self.indices.len() {
            // The last `PLANES` passes each fetch one plane of the next block.
            if let Some((panel, indices)) = self.next
                && PASS + 1 >= PLANES
            {
                let plane = indices[at] as usize * PLANES + PASS + 1 - PLANES;
                for line in 0..(V * S::F32_LANES).div_ceil(LINE) {
                    prefetch(panel.wrapping_add(plane * PANEL + row + line * LINE));
                }
            }
            // SAFETY: the index is a column of the panel, and its row of factors has `C` more columns.
            unsafe {
                let column = self.panel.add(self.indices[at] as usize * PLANES * PANEL + row);
                let mut entries = [simd.splat_f32s(0.0); V];
                for v in 0..V {
                    entries[v] = match PASS {
                        2 => simd.add_f32s(read::<S>(column, v), read::<S>(column.add(PANEL), v)),
                        _ => read::<S>(column.add(PASS * PANEL), v),
                    };
                }
                for c in 0..C {
                    let factor = simd.splat_f32s(*factors.add(c * self.layout.column));
                    for v in 0..V {
                        sums[c][v] = mul_add(simd, entries[v], factor, sums[c][v]);
                    }
                }
            }
            factors = factors.wrapping_add(self.layout.row);
        }
        sums
    }

    /// Covers the panel's rows in strips of `V` vectors by `C` columns.
    ///
    /// # Safety
    /// Every index is a column of `panel`, which has `planes` planes; `factors` has a row of `C`
    /// columns for each; and `base` and `out` have a panel's rows on each of `C · planes` lines.
    #[inline(always)]
    unsafe fn run<S: Simd, const V: usize, const C: usize>(self, simd: S, planes: usize) {
        let zeros = [[simd.splat_f32s(0.0); V]; C];
        for strip in 0..self.rows.div_ceil(V * S::F32_LANES) {
            let row = strip * V * S::F32_LANES;
            // SAFETY: the strip lies in the panel, and the lines are those that the caller vouches for.
            unsafe {
                let (base, out, stride) = (self.base.add(row), self.out.add(row), self.stride);
                if planes == 1 {
                    let sums = self.pass::<S, V, C, 1, 0>(simd, row, zeros);
                    for c in 0..C {
                        for v in 0..V {
                            write::<S>(
                                out.add(c * stride),
                                v,
                                simd.add_f32s(read::<S>(base.add(c * stride), v), sums[c][v]),
                            );
                        }
                    }
                    continue;
                }
                let t1 = self.pass::<S, V, C, 2, 0>(simd, row, zeros);
                let mut sums = self.pass::<S, V, C, 2, 1>(simd, row, zeros);
                for c in 0..C {
                    let (re, im) = (2 * c * stride, (2 * c + 1) * stride);
                    for v in 0..V {
                        let (t1, t2) = (t1[c][v], sums[c][v]);
                        write::<S>(
                            out.add(re),
                            v,
                            simd.add_f32s(read::<S>(base.add(re), v), simd.sub_f32s(t1, t2)),
                        );
                        sums[c][v] = simd.sub_f32s(read::<S>(base.add(im), v), simd.add_f32s(t1, t2));
                    }
                }
                let sums = self.pass::<S, V, C, 2, 2>(simd, row, sums);
                for c in 0..C {
                    for v in 0..V {
                        write::<S>(out.add((2 * c + 1) * stride), v, sums[c][v]);
                    }
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use num_complex::Complex64;

    use super::*;
    use crate::scenario::random;
    use crate::tensor::Matrix;
    use crate::testing::relative_error;

    #[test]
    fn skipping_the_gaps_of_a_matrix_leaves_its_products_as_they_are() {
        let patterns: [fn(usize, usize) -> bool; 2] = [|i, j| i / 130 != j / 130, |i, j| i.abs_diff(j) < 9];
        for (is_filled, planes) in patterns.into_iter().flat_map(|pattern| [(pattern, 1), (pattern, 2)]) {
            let mut stream = random::stream(1, "test", 0);
            let matrix = Matrix::from_fn(390, 390, planes == 2, |i, j| match i == j {
                true => Complex64::from(1.0 + i as f64 / 100.0),
                false => random::gaussian(&mut stream, planes) * f64::from(is_filled(i, j)),
            });
            let (plain, skipping, lines) =
                (Panels::new(&matrix), Panels::new(&matrix).with_gaps(), 7 * planes);
            assert!(skipping.gaps.iter().filter(|gap| gap.len() >= 130).count() >= 4);
            // From all rows, over several blocks, to rows that all fall in one gap.
            let cases = |set| [0..390, 100..300, 3..40].map(|rows| (set, rows));
            for (set, rows) in InstructionSet::available().into_iter().flat_map(cases) {
                let mut factors = Factors::new(390, lines, planes);
                rows.for_each(|row| factors.push(row, |line| ((row * lines + line) as f32).sin()));
                let base: Vec<f32> = (0..lines * stride(390)).map(|at| (at % 5) as f32).collect();
                let [expected, found] = [&plain, &skipping].map(|panels| {
                    let mut out = vec![0.0; base.len()];
                    panels.product(set, &mut factors, Some(&base), &mut out);
                    out
                });
                assert!(relative_error(&found, &expected) < 1e-6, "{}", set.name());
            }
        }
    }
}
