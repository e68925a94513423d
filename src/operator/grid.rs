//! Signals on a grid of any number of axes, in C order, and transforms along each axis.

use std::sync::Arc;

use num_complex::Complex32;
use rustfft::{Fft, FftPlanner};

use crate::Result;
use crate::error::ensure;

pub(super) struct Grid {
    pub shape: Vec<usize>,
    /// The forward and the inverse FFT of each axis.
    plans: Vec<[Arc<dyn Fft<f32>>; 2]>,
}

/// The points of a grid, which must be usable.
pub(super) fn count(shape: &[usize]) -> Result<usize> {
    let points = shape.iter().try_fold(1usize, |all, &length| all.checked_mul(length));
    let points = points.filter(|points| (1..1 << 32).contains(points));
    ensure!(
        (1..=8).contains(&shape.len()) && points.is_some(),
        "a grid of shape {shape:?} is out of range; it needs 1 to 8 axes, and 1 to 2^32 points"
    );
    let points = points.unwrap_or(0);
    crate::io::check_memory(64.0 * points as f64, &format!("a transform of {points} points"))?;
    Ok(points)
}

impl std::fmt::Debug for Grid {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.shape.fmt(f)
    }
}

impl Grid {
    pub fn new(shape: &[usize]) -> Result<Self> {
        count(shape)?;
        let mut planner = FftPlanner::new();
        let plans = shape.iter().map(|&n| [planner.plan_fft_forward(n), planner.plan_fft_inverse(n)]);
        Ok(Self { plans: plans.collect(), shape: shape.to_vec() })
    }

    pub fn len(&self) -> usize {
        self.shape.iter().product()
    }

    /// Calls `transform(axis, line)` on every line of every axis.
    pub fn along_axes(&self, values: &mut [Complex32], mut transform: impl FnMut(usize, &mut [Complex32])) {
        for (axis, &length) in self.shape.iter().enumerate() {
            let stride: usize = self.shape[axis + 1..].iter().product();
            if stride == 1 {
                values.chunks_exact_mut(length).for_each(|line| transform(axis, line));
                continue;
            }
            let mut line = vec![Complex32::ZERO; length];
            for block in values.chunks_exact_mut(length * stride) {
                for first in 0..stride {
                    line.iter_mut()
                        .zip(block[first..].iter().step_by(stride))
                        .for_each(|(to, from)| *to = *from);
                    transform(axis, &mut line);
                    block[first..].iter_mut().step_by(stride).zip(&line).for_each(|(to, from)| *to = *from);
                }
            }
        }
    }

    /// The FFT of one line of an axis, without any factor.
    pub fn line_fft(&self, axis: usize, inverse: bool, line: &mut [Complex32], scratch: &mut Vec<Complex32>) {
        let plan = &self.plans[axis][usize::from(inverse)];
        scratch.resize(scratch.len().max(plan.get_inplace_scratch_len()), Complex32::ZERO);
        plan.process_with_scratch(line, scratch);
    }

    /// The FFT over all axes, without any factor.
    pub fn fft(&self, inverse: bool, values: &mut [Complex32]) {
        let mut scratch = Vec::new();
        self.along_axes(values, |axis, line| self.line_fft(axis, inverse, line, &mut scratch));
    }

    /// Where each point of a box of this `shape` lies when its corner is at `corner`, wrapping round.
    pub fn places(&self, shape: &[usize], corner: &[usize]) -> Vec<u32> {
        let axes = self.shape.iter().zip(shape).zip(corner);
        axes.fold(vec![0], |places, ((&whole, &length), &first)| {
            let along = move |place: u32| {
                (0..length).map(move |at| place * whole as u32 + ((first + at) % whole) as u32)
            };
            places.into_iter().flat_map(along).collect()
        })
    }
}

/// For each column `[P, rows]`, puts its entries at the places `from` among `size` zeros, lets `transform`
/// work on those, and writes what is then at the places `to`.
pub(super) fn through(
    size: usize,
    [from, to]: [&[u32]; 2],
    (parts, input, out): (usize, &[f32], &mut [f32]),
    transform: impl Fn(&mut [Complex32]),
) {
    let mut values = vec![Complex32::ZERO; size];
    for (input, out) in input.chunks_exact(parts * from.len()).zip(out.chunks_exact_mut(parts * to.len())) {
        values.fill(Complex32::ZERO);
        let ((re, im), (out_re, out_im)) = (input.split_at(from.len()), out.split_at_mut(to.len()));
        from.iter().zip(re).for_each(|(&place, &re)| values[place as usize].re = re);
        from.iter().zip(im).for_each(|(&place, &im)| values[place as usize].im = im);
        transform(&mut values);
        to.iter().zip(out_re).for_each(|(&place, re)| *re = values[place as usize].re);
        to.iter().zip(out_im).for_each(|(&place, im)| *im = values[place as usize].im);
    }
}
