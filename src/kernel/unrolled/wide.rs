//! Layers on all rows side by side, for when the work on each active row would outweigh the products.
//!
//! That is so if many rows are active, or if a row is a number or two. Only the products then visit the
//! support alone. They serve inference, and keep no tape.

use pulp::{Simd, WithSimd};

use super::forward::{Progress, Request, Sink, Workspace};
use super::lanes::Shape;
use super::rows::{Iterate, width};
use super::{Plan, has_settled};
use crate::kernel::factors::Factors;
use crate::kernel::panels::stride;
use crate::kernel::simd::{choose, gather_rows, vectors_mut};

/// The work on one row by itself costs as much as that on this many numbers that lie side by side.
const ROW_COST: usize = 32;

/// A longer run without extrapolation may be converging, and then gains more from the narrow layers.
const MOST_LAYERS: usize = 64;

impl Plan {
    /// Whether the wide layers pay with so many active rows, after `done` layers.
    pub(super) fn suits_wide(&self, support: usize, done: usize) -> bool {
        // Of rows so short, enough are active in all but the emptiest samples.
        let support = if done == 0 && self.form.lines <= 2 { self.devices() / 16 } else { support };
        let may_narrow = !self.form.nesterov && done >= MOST_LAYERS && 2 * support <= self.devices();
        self.form.is_uniform()
            && !may_narrow
            && support * ROW_COST >= self.devices() * self.form.lines.min(16)
    }
}

/// Takes over from the layers by rows, and hands back to them once the support has shrunk.
pub(super) struct Wide<'a, 'b, 'c> {
    pub workspace: &'a mut Workspace,
    pub plan: &'a Plan,
    pub request: Request<'a>,
    pub sink: &'a mut Sink<'b, 'c>,
    pub progress: &'a mut Progress,
}

/// A number for each row of `signal` that is zero if the row is. `scratch` is room for a line.
#[inline(always)]
fn marks<'a, S: Simd>(simd: S, signal: &'a [f32], shape: Shape, scratch: &'a mut [f32]) -> &'a [f32] {
    if shape.lines == 1 {
        return signal;
    }
    let marks = vectors_mut::<S>(scratch);
    for (mark, &values) in marks.iter_mut().zip(shape.line::<S>(signal, 0)) {
        *mark = simd.abs_f32s(values);
    }
    for line in 1..shape.lines {
        for (mark, &values) in marks.iter_mut().zip(shape.line::<S>(signal, line)) {
            *mark = simd.add_f32s(*mark, simd.abs_f32s(values));
        }
    }
    scratch
}

/// Takes the negative of `signal` as the factors, and returns the size of its support.
#[inline(always)]
fn negate<S: Simd>(
    simd: S,
    signal: &[f32],
    shape: Shape,
    scratch: &mut [f32],
    factors: &mut Factors,
) -> usize {
    let marks = marks(simd, signal, shape, scratch);
    factors.set_chosen(simd, (marks, 0.0), signal, [shape.lines, shape.rows, stride(shape.rows)])
}

impl Iterate {
    /// Moves its rows into a signal by lines.
    fn spread(&mut self, signal: &mut [f32], Shape { lines, rows }: Shape) {
        signal.fill(0.0);
        self.scatter(signal, [lines, stride(rows)]);
        self.clear(width(lines));
    }

    /// The reverse.
    #[inline(always)]
    fn collect<S: Simd>(&mut self, simd: S, signal: &[f32], shape: Shape, own: (&mut [f32], &mut [u32])) {
        let ((scratch, found), Shape { lines, rows }) = (own, shape);
        let count = choose::<S>(marks(simd, signal, shape, scratch), rows, 0.0, found);
        self.support.extend_from_slice(&found[..count]);
        for row in self.support.iter().map(|&row| row as usize) {
            let out = &mut self.values[row * width(lines)..];
            gather_rows(signal, [lines, stride(rows)], std::iter::once((row, out)));
        }
    }
}

impl WithSimd for Wide<'_, '_, '_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { workspace: own, plan, request, sink, progress } = self;
        let mut lanes = std::mem::take(&mut own.wide);
        let (form, shape, devices) = (&plan.form, lanes.shape, plan.devices());
        own.current.spread(&mut lanes.current, shape);
        own.previous.spread(&mut lanes.previous, shape);
        std::mem::swap(&mut own.update, &mut lanes.update);
        while progress.goes_on(request) {
            let (coefficients, mut active) = (request.layers[progress.done], 0);
            if progress.done == 0 || !form.guarded {
                if form.nesterov {
                    lanes.extrapolate(simd, coefficients[3]);
                }
                let point = if form.nesterov { &lanes.earlier } else { &lanes.current };
                active = negate(simd, point, shape, &mut own.energies, &mut own.factors);
                own.update_from_factors(plan, request, &mut lanes.update);
            }
            lanes.shrink(simd, form.groups, coefficients);
            if form.guarded {
                std::mem::swap(&mut lanes.update, &mut lanes.earlier);
                active = negate(simd, &lanes.current, shape, &mut own.energies, &mut own.factors);
                own.update_from_factors(plan, request, &mut lanes.update);
                if let Some(shortened) = lanes.overshoot(simd, coefficients) {
                    lanes.shorten(simd, shortened.share);
                }
            }
            progress.done += 1;
            if let Some(tolerance) = request.tolerance {
                let [change, energy] = lanes.distance(simd, &lanes.previous);
                progress.settled = has_settled(tolerance, progress.done, change, energy);
            }
            while let Some(at) = progress.next_output(request) {
                for (out, line) in
                    sink.signals[at].chunks_exact_mut(devices).zip(lanes.current.chunks(stride(devices)))
                {
                    for (out, value) in out.iter_mut().zip(line) {
                        // The sum takes −0 to 0.
                        *out = value + 0.0;
                    }
                }
                if let Some(misfit) = sink.misfits.get_mut(at) {
                    negate(simd, &lanes.current, shape, &mut own.energies, &mut own.factors);
                    *misfit = own.misfit_of_factors(simd, plan, request.measurements);
                }
            }
            // The margin keeps a support at the limit from going to and fro. The first X without a guard is zero.
            let is_known = form.guarded || progress.done > 1;
            if is_known && progress.goes_on(request) && !plan.suits_wide(active + active / 2, progress.done) {
                own.current.collect(simd, &lanes.current, shape, (&mut own.energies, &mut own.candidates));
                own.previous.collect(simd, &lanes.previous, shape, (&mut own.energies, &mut own.candidates));
                break;
            }
        }
        if !progress.goes_on(request) {
            progress.change = Some(lanes.distance(simd, &lanes.previous)[0]);
        }
        std::mem::swap(&mut own.update, &mut lanes.update);
        own.wide = lanes;
    }
}
