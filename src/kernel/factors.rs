//! The right-hand side of a product, laid out for its inner loop.

use num_complex::Complex32;
use pulp::{Simd, WithSimd};

use super::simd::{Aligned, InstructionSet, LINE, choose, store, swap_pairs, vectors, vectors_mut};

/// The distances in the values from one row to the next, from one column to the next, and from a real
/// part to itself, to its imaginary part and to the sum of the two.
#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Layout {
    pub row: usize,
    pub column: usize,
    pub parts: [usize; 3],
}

/// The non-zero rows of the right-hand side.
#[derive(Debug, Default)]
pub(super) struct Factors {
    /// In ascending order.
    pub indices: Vec<u32>,
    /// A number for each row and column; for a complex matrix, three.
    pub values: Aligned,
    pub layout: Layout,
    /// Signal columns for a complex matrix; lines for a real one.
    pub columns: usize,
    pub planes: usize,
    /// Whether the values lie line by line, with none of the rows left out.
    whole: bool,
    pub backwards: bool,
    /// For products by FFT.
    pub scratch: Vec<Complex32>,
}

impl Factors {
    /// Room for `rows` rows of `lines` lines, to multiply a matrix with `planes` planes.
    pub fn new(rows: usize, lines: usize, planes: usize) -> Self {
        let rows = rows.next_multiple_of(LINE) + LINE;
        let values = Aligned::zeros(rows * planes * lines.next_multiple_of(LINE));
        let mut factors = Self { indices: Vec::with_capacity(rows), values, planes, ..Self::default() };
        factors.reset(lines);
        factors
    }

    /// Empties the list, to be filled row by row. `lines` may be fewer than it was made for.
    #[inline(always)]
    pub fn reset(&mut self, lines: usize) {
        let (width, planes) = (lines.next_multiple_of(LINE), self.planes);
        self.indices.clear();
        (self.columns, self.whole) = (if planes == 2 { lines / 2 } else { lines }, false);
        self.layout = Layout { row: planes * width, column: planes, parts: [0, 1, width] };
    }

    /// Lays the listed rows out line by line, and returns the distance between lines.
    #[inline(always)]
    fn by_lines(&mut self) -> usize {
        // An odd number of cache lines keeps the lines from falling into the same cache sets.
        let pitch = (self.len().div_ceil(LINE) | 1) * LINE;
        self.layout = Layout { row: 1, column: (2 * self.planes - 1) * pitch, parts: [0, pitch, 2 * pitch] };
        pitch
    }

    pub fn len(&self) -> usize {
        self.indices.len()
    }

    pub fn is_whole(&self) -> bool {
        self.whole
    }

    /// Whether the values reach to the last entry that the layout names.
    pub fn is_complete(&self) -> bool {
        let Layout { row, column, parts } = self.layout;
        let last = |count: usize| count.saturating_sub(1);
        last(self.len()) * row + last(self.columns) * column + parts[2 * self.planes - 2] < self.values.len()
    }

    /// Adds the negative of row `index`, whose lines are padded to whole cache lines.
    #[inline(always)]
    pub fn push_negated<S: Simd>(&mut self, simd: S, index: u32, row: &[f32]) {
        let slots = &mut self.values[self.indices.len() * self.layout.row..][..self.layout.row];
        let (slots, sums) = vectors_mut::<S>(slots).split_at_mut(row.len() / S::F32_LANES);
        self.indices.push(index);
        for (at, &values) in vectors::<S>(row).iter().enumerate() {
            slots[at] = simd.neg_f32s(values);
            if let Some(sum) = sums.get_mut(at) {
                *sum = simd.sub_f32s(slots[at], swap_pairs(simd, values));
            }
        }
    }

    /// Adds row `index`, whose value on each line is `value(line)`.
    pub fn push(&mut self, index: usize, value: impl Fn(usize) -> f32) {
        let Layout { row, parts: [.., sums], .. } = self.layout;
        let slots = &mut self.values[self.indices.len() * row..][..row];
        self.indices.push(index as u32);
        (0..self.columns * self.planes).for_each(|line| slots[line] = value(line));
        for real in (0..2 * self.columns * (self.planes - 1)).step_by(2) {
            slots[sums + real] = slots[real] + slots[real + 1];
        }
    }

