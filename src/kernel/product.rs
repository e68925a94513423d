//! The product of some columns of a packed matrix with a few dense rows: the inner loop of a layer.
//!
//! A *line* is one part of one column of a signal, `column · P + part`, as in its tensor. A complex
//! product takes three real ones instead of four (Gauss): with t₁ = Aᵣxᵣ, t₂ = Aᵢxᵢ and
//! t₃ = (Aᵣ + Aᵢ)(xᵣ + xᵢ), the result is t₁ − t₂ + i(t₃ − t₁ − t₂).

use pulp::{Simd, WithSimd};

use super::panels::{PANEL, Panels, stride};
use super::simd::{InstructionSet, load, mul_add, store};

/// The most signal columns whose sums stay in registers.
pub(super) const TILE: usize = 6;

/// Floats of the matrix in one block, which stays in the first-level cache across passes and tiles.
const BLOCK: usize = 6144;

/// The non-zero rows of the right-hand side.
#[derive(Debug, Default)]
pub(super) struct Factors {
    indices: Vec<u32>,
    /// For each row, its lines; for a complex matrix, (re, im, re + im) for each signal column.
    values: Vec<f32>,
    /// Signal columns for a complex matrix; lines for a real one.
    columns: usize,
    planes: usize,
}

impl Factors {
    /// Room for `rows` rows of `lines` lines, to multiply a matrix with `planes` planes.
    pub fn new(rows: usize, lines: usize, planes: usize) -> Self {
        let mut factors = Self {
            indices: Vec::with_capacity(rows),
            values: Vec::new(),
            columns: lines / planes,
            planes,
        };
        factors.values = vec![0.0; rows * factors.width()];
        factors
    }

    #[inline(always)]
    fn width(&self) -> usize {
        self.columns * (2 * self.planes - 1)
    }

    /// Empties the list. `lines` may be fewer than it was made for.
    pub fn reset(&mut self, lines: usize) {
        self.indices.clear();
        self.columns = lines / self.planes;
    }

    pub fn len(&self) -> usize {
        self.indices.len()
    }

    /// Adds row `index`, whose value on each line is `value(line)`.
    #[inline(always)]
    pub fn push(&mut self, index: usize, value: impl Fn(usize) -> f32) {
        let width = self.width();
        let row = &mut self.values[self.indices.len() * width..][..width];
        self.indices.push(index as u32);
        if self.planes == 1 {
            row.iter_mut()
                .enumerate()
                .for_each(|(line, slot)| *slot = value(line));
        } else {
            for (column, slots) in row.as_chunks_mut::<3>().0.iter_mut().enumerate() {
                let (re, im) = (value(2 * column), value(2 * column + 1));
                *slots = [re, im, re + im];
            }
        }
    }
}

impl Panels {
    /// `out` = `base` + this matrix times `factors`. Both are `[line][stride(rows)]`.
    pub(super) fn product(
        &self,
        set: InstructionSet,
        factors: &Factors,
        base: Option<&[f32]>,
        out: &mut [f32],
    ) {
        set.run(Product {
            matrix: self,
            factors,
            base,
            out,
        });
    }
}

struct Product<'a> {
    matrix: &'a Panels,
    factors: &'a Factors,
    base: Option<&'a [f32]>,
    out: &'a mut [f32],
}

/// One block of one panel against one tile of signal columns.
struct Tile<'a> {
    panel: &'a [f32],
    indices: &'a [u32],
    /// Starts at the tile's first column in the block's first row.
    factors: &'a [f32],
    width: usize,
    /// Start at the tile's first line and the panel's first row.
    base: Base<'a>,
    out: &'a mut [f32],
    stride: usize,
}

#[derive(Clone, Copy)]
enum Base<'a> {
    Zero,
    Given(&'a [f32]),
    /// What earlier blocks left in `out`.
    Out,
}

