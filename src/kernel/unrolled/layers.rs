//! All layers of one sample, each in the form that suits its support.

use pulp::{Simd, WithSimd};

use super::forward::{Progress, Request, Sink, Workspace};
use super::guard::Guard;
use super::narrow::{NarrowDown, NarrowLayer};
use super::rows::width;
use super::shrink::Shrink;
use super::wide::Wide;
use super::{Plan, has_settled};

pub(super) struct Layers<'a, 'b, 'c> {
    pub workspace: &'a mut Workspace,
    pub plan: &'a Plan,
    pub request: Request<'a>,
    pub sink: Sink<'b, 'c>,
}

impl WithSimd for Layers<'_, '_, '_> {
    type Output = (u32, f32);

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> (u32, f32) {
        let Self { workspace: own, plan, request, mut sink } = self;
        let lines = plan.form.lines;
        own.current.clear(width(lines));
        own.previous.clear(width(lines));
        own.groups = 0;
        let (mut progress, mut narrowed) = (Progress::default(), false);
        while progress.goes_on(request) {
            if !narrowed && sink.tape.is_none() && plan.suits_wide(own.current.support.len(), progress.done) {
                let (sink, progress) = (&mut sink, &mut progress);
                simd.vectorize(Wide { workspace: own, plan, request, sink, progress });
                continue;
            }
            let (coefficients, later) = (request.layers[progress.done], &request.layers[progress.done + 1..]);
            let shrunk = !(narrowed && own.narrow.covers(coefficients));
            if shrunk {
                if narrowed {
                    own.narrow.write_back([&mut own.current, &mut own.previous]);
                }
                if narrowed || progress.done == 0 || !plan.form.guarded {
                    own.find_update(simd, plan, coefficients[3], request);
                }
                simd.vectorize(Shrink { workspace: own, plan, coefficients, tape: sink.tape.as_deref_mut() });
                narrowed = simd.vectorize(NarrowDown { workspace: own, plan, slot: request.slot, later });
            }
            let (mut still, tape) = (false, sink.tape.as_deref_mut());
            if narrowed {
                let Workspace { narrow, factors, .. } = own;
                simd.vectorize(NarrowLayer { narrow, factors, plan, coefficients, shrunk, tape });
            } else if plan.form.guarded {
                let gram = plan.gram_among(own.visited).filter(|_| later.is_empty());
                if gram.is_none() {
                    std::mem::swap(&mut own.update, &mut own.earlier);
                    own.find_update(simd, plan, 0.0, request);
                }
                still = simd.vectorize(Guard { gram, workspace: own, plan, coefficients, tape });
            }
            progress.done += 1;
            if narrowed && progress.is_read(request) {
                own.narrow.write_back([&mut own.current, &mut own.previous]);
            }
            progress.settled = match request.tolerance {
                Some(tolerance) => {
                    let [change, size] = own.change_on(simd, own.current.union(&own.previous));
                    has_settled(tolerance, progress.done, change, size)
                }
                // The adaptive rule is at its fixed point, which further layers would not leave.
                None => {
                    still && plan.form.adaptive.is_some() && later.iter().all(|layer| *layer == coefficients)
                }
            };
            while let Some(at) = progress.next_output(request) {
                own.current.scatter(sink.signals[at], [lines, plan.devices()]);
                if let Some(misfit) = sink.misfits.get_mut(at) {
                    own.negate(simd, lines, None);
                    *misfit = own.misfit_of_factors(simd, plan, request.measurements);
                }
            }
        }
        let iterations = if request.tolerance.is_some() { progress.done } else { request.layers.len() };
        let change = match progress.change {
            Some(change) => change,
            None => own.change_on(simd, own.current.union(&own.previous))[0],
        };
        (iterations as u32, change)
    }
}
