//! Shortening a layer's move where it overshoots. `method::proximal::guard` has the definition.

use pulp::{Simd, WithSimd};

use super::forward::Workspace;
use super::rows::with_width;
use super::tape::Tape;
use super::{Coefficients, Plan};
use crate::kernel::panels::{Panels, stride};
use crate::kernel::simd::{gather_rows, mul_add, vectors, vectors_mut};

/// A move with less than this share of the energy of X is rounding, and its curvature means nothing.
pub(crate) const SETTLED: f32 = 1e-10;
/// Keeps the guard's quotient defined when nothing moves.
pub(crate) const TINY: f32 = 1e-15;

/// How the guard cut a layer's move D.
#[derive(Debug, Clone, Copy)]
pub(super) struct Shortened {
    /// The share of D that was taken.
    pub share: f32,
    pub bound: Bound,
    /// Re⟨D, G D⟩.
    pub curvature: f32,
}

/// Which of the guard's two allowances was the larger.
#[derive(Debug, Clone, Copy)]
pub(super) enum Bound {
    /// ‖D‖², which allows ‖D‖² / γ.
    Length(f32),
    /// Re⟨U, D⟩.
    Descent(f32),
}

/// The sums that decide on a move, lane by lane.
pub(super) struct Measures<S: Simd> {
    simd: S,
    /// ‖D‖², ‖X‖², Re⟨D, G D⟩ and Re⟨D, U⟩.
    sums: [S::f32s; 4],
}

impl<S: Simd> Measures<S> {
    #[inline(always)]
    pub fn new(simd: S) -> Self {
        Self { simd, sums: [simd.splat_f32s(0.0); 4] }
    }

    /// Takes X and U, each before the move and after it.
    #[inline(always)]
    pub fn add(&mut self, [before, now]: [S::f32s; 2], [pull, after]: [S::f32s; 2]) {
        let (simd, [length, size, curvature, descent]) = (self.simd, &mut self.sums);
        let moved = simd.sub_f32s(now, before);
        *length = mul_add(simd, moved, moved, *length);
        *size = mul_add(simd, before, before, *size);
        // U falls by G D.
        *curvature = mul_add(simd, moved, simd.sub_f32s(pull, after), *curvature);
        *descent = mul_add(simd, moved, pull, *descent);
    }

    /// Whether the move was mere rounding.
    #[inline(always)]
    fn is_still(&self) -> bool {
        self.simd.reduce_sum_f32s(self.sums[0]) + TINY < SETTLED * self.simd.reduce_sum_f32s(self.sums[1])
    }

    /// How the move is cut, unless all of it is taken.
    #[inline(always)]
    pub fn shortened(&self, [step, .., reach]: Coefficients) -> Option<Shortened> {
        let (simd, [length, size, curvature, descent]) = (self.simd, self.sums);
        let length = simd.reduce_sum_f32s(mul_add(simd, simd.splat_f32s(SETTLED), size, length)) + TINY;
        let (curvature, descent) = (simd.reduce_sum_f32s(curvature), simd.reduce_sum_f32s(descent));
        let allowed = 2.0 * reach * descent.max(length / step);
        let bound = if descent > length / step { Bound::Descent(descent) } else { Bound::Length(length) };
        if curvature <= allowed {
            None
        } else {
            Some(Shortened { share: allowed / curvature, bound, curvature })
        }
    }
}

/// Takes `now` back to this share of its way from `before`.
#[inline(always)]
pub(super) fn shorten<S: Simd>(simd: S, share: f32, before: &[S::f32s], now: &mut [S::f32s]) {
    for (now, &before) in now.iter_mut().zip(before) {
        *now = mul_add(simd, simd.splat_f32s(share), simd.sub_f32s(*now, before), before);
    }
}

/// Runs once the workspace holds the layer's input as `previous` with its U as `earlier`, and the
/// result of the full move as `current` with its U as `update`. Returns whether the move was
/// mere rounding.
pub(super) struct Guard<'a> {
    /// G, if the new U has not been found. That is enough after the last layer.
    pub gram: Option<&'a Panels>,
    pub workspace: &'a mut Workspace,
    pub plan: &'a Plan,
    pub coefficients: Coefficients,
    pub tape: Option<&'a mut Tape>,
}

impl WithSimd for Guard<'_> {
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        with_width!(self.plan.form.lines, |width| self.run(simd, width))
    }
}

impl Guard<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S, width: usize) -> bool {
        let Self { gram, workspace, plan, coefficients, tape } = self;
        let Workspace {
            update,
            earlier,
            candidates,
            visited,
            current,
            previous,
            gathered,
            arrived,
            spare,
            ..
        } = workspace;
        let (candidates, each) = (&candidates[..*visited], width / S::F32_LANES);
        let arrived = if let Some(gram) = gram {
            let [moves, images] = spare;
            for (&row, moved) in candidates.iter().zip(vectors_mut::<S>(moves).chunks_exact_mut(each)) {
                let (before, now) =
                    (vectors::<S>(previous.row(row, width)), vectors::<S>(current.row(row, width)));
                for at in 0..each {
                    moved[at] = simd.sub_f32s(now[at], before[at]);
                }
            }
            gram.gather::<false>(plan.set, candidates, moves, candidates, images, width);
            for (image, &pull) in
                vectors_mut::<S>(&mut images[..*visited * width]).iter_mut().zip(vectors::<S>(gathered))
            {
                *image = simd.sub_f32s(pull, *image);
            }
            &**images
        } else {
            let rows = candidates.iter().map(|&row| row as usize).zip(arrived.chunks_exact_mut(width));
            gather_rows(update, [plan.form.lines, stride(plan.devices())], rows);
            &**arrived
        };
        let updates =
            || vectors::<S>(gathered).chunks_exact(each).zip(vectors::<S>(arrived).chunks_exact(each));
        let mut measures = Measures::new(simd);
        for (&row, (pull, after)) in candidates.iter().zip(updates()) {
            let (before, now) =
                (vectors::<S>(previous.row(row, width)), vectors::<S>(current.row(row, width)));
            for at in 0..each {
                measures.add([before[at], now[at]], [pull[at], after[at]]);
            }
        }
        let Some(cut) = measures.shortened(coefficients) else {
            return measures.is_still();
        };

        // The rows that moved are those of either support.
        let moved = &mut workspace.listed;
        moved.clear();
        moved.extend(current.union(previous));
        std::mem::swap(moved, &mut current.support);
        if let Some(tape) = tape {
            let kept = vectors_mut::<S>(tape.moves.room(current.support.len(), width));
            let mut updates = candidates.iter().zip(updates());
            for (&row, kept) in current.support.iter().zip(kept.chunks_exact_mut(3 * each)) {
                let Some((_, (pull, after))) = updates.find(|(own, _)| **own == row) else { break };
                let (before, now) =
                    (vectors::<S>(previous.row(row, width)), vectors::<S>(current.row(row, width)));
                for at in 0..each {
                    (kept[at], kept[each + at], kept[2 * each + at]) =
                        (simd.sub_f32s(now[at], before[at]), simd.sub_f32s(pull[at], after[at]), pull[at]);
                }
            }
            tape.moves.rows.extend_from_slice(&current.support);
            tape.shorten(cut);
        }
        for &row in &current.support {
            let now = vectors_mut::<S>(&mut current.values[row as usize * width..][..width]);
            shorten(simd, cut.share, vectors::<S>(previous.row(row, width)), now);
        }
        if gram.is_none() {
            shorten(simd, cut.share, vectors::<S>(earlier), vectors_mut::<S>(update));
        }
        measures.is_still()
    }
}
