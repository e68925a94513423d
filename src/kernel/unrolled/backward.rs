//! The backward pass of one sample.

use std::cell::RefCell;

use pulp::{Simd, WithSimd};

use super::guard::{Bound, Shortened};
use super::rows::{by_group, clear, group_sums, width, with_width};
use super::tape::{Tape, Taped};
use super::{COEFFICIENTS, Coefficients, Plan, norm, shrink_factor};
use crate::kernel::simd::{Aligned, gather_rows, mul_add, vectors, vectors_mut};

/// Signals by rows. They hold what earlier samples left, so a row is cleared before it is used.
#[derive(Default)]
struct Scratch {
    /// The gradient of a layer's output, and what is known of that of its input.
    after: Aligned,
    before: Aligned,
    adjoint: Adjoint,
}

thread_local! {
    static SCRATCH: RefCell<Scratch> = RefCell::default();
}

/// Products with Gᴴ.
#[derive(Default)]
struct Adjoint {
    every_pilot: Vec<u32>,
    input: Aligned,
    /// Bᴴ times the input.
    residual: Aligned,
    output: Aligned,
}

impl Adjoint {
    /// Sets the output to Gᴴ times the input, which lies on `rows`, on the rows `wanted`. With `by_weights`,
    /// `residual` is sure to be filled.
    fn apply(&mut self, plan: &Plan, rows: &[u32], wanted: &[u32], by_weights: bool) {
        let Self { every_pilot, input, residual, output } = self;
        let (set, length, width) = (plan.set, plan.pilot_length(), width(plan.form.lines));
        let gram =
            plan.gram.as_ref().filter(|_| rows.len() * wanted.len() <= (rows.len() + wanted.len()) * length);
        every_pilot.extend(every_pilot.len() as u32..length as u32);
        let every_pilot = &every_pilot[..length];
        if by_weights || (gram.is_none() && !wanted.is_empty()) {
            residual.grow(length * width);
            plan.weights.gather::<true>(set, rows, input, every_pilot, residual, width);
        }
        match gram {
            Some(gram) => gram.gather::<true>(set, rows, input, wanted, output, width),
            None => plan.sensing.gather::<true>(set, every_pilot, residual, wanted, output, width),
        }
    }

    /// Adds `factor` times the last residual to the gradient of Y, `[M, P, L]`.
    fn add_residual(&self, plan: &Plan, factor: f32, measurements: &mut [f32]) {
        let (length, width) = (plan.pilot_length(), width(plan.form.lines));
        for (at, sum) in measurements.iter_mut().enumerate() {
            *sum += factor * self.residual[at % length * width + at / length];
        }
    }
}

impl Plan {
    /// From the gradient of the last X, `[M, P, N]`, finds those of the coefficients of the layers
    /// from `first` on and, if asked, adds that of Y to `measurements`, `[M, P, L]`.
    pub(super) fn backward(
        &self,
        tape: &Tape,
        layers: &[Coefficients],
        first: usize,
        output: &[f32],
        measurements: Option<&mut [f32]>,
    ) -> Vec<Coefficients> {
        SCRATCH.with_borrow_mut(|scratch| {
            let Scratch { after, before, adjoint: Adjoint { input, output: image, .. } } = scratch;
            for signal in [after, before, input, image] {
                signal.grow(self.devices() * width(self.form.lines));
            }
            self.set.run(Backward { plan: self, scratch, tape, layers, first, output, measurements })
        })
    }
}

struct Backward<'a> {
    plan: &'a Plan,
    scratch: &'a mut Scratch,
    tape: &'a Tape,
    layers: &'a [Coefficients],
    first: usize,
    output: &'a [f32],
    measurements: Option<&'a mut [f32]>,
}

impl WithSimd for Backward<'_> {
    type Output = Vec<Coefficients>;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> Vec<Coefficients> {
        let form = &self.plan.form;
        match form.groups {
            1 => with_width!(form.lines, |width| self.run::<S, 1>(simd, width)),
            _ => self.run::<S, 2>(simd, width(form.lines)),
        }
    }
}