    /// Becomes the negative of `count` lines that lie `stride` apart, on those of the first `rows` rows whose marks
    /// [`choose`] takes. Returns how many they are.
    #[inline(always)]
    pub fn set_chosen<S: Simd>(
        &mut self,
        simd: S,
        (marks, limit): (&[f32], f32),
        lines: &[f32],
        shape @ [count, rows, stride]: [usize; 3],
    ) -> usize {
        self.reset(count);
        self.indices.resize(rows.next_multiple_of(LINE), 0);
        let found = choose::<S>(marks, rows, limit, &mut self.indices);
        self.indices.truncate(found);
        // Nearly all rows are quicker to copy than to pick.
        if 16 * found > 15 * rows {
            self.set_lines(simd, -1.0, lines, shape);
        } else {
            self.gather_negated(simd, lines, stride);
        }
        found
    }

    #[inline(always)]
    fn gather_negated<S: Simd>(&mut self, simd: S, lines: &[f32], stride: usize) {
        let pitch = self.by_lines();
        let (rows, values, planes) = (&self.indices[..], &mut *self.values, self.planes);
        for column in 0..self.columns {
            for part in 0..planes {
                let line = &lines[(column * planes + part) * stride..][..stride];
                let slots = &mut values[column * self.layout.column + part * pitch..];
                for (slot, &row) in slots.iter_mut().zip(rows) {
                    *slot = -line[row as usize];
                }
            }
        }
        for column in 0..self.columns * (planes - 1) {
            let (parts, sums) = values[3 * column * pitch..][..3 * pitch].split_at_mut(2 * pitch);
            let pairs = vectors::<S>(parts).iter().zip(vectors::<S>(&parts[pitch..]));
            for (sum, (&re, &im)) in vectors_mut::<S>(sums).iter_mut().zip(pairs) {
                *sum = simd.add_f32s(re, im);
            }
        }
    }

    /// Makes products take the panels in the other order, so that the next begins with what is still in cache.
    pub fn turn_round(&mut self) {
        self.backwards = !self.backwards;
    }

    /// Becomes `sign` times the first `rows` rows of `count` lines that lie `stride` apart.
    #[inline(always)]
    pub fn set_lines<S: Simd>(
        &mut self,
        simd: S,
        sign: f32,
        lines: &[f32],
        [count, rows, stride]: [usize; 3],
    ) {
        self.reset(count);
        self.indices.extend(0..rows as u32);
        self.whole = true;
        let (pitch, planes, sign) = (self.by_lines(), self.planes, simd.splat_f32s(sign));
        let values = &mut *self.values;
        for column in 0..self.columns {
            let slots = &mut values[column * self.layout.column..];
            let (real, imaginary) =
                (&lines[column * planes * stride..], &lines[((column + 1) * planes - 1) * stride..]);
            let mut at = 0;
            while at < rows {
                // What follows the last row is never multiplied.
                let re = simd.mul_f32s(sign, load_padded(simd, &real[at..]));
                store::<S>(slots, at, re);
                if planes == 2 {
                    let im = simd.mul_f32s(sign, load_padded(simd, &imaginary[at..]));
                    store::<S>(slots, pitch + at, im);
                    store::<S>(slots, 2 * pitch + at, simd.add_f32s(re, im));
                }
                at += S::F32_LANES;
            }
        }
    }

    /// [`set_lines`](Self::set_lines) with their own sign, for code that is not compiled for the set.
    pub fn take(&mut self, set: InstructionSet, lines: &[f32], shape: [usize; 3]) {
        struct Take<'a>(&'a mut Factors, &'a [f32], [usize; 3]);
        impl WithSimd for Take<'_> {
            type Output = ();

            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                self.0.set_lines(simd, 1.0, self.1, self.2);
            }
        }
        set.run(Take(self, lines, shape));
    }
}

/// The first vector of a slice, with zeros if that is shorter.
#[inline(always)]
fn load_padded<S: Simd>(simd: S, values: &[f32]) -> S::f32s {
    match vectors::<S>(values).first() {
        Some(&vector) => vector,
        None => simd.partial_load_f32s(values),
    }
}
