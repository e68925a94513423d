//! A layer on rows that lie side by side, so that all of it runs on whole vectors.

use pulp::Simd;

use super::Coefficients;
use super::guard::{self, Measures, Shortened};
use crate::kernel::panels::stride;
use crate::kernel::simd::{Aligned, mul_add, vectors, vectors_mut};

/// The signals are `[line][stride(rows)]`, with zeros to fill the vector of the last row.
#[derive(Debug, Default)]
pub(super) struct Lanes {
    pub shape: Shape,
    pub current: Aligned,
    pub previous: Aligned,
    /// U at the current X, and at the previous one.
    pub update: Aligned,
    pub earlier: Aligned,
}

#[derive(Debug, Default, Clone, Copy)]
pub(super) struct Shape {
    pub lines: usize,
    pub rows: usize,
}

impl Shape {
    /// The vectors of a signal that hold the rows of one line.
    #[inline(always)]
    pub fn line<S: Simd>(self, signal: &[f32], line: usize) -> &[S::f32s] {
        &vectors::<S>(signal)[line * (stride(self.rows) / S::F32_LANES)..][..self.rows.div_ceil(S::F32_LANES)]
    }

    #[inline(always)]
    pub fn line_mut<S: Simd>(self, signal: &mut [f32], line: usize) -> &mut [S::f32s] {
        &mut vectors_mut::<S>(signal)[line * (stride(self.rows) / S::F32_LANES)..]
            [..self.rows.div_ceil(S::F32_LANES)]
    }

    /// `out` = a + factor · b.
    #[inline(always)]
    pub fn add_scaled<S: Simd>(self, simd: S, a: &[f32], factor: f32, b: &[f32], out: &mut [f32]) {
        for line in 0..self.lines {
            let terms = self.line::<S>(a, line).iter().zip(self.line::<S>(b, line));
            for (out, (&a, &b)) in self.line_mut::<S>(out, line).iter_mut().zip(terms) {
                *out = mul_add(simd, simd.splat_f32s(factor), b, a);
            }
        }
    }
}

/// V = X + β (X − X_previous) + γ U, from those three.
#[inline(always)]
fn advanced<S: Simd>(
    simd: S,
    [step, _, _, momentum, _]: Coefficients,
    [now, before, update]: [S::f32s; 3],
) -> S::f32s {
    let point = mul_add(simd, simd.splat_f32s(momentum), simd.sub_f32s(now, before), now);
    mul_add(simd, simd.splat_f32s(step), update, point)
}

/// [`shrink_factor`](super::shrink_factor) on each lane, from its energy.
#[inline(always)]
fn shrink_factors<S: Simd>(simd: S, energy: S::f32s, threshold: f32, gain: f32) -> S::f32s {
    let (zero, one, least) = (simd.splat_f32s(0.0), simd.splat_f32s(1.0), simd.splat_f32s(1e-24));
    let norm = simd.sqrt_f32s(simd.select_f32s(simd.less_than_f32s(energy, least), least, energy));
    let kept = simd.sub_f32s(one, simd.div_f32s(simd.splat_f32s(threshold), norm));
    let factor = simd.mul_f32s(kept, simd.splat_f32s(gain));
    let factor = simd.select_f32s(simd.less_than_f32s(factor, zero), zero, factor);
    simd.select_f32s(simd.greater_than_f32s(factor, one), one, factor)
}

impl Lanes {
    /// With room for up to `rows` rows.
    pub fn new(lines: usize, rows: usize) -> Self {
        let [current, previous, update, earlier] = [(); 4].map(|()| Aligned::zeros(lines * stride(rows)));
        Self { shape: Shape { lines, rows }, current, previous, update, earlier }
    }

    /// Leaves Nesterov's point in `earlier`, for which a layer without a guard has no other use.
    #[inline(always)]
    pub fn extrapolate<S: Simd>(&mut self, simd: S, momentum: f32) {
        let (shape, out) = (self.shape, &mut self.earlier);
        for line in 0..shape.lines {
            let points =
                shape.line::<S>(&self.current, line).iter().zip(shape.line::<S>(&self.previous, line));
            for (out, (&now, &before)) in shape.line_mut::<S>(out, line).iter_mut().zip(points) {
                *out = mul_add(simd, simd.splat_f32s(momentum), simd.sub_f32s(now, before), now);
            }
        }
    }

    /// Writes V into `out`.
    #[inline(always)]
    pub fn advance<S: Simd>(&self, simd: S, coefficients: Coefficients, out: &mut [f32]) {
        let shape = self.shape;
        for line in 0..shape.lines {
            let points =
                shape.line::<S>(&self.current, line).iter().zip(shape.line::<S>(&self.previous, line));
            let inputs = points.zip(shape.line::<S>(&self.update, line));
            for (out, ((&now, &before), &update)) in shape.line_mut::<S>(out, line).iter_mut().zip(inputs) {
                *out = advanced(simd, coefficients, [now, before, update]);
            }
        }
    }