impl Backward<'_> {
    #[inline(always)]
    fn run<S: Simd, const GROUPS: usize>(mut self, simd: S, width: usize) -> Vec<Coefficients> {
        let Self { plan, tape, layers, first, .. } = self;
        let (last, each) = (tape.support(layers.len()), width / S::F32_LANES);
        clear(&mut self.scratch.after, last, width);
        for row in last.iter().map(|&row| row as usize) {
            let out = &mut self.scratch.after[row * width..];
            gather_rows(self.output, [plan.form.lines, plan.devices()], std::iter::once((row, out)));
        }
        clear(&mut self.scratch.before, tape.support(layers.len().saturating_sub(1)), width);
        let mut gradients = vec![[0.0; COEFFICIENTS]; layers.len()];
        for (layer, &coefficients @ [step, _, _, momentum, reach]) in
            layers.iter().enumerate().skip(first).rev()
        {
            let Taped { shrunk, moves, shortened } = &tape.layers[layer];
            let [mut by_length, mut by_share] = [0.0; 2];
            if let Some(shortened) = *shortened {
                by_share = self.through_guard(simd, shortened, tape.moves.get(moves, width), width);
                by_length = if matches!(shortened.bound, Bound::Length(_)) { -by_share / step } else { 0.0 };
            }
            let (rows, kept) = tape.shrunk.get(shrunk, width);
            let [by_step, by_threshold, by_concavity, by_momentum] =
                self.through_shrinkage::<S, GROUPS>(simd, coefficients, (rows, kept), width);
            gradients[layer] =
                [by_length + by_step, by_threshold, by_concavity, by_momentum, by_share / reach];

            // `after` is done with, and now collects the gradient of the X before the input.
            let Scratch { after, before, adjoint } = &mut *self.scratch;
            clear(after, tape.support(layer.saturating_sub(1)), width);
            let inputs = if layer > first { tape.support(layer) } else { &[] };
            adjoint.apply(plan, rows, inputs, self.measurements.is_some());
            let terms = [(1.0 + momentum, rows, &adjoint.input), (-step, inputs, &adjoint.output)];
            for (factor, rows, values) in terms {
                add_rows(simd, factor, rows, values, before, each);
            }
            add_rows(simd, -momentum, rows, &adjoint.input, after, each);
            if let Some(measurements) = &mut self.measurements {
                adjoint.add_residual(plan, step, measurements);
            }
            std::mem::swap(after, before);
        }
        gradients
    }

    /// Takes the gradient of X back to that of V, as the adjoint's input. Returns those of γ, θ, κ and β.
    #[inline(always)]
    fn through_shrinkage<S: Simd, const GROUPS: usize>(
        &mut self,
        simd: S,
        [_, threshold, concavity, ..]: Coefficients,
        (rows, kept): (&[u32], &[f32]),
        width: usize,
    ) -> [f32; 4] {
        let (each, gain, zero) = (width / S::F32_LANES, (1.0 - concavity).recip(), simd.splat_f32s(0.0));
        let Scratch { after, adjoint, .. } = &mut *self.scratch;
        let (after, inputs) =
            (vectors::<S>(after), vectors_mut::<S>(&mut adjoint.input).chunks_exact_mut(each));
        let ([mut by_step, mut by_momentum], [mut by_threshold, mut by_concavity]) = ([zero; 2], [0.0; 2]);
        for ((&row, kept), out) in rows.iter().zip(vectors::<S>(kept).chunks_exact(3 * each)).zip(inputs) {
            let (gradient, [mut energy, mut projection]) = (&after[row as usize * each..][..each], [zero; 2]);
            for at in 0..each {
                energy = mul_add(simd, kept[at], kept[at], energy);
                projection = mul_add(simd, kept[at], gradient[at], projection);
            }
            let (mut factors, mut radial) =
                (group_sums::<S, GROUPS>(simd, energy), group_sums::<S, GROUPS>(simd, projection));
            for (factor, radial) in factors.iter_mut().zip(&mut radial) {
                let inverse = norm(*factor).recip();
                *factor = shrink_factor(threshold * inverse, gain);
                let slope = *radial * gain * f32::from((*factor > 0.0) & (*factor < 1.0));
                *radial = slope * inverse * (threshold * inverse) * inverse;
                (by_threshold, by_concavity) =
                    (by_threshold - slope * inverse, by_concavity + slope * *factor);
            }
            for at in 0..each {
                let along = simd.mul_f32s(by_group(simd, radial), kept[at]);
                out[at] = mul_add(simd, by_group(simd, factors), gradient[at], along);
                by_step = mul_add(simd, out[at], kept[each + at], by_step);
                by_momentum = mul_add(simd, out[at], kept[2 * each + at], by_momentum);
            }
        }
        [simd.reduce_sum_f32s(by_step), by_threshold, by_concavity, simd.reduce_sum_f32s(by_momentum)]
    }

    /// Takes `after` from the gradient of X + t D to that of X + D, and adds the rest to the gradients of
    /// X and of Y. Returns the gradient of log t.
    #[inline(always)]
    fn through_guard<S: Simd>(
        &mut self,
        simd: S,
        Shortened { share, bound, curvature }: Shortened,
        (rows, kept): (&[u32], &[f32]),
        width: usize,
    ) -> f32 {
        let (each, Scratch { after, before, adjoint }) = (width / S::F32_LANES, &mut *self.scratch);
        let (after, before) = (vectors_mut::<S>(after), vectors_mut::<S>(before));
        let moves =
            || rows.iter().map(|&row| row as usize * each).zip(vectors::<S>(kept).chunks_exact(3 * each));
        let mut along = simd.splat_f32s(0.0);
        for ((row, kept), input) in moves().zip(vectors_mut::<S>(&mut adjoint.input).chunks_exact_mut(each)) {
            for at in 0..each {
                (input[at], along) = (kept[at], mul_add(simd, kept[at], after[row + at], along));
            }
        }
        let by_share = share * simd.reduce_sum_f32s(along);
        let (by_length, by_descent) = match bound {
            Bound::Length(length) => (2.0 * by_share / length, 0.0),
            Bound::Descent(descent) => (0.0, by_share / descent),
        };
        adjoint.apply(self.plan, rows, rows, self.measurements.is_some());
        for ((row, kept), mirrored) in moves().zip(vectors::<S>(&adjoint.output).chunks_exact(each)) {
            for at in 0..each {
                let (outer, both) = (after[row + at], simd.add_f32s(kept[each + at], mirrored[at]));
                let mut by_move = simd.mul_f32s(simd.splat_f32s(share), outer);
                let terms =
                    [(by_length, kept[at]), (by_descent, kept[2 * each + at]), (-by_share / curvature, both)];
                for (factor, vector) in terms {
                    by_move = mul_add(simd, simd.splat_f32s(factor), vector, by_move);
                }
                let rest =
                    mul_add(simd, simd.splat_f32s(-by_descent), mirrored[at], simd.sub_f32s(outer, by_move));
                (before[row + at], after[row + at]) = (simd.add_f32s(before[row + at], rest), by_move);
            }
        }
        if let Some(measurements) = &mut self.measurements {
            adjoint.add_residual(self.plan, by_descent, measurements);
        }
        by_share
    }
}

/// Adds `factor` times the values, row after row of `each` vectors, to the given rows of `sums`.
#[inline(always)]
fn add_rows<S: Simd>(simd: S, factor: f32, rows: &[u32], values: &[f32], sums: &mut [f32], each: usize) {
    let sums = vectors_mut::<S>(sums);
    for (&row, values) in rows.iter().zip(vectors::<S>(values).chunks_exact(each)) {
        for (sum, &value) in sums[row as usize * each..][..each].iter_mut().zip(values) {
            *sum = mul_add(simd, simd.splat_f32s(factor), value, *sum);
        }
    }
}
