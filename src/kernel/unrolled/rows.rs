//! Signals by rows, each padded with zeros to whole cache lines so that it is a vector or a few.

use pulp::Simd;

use crate::kernel::simd::{Aligned, LINE, alternating};

/// The floats that a row of so many lines takes.
#[inline(always)]
pub(super) fn width(lines: usize) -> usize {
    lines.next_multiple_of(LINE)
}

/// X, `[N][width]`, with the rows that are not zero in ascending order.
#[derive(Debug, Default)]
pub(super) struct Iterate {
    pub values: Aligned,
    pub support: Vec<u32>,
}

impl Iterate {
    pub fn new(rows: usize, lines: usize) -> Self {
        Self { values: Aligned::zeros(rows * width(lines)), support: Vec::with_capacity(rows) }
    }

    #[inline(always)]
    pub fn row(&self, row: u32, width: usize) -> &[f32] {
        &self.values[row as usize * width..][..width]
    }

    #[inline(always)]
    pub fn clear(&mut self, width: usize) {
        clear(&mut self.values, &self.support, width);
        self.support.clear();
    }

    /// Writes its rows into a signal whose lines are `stride` apart.
    #[inline(always)]
    pub fn scatter(&self, signal: &mut [f32], [lines, stride]: [usize; 2]) {
        let (values, width) = (&*self.values, width(lines));
        for line in 0..lines {
            let out = &mut signal[line * stride..][..stride];
            for row in self.support.iter().map(|&row| row as usize) {
                out[row] = values[row * width + line];
            }
        }
    }

    /// The rows of either support, in ascending order.
    #[inline(always)]
    pub fn union<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = u32> {
        let (mut a, mut b) = (0, 0);
        std::iter::from_fn(move || {
            let next = |support: &[u32], at: usize| support.get(at).copied().unwrap_or(u32::MAX);
            let (own, others) = (next(&self.support, a), next(&other.support, b));
            (a, b) = (a + usize::from(own <= others), b + usize::from(others <= own));
            Some(own.min(others)).filter(|&row| row != u32::MAX)
        })
    }
}

/// Sets some rows to zero.
#[inline(always)]
pub(super) fn clear(values: &mut [f32], rows: &[u32], width: usize) {
    // Line by line, since a loop over a row would become a call.
    for first in (0..width).step_by(LINE) {
        for &row in rows {
            values[row as usize * width + first..][..LINE].fill(0.0);
        }
    }
}

/// The sum over each group's lanes. Two groups are the real and the imaginary parts.
#[inline(always)]
pub(super) fn group_sums<S: Simd, const GROUPS: usize>(simd: S, vector: S::f32s) -> [f32; GROUPS] {
    let mut sums = [0.0; GROUPS];
    if GROUPS == 1 {
        sums[0] = simd.reduce_sum_f32s(vector);
    } else {
        let both = simd.reduce_sum_c32s(bytemuck::cast(vector));
        (sums[0], sums[GROUPS - 1]) = (both.re, both.im);
    }
    sums
}

/// Each group's number on its lanes.
#[inline(always)]
pub(super) fn by_group<S: Simd, const GROUPS: usize>(simd: S, values: [f32; GROUPS]) -> S::f32s {
    if GROUPS == 1 { simd.splat_f32s(values[0]) } else { alternating(simd, values[0], values[GROUPS - 1]) }
}

/// Evaluates an expression with a constant width if rows are one cache line, which unrolls its loops over a row.
macro_rules! with_width {
    ($lines:expr, |$width:ident| $body:expr) => {
        match $crate::kernel::unrolled::rows::width($lines) {
            $crate::kernel::simd::LINE => {
                let $width = $crate::kernel::simd::LINE;
                $body
            }
            $width => $body,
        }
    };
}
pub(super) use with_width;