    /// Writes the next X over the previous one, and swaps them.
    #[inline(always)]
    pub fn shrink<S: Simd>(&mut self, simd: S, groups: usize, coefficients: Coefficients) {
        match self.shape.lines == groups {
            true => self.shrink_numbers(simd, coefficients),
            false => self.shrink_groups(simd, groups, coefficients),
        }
        std::mem::swap(&mut self.current, &mut self.previous);
    }

    /// A group of one number needs neither a root nor a division.
    #[inline(always)]
    fn shrink_numbers<S: Simd>(
        &mut self,
        simd: S,
        coefficients @ [_, threshold, concavity, ..]: Coefficients,
    ) {
        let (shape, gain) = (self.shape, simd.splat_f32s((1.0 - concavity).recip()));
        let (low, high) = (simd.splat_f32s(-threshold), simd.splat_f32s(threshold));
        for line in 0..shape.lines {
            let inputs = shape.line::<S>(&self.current, line).iter().zip(shape.line::<S>(&self.update, line));
            for (next, (&now, &update)) in
                shape.line_mut::<S>(&mut self.previous, line).iter_mut().zip(inputs)
            {
                let moved = advanced(simd, coefficients, [now, *next, update]);
                let excess = simd.sub_f32s(moved, simd.min_f32s(simd.max_f32s(moved, low), high));
                let shrunk = simd.mul_f32s(excess, gain);
                let is_less = simd.less_than_f32s(simd.abs_f32s(shrunk), simd.abs_f32s(moved));
                *next = simd.select_f32s(is_less, shrunk, moved);
            }
        }
    }

    #[inline(always)]
    fn shrink_groups<S: Simd>(&mut self, simd: S, groups: usize, coefficients: Coefficients) {
        let (Shape { lines, rows }, [_, threshold, concavity, ..]) = (self.shape, coefficients);
        let (pitch, gain) = (stride(rows) / S::F32_LANES, (1.0 - concavity).recip());
        let size = lines * pitch;
        let (current, update) = (&vectors::<S>(&self.current)[..size], &vectors::<S>(&self.update)[..size]);
        let next = &mut vectors_mut::<S>(&mut self.previous)[..size];
        // Two vectors at a time, since each waits long for its root. The stride leaves room for the second.
        for first in (0..rows.div_ceil(S::F32_LANES)).step_by(2) {
            for group in 0..groups {
                let (mut energies, mut at) = ([simd.splat_f32s(0.0); 2], group * pitch + first);
                while at + 1 < size {
                    for v in 0..2 {
                        next[at + v] =
                            advanced(simd, coefficients, [current[at + v], next[at + v], update[at + v]]);
                        energies[v] = mul_add(simd, next[at + v], next[at + v], energies[v]);
                    }
                    at += groups * pitch;
                }
                let factors = [
                    shrink_factors(simd, energies[0], threshold, gain),
                    shrink_factors(simd, energies[1], threshold, gain),
                ];
                at = group * pitch + first;
                while at + 1 < size {
                    for v in 0..2 {
                        next[at + v] = simd.mul_f32s(next[at + v], factors[v]);
                    }
                    at += groups * pitch;
                }
            }
        }
    }

    /// How the guard cuts the last move, if it does.
    #[inline(always)]
    pub fn overshoot<S: Simd>(&self, simd: S, coefficients: Coefficients) -> Option<Shortened> {
        let (shape, mut measures) = (self.shape, Measures::new(simd));
        for line in 0..shape.lines {
            let points =
                shape.line::<S>(&self.previous, line).iter().zip(shape.line::<S>(&self.current, line));
            let updates =
                shape.line::<S>(&self.earlier, line).iter().zip(shape.line::<S>(&self.update, line));
            for ((&before, &now), (&pull, &after)) in points.zip(updates) {
                measures.add([before, now], [pull, after]);
            }
        }
        measures.shortened(coefficients)
    }

    /// Takes only this share of the last move.
    #[inline(always)]
    pub fn shorten<S: Simd>(&mut self, simd: S, share: f32) {
        let shape = self.shape;
        for (now, before) in [(&mut *self.current, &*self.previous), (&mut *self.update, &*self.earlier)] {
            for line in 0..shape.lines {
                guard::shorten(simd, share, shape.line::<S>(before, line), shape.line_mut::<S>(now, line));
            }
        }
    }

    /// ‖X − other‖² and ‖X‖².
    #[inline(always)]
    pub fn distance<S: Simd>(&self, simd: S, other: &[f32]) -> [f32; 2] {
        let (shape, [mut change, mut size]) = (self.shape, [simd.splat_f32s(0.0); 2]);
        for line in 0..shape.lines {
            for (&now, &then) in shape.line::<S>(&self.current, line).iter().zip(shape.line::<S>(other, line))
            {
                let difference = simd.sub_f32s(now, then);
                (change, size) =
                    (mul_add(simd, difference, difference, change), mul_add(simd, now, now, size));
            }
        }
        [simd.reduce_sum_f32s(change), simd.reduce_sum_f32s(size)]
    }
}
