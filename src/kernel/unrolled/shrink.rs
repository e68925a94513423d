//! The part of a layer that follows the product: finding the rows that can move, and shrinking them.

use pulp::{Simd, WithSimd};

use super::forward::Workspace;
use super::rows::{by_group, group_sums, with_width};
use super::tape::Tape;
use super::{Coefficients, Plan, norm, shrink_factor};
use crate::kernel::panels::{PANEL, stride};
use crate::kernel::simd::{alternating, choose, gather_rows, load, mul_add, store, vectors, vectors_mut};

/// The rest of a layer once U is known.
pub(super) struct Shrink<'a> {
    pub workspace: &'a mut Workspace,
    pub plan: &'a Plan,
    pub coefficients: Coefficients,
    pub tape: Option<&'a mut Tape>,
}

impl WithSimd for Shrink<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        if self.plan.form.groups == 1 { self.run::<S, 1>(simd) } else { self.run::<S, 2>(simd) }
    }
}

impl Shrink<'_> {
    /// The squared norm of every group of U.
    #[inline(always)]
    fn measure<S: Simd, const GROUPS: usize>(&mut self, simd: S) {
        let (stride, lanes) = (stride(self.plan.devices()), S::F32_LANES);
        let (update, energies) = (&*self.workspace.update, &mut *self.workspace.energies);
        for group in 0..GROUPS {
            for row in (0..self.plan.devices().next_multiple_of(PANEL)).step_by(4 * lanes) {
                let mut sums = [simd.splat_f32s(0.0); 4];
                for line in (group..self.plan.form.lines).step_by(GROUPS) {
                    let values = &update[line * stride + row..][..4 * lanes];
                    for v in 0..4 {
                        let vector = load::<S>(values, v * lanes);
                        sums[v] = mul_add(simd, vector, vector, sums[v]);
                    }
                }
                for v in 0..4 {
                    store::<S>(energies, group * stride + row + v * lanes, sums[v]);
                }
            }
        }
    }

    /// The layer's coefficients for this sample.
    #[inline(always)]
    fn adapted<const GROUPS: usize>(&self) -> Coefficients {
        let Some(rule) = &self.plan.form.adaptive else {
            return self.coefficients;
        };
        let [step, c_threshold, c_concavity, c_momentum, reach] = self.coefficients;
        // Separate sums let the loop vectorise.
        let mut sums = [0.0; 16];
        for energies in self.workspace.energies.chunks_exact(stride(self.plan.devices())).take(GROUPS) {
            for (energies, leverage) in energies.chunks(16).zip(rule.leverage.chunks(16)) {
                for ((sum, energy), leverage) in sums.iter_mut().zip(energies).zip(leverage) {
                    *sum += energy.sqrt() * leverage;
                }
            }
        }
        let groups = self.workspace.groups as f32;
        let concavity =
            if groups > 0.0 { (2.0 / (c_concavity * groups)).min(rule.concavity_cap) } else { 0.0 };
        let momentum = (c_momentum * groups).min(rule.momentum_cap);
        [step, c_threshold * sums.iter().sum::<f32>(), concavity, momentum, reach]
    }

    /// Lists the rows that can be non-zero after the layer, or that must be cleared. On all others
    /// V is γU, and below the threshold.
    #[inline(always)]
    fn select<S: Simd, const GROUPS: usize>(&mut self, limit: f32) -> usize {
        let Workspace { energies, candidates, current, previous, .. } = &mut *self.workspace;
        let (first, second) = energies.split_at_mut(stride(self.plan.devices()));
        if GROUPS == 2 {
            first
                .iter_mut()
                .zip(&*second)
                .for_each(|(a, &b)| *a = if *a >= b || a.is_nan() { *a } else { b });
        }
        for (energy, weight) in first.iter_mut().zip(self.plan.form.row_weights.iter().flatten()) {
            *energy /= weight * weight;
        }
        for &row in current.support.iter().chain(&previous.support) {
            first[row as usize] = f32::NAN;
        }
        choose::<S>(first, self.plan.devices(), limit, candidates)
    }

    #[inline(always)]
    fn run<S: Simd, const GROUPS: usize>(mut self, simd: S) {
        self.measure::<S, GROUPS>(simd);
        let coefficients @ [step, threshold, ..] = self.adapted::<GROUPS>();
        // The margin leaves rows near the threshold to the exact test.
        let count = self.select::<S, GROUPS>(0.999 * (threshold / step).powi(2));
        with_width!(self.plan.form.lines, |width| self.shrink::<S, GROUPS>(simd, count, coefficients, width));
    }

    /// Writes the next X over the previous one, and swaps them. No branch depends on a row's norm, so the
    /// rows overlap in the processor.
    #[inline(always)]
    fn shrink<S: Simd, const GROUPS: usize>(
        self,
        simd: S,
        count: usize,
        [step, threshold, concavity, momentum, _]: Coefficients,
        width: usize,
    ) {
        let Self { workspace, plan, mut tape, .. } = self;
        workspace.visited = count;
        let Workspace { update, candidates, current, previous: next, gathered, groups, .. } = workspace;
        let (form, candidates, each) = (&plan.form, &candidates[..count], width / S::F32_LANES);
        // U is turned into rows first, so that the rest runs on whole vectors.
        let rows = candidates.iter().map(|&row| row as usize).zip(gathered.chunks_exact_mut(width));
        gather_rows(update, [form.lines, stride(plan.devices())], rows);

        let [zero, step, momentum] = [simd.splat_f32s(0.0), simd.splat_f32s(step), simd.splat_f32s(momentum)];
        // What lies below this becomes zero.
        let least = match form.nonnegative {
            None => simd.splat_f32s(f32::NEG_INFINITY),
            Some(parts) => alternating(simd, 0.0, if parts == 2 { f32::INFINITY } else { 0.0 }),
        };
        let (all, outputs) = (vectors::<S>(&current.values), vectors_mut::<S>(&mut next.values));
        let kept = match &mut tape {
            Some(tape) => vectors_mut::<S>(tape.shrunk.room(count, width)),
            None => &mut [],
        };
        let (gain, mut alive, mut survivors) = ((1.0 - concavity).recip(), 0, 0);
        next.support.resize(count, 0);
        for (&row, update) in candidates.iter().zip(vectors::<S>(gathered).chunks_exact(each)) {
            let (now, out) =
                (&all[row as usize * each..][..each], &mut outputs[row as usize * each..][..each]);
            let (mut energy, mut kept) =
                (zero, kept.get_mut(3 * each * survivors..3 * each * (survivors + 1)));
            for at in 0..each {
                let difference = simd.sub_f32s(now[at], out[at]);
                let moved = mul_add(simd, step, update[at], mul_add(simd, momentum, difference, now[at]));
                out[at] = simd.select_f32s(simd.less_than_f32s(moved, least), zero, moved);
                energy = mul_add(simd, out[at], out[at], energy);
                if let Some(kept) = &mut kept {
                    (kept[at], kept[each + at], kept[2 * each + at]) = (moved, update[at], difference);
                }
            }
            let threshold = form.row_weights.as_ref().map_or(threshold, |all| threshold * all[row as usize]);
            let (mut factors, before) = (group_sums::<S, GROUPS>(simd, energy), alive);
            for factor in &mut factors {
                *factor = shrink_factor(threshold / norm(*factor), gain);
                alive += usize::from(*factor != 0.0);
            }
            for at in 0..each {
                // The sum takes −0 to 0.
                out[at] = mul_add(simd, out[at], by_group(simd, factors), zero);
            }
            next.support[survivors] = row;
            survivors += usize::from(alive > before);
        }
        next.support.truncate(survivors);
        *groups = alive;
        if let Some(tape) = tape {
            tape.shrunk.rows.extend_from_slice(&next.support);
            tape.end_layer();
        }
        std::mem::swap(current, next);
    }
}