impl WithSimd for Product<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self {
            matrix,
            factors,
            base,
            out,
        } = self;
        let (planes, stride, width, count) = (
            matrix.planes,
            stride(matrix.rows),
            factors.width(),
            factors.len(),
        );
        // Blocks and tiles are evened out, since a small remainder would run slowly.
        let blocks = (count * planes * PANEL).div_ceil(BLOCK).max(1);
        let tiles = factors.columns.div_ceil(TILE);
        for (panel_index, panel) in matrix.values.chunks_exact(matrix.panel_len()).enumerate() {
            for block in 0..blocks {
                let rows = block * count / blocks..(block + 1) * count / blocks;
                for tile in 0..tiles {
                    let first = tile * factors.columns / tiles;
                    let at = first * planes * stride + panel_index * PANEL;
                    let work = Tile {
                        panel,
                        indices: &factors.indices[rows.clone()],
                        factors: &factors.values[rows.start * width + first * (2 * planes - 1)..],
                        width,
                        base: match base {
                            _ if block > 0 => Base::Out,
                            Some(base) => Base::Given(&base[at..]),
                            None => Base::Zero,
                        },
                        out: &mut out[at..],
                        stride,
                    };
                    // AVX-512 has 32 registers for V × C sums and their operands; the others have 16.
                    match (
                        (tile + 1) * factors.columns / tiles - first,
                        S::F32_LANES == 16,
                    ) {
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
            }
        }
    }
}

// Indexed loops over constant ranges unroll into registers, and closures would not be inlined.
#[allow(clippy::needless_range_loop)]
impl Tile<'_> {
    #[inline(always)]
    fn base<S: Simd>(&self, simd: S, at: usize) -> S::f32s {
        match self.base {
            Base::Zero => simd.splat_f32s(0.0),
            Base::Given(base) => load::<S>(base, at),
            Base::Out => load::<S>(self.out, at),
        }
    }

    /// Adds one real product to `sums`. `PASS` 0, 1 and 2 are t₁, t₂ and t₃ of a complex matrix.
    #[inline(always)]
    fn pass<S: Simd, const V: usize, const C: usize, const PLANES: usize, const PASS: usize>(
        &self,
        simd: S,
        row: usize,
        mut sums: [[S::f32s; V]; C],
    ) -> [[S::f32s; V]; C] {
        let (lanes, step) = (S::F32_LANES, 2 * PLANES - 1);
        for (at, &index) in self.indices.iter().enumerate() {
            let column = &self.panel[index as usize * PLANES * PANEL + row..]
                [..(PLANES - 1) * PANEL + V * lanes];
            let factors = &self.factors[at * self.width..][..C * step];
            let mut entries = [simd.splat_f32s(0.0); V];
            for v in 0..V {
                entries[v] = match PASS {
                    2 => simd.add_f32s(
                        load::<S>(column, v * lanes),
                        load::<S>(column, PANEL + v * lanes),
                    ),
                    _ => load::<S>(column, PASS * PANEL + v * lanes),
                };
            }
            for c in 0..C {
                let factor = simd.splat_f32s(factors[c * step + PASS]);
                for v in 0..V {
                    sums[c][v] = mul_add(simd, entries[v], factor, sums[c][v]);
                }
            }
        }
        sums
    }

    /// Covers the panel in strips of `V` vectors by `C` columns.
    #[inline(always)]
    fn run<S: Simd, const V: usize, const C: usize>(self, simd: S, planes: usize) {
        let (lanes, stride) = (S::F32_LANES, self.stride);
        let zeros = [[simd.splat_f32s(0.0); V]; C];
        for row in (0..PANEL).step_by(V * lanes) {
            if planes == 1 {
                let sums = self.pass::<S, V, C, 1, 0>(simd, row, zeros);
                for c in 0..C {
                    for v in 0..V {
                        let at = c * stride + row + v * lanes;
                        let sum = simd.add_f32s(self.base(simd, at), sums[c][v]);
                        store::<S>(self.out, at, sum);
                    }
                }
                continue;
            }
            let t1 = self.pass::<S, V, C, 2, 0>(simd, row, zeros);
            let t2 = self.pass::<S, V, C, 2, 1>(simd, row, zeros);
            let mut imaginary = zeros;
            for c in 0..C {
                for v in 0..V {
                    let at = 2 * c * stride + row + v * lanes;
                    let real =
                        simd.add_f32s(self.base(simd, at), simd.sub_f32s(t1[c][v], t2[c][v]));
                    store::<S>(self.out, at, real);
                    imaginary[c][v] = simd.sub_f32s(
                        self.base(simd, at + stride),
                        simd.add_f32s(t1[c][v], t2[c][v]),
                    );
                }
            }
            let imaginary = self.pass::<S, V, C, 2, 2>(simd, row, imaginary);
            for c in 0..C {
                for v in 0..V {
                    store::<S>(
                        self.out,
                        (2 * c + 1) * stride + row + v * lanes,
                        imaginary[c][v],
                    );
                }
            }
        }
    }
}
