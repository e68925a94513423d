//! The forward pass, sample by sample.

use pulp::{Simd, WithSimd};

use super::backward::Tape;
use super::{Coefficients, Plan, dots, norm, shrink_factor};
use crate::kernel::panels::{PANEL, stride};
use crate::kernel::product::{Factors, TILE};
use crate::kernel::simd::{Aligned, load, mul_add, store};

/// X by rows, `[N][lines]`, with the rows that are not zero.
#[derive(Debug, Default)]
struct Iterate {
    values: Vec<f32>,
    support: Vec<u32>,
}

/// Scratch memory for one thread. Once made, it runs any number of samples without allocating.
#[derive(Debug, Default)]
pub(crate) struct Workspace {
    /// N, L, lines and planes.
    sizes: [usize; 4],
    factors: Factors,
    /// B Y for each sample of a group, `[sample][line][stride]`.
    correlations: Aligned,
    /// U, `[line][stride]`.
    update: Aligned,
    residual: Aligned,
    /// The squared norm of each group of U, `[group][stride]`.
    energies: Aligned,
    candidates: Vec<u32>,
    current: Iterate,
    previous: Iterate,
    /// U on the candidate rows, `[candidate][lines]`.
    gathered: Vec<f32>,
    /// One row of V, and one of X − X_previous.
    row: Vec<f32>,
    /// Non-zero groups in the current X.
    groups: usize,
}

/// What to run, and what to keep of it.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub layers: &'a [Coefficients],
    /// X is written after each of these ascending depths.
    pub depths: &'a [usize],
    pub tolerance: Option<f32>,
}

impl Plan {
    /// How many samples share one pass over B. Narrow samples would each read all of it for a
    /// handful of products.
    pub(super) fn group(&self) -> usize {
        (TILE * self.weights.planes / self.form.lines).max(1)
    }

    /// Runs one sample, `[M, P, L]`, into `signal`, `[M, P, N]`, and returns its iterations.
    pub fn solve(
        &self,
        workspace: &mut Workspace,
        layers: &[Coefficients],
        tolerance: Option<f32>,
        measurements: &[f32],
        signal: &mut [f32],
    ) -> u32 {
        workspace.correlate(self, measurements);
        signal.fill(0.0);
        workspace.run(
            self,
            Request { layers, depths: &[layers.len()], tolerance },
            0,
            measurements,
            signal,
            None,
        )
    }
}

impl Workspace {
    /// Makes room for the plan, unless there is room already.
    fn fit(&mut self, plan: &Plan) {
        let sizes @ [devices, length, lines, planes] =
            [plan.devices(), plan.pilot_length(), plan.form.lines, plan.weights.planes];
        if self.sizes != sizes {
            let iterate =
                || Iterate { values: vec![0.0; devices * lines], support: Vec::with_capacity(devices) };
            *self = Self {
                sizes,
                factors: Factors::new(devices.max(length), lines * plan.group(), planes),
                correlations: Aligned::zeros(plan.group() * lines * stride(devices)),
                update: Aligned::zeros(lines * stride(devices)),
                residual: Aligned::zeros(lines * stride(length)),
                energies: Aligned::zeros(2 * stride(devices)),
                candidates: vec![0; stride(devices)],
                current: iterate(),
                previous: iterate(),
                gathered: vec![0.0; devices * lines],
                row: vec![0.0; 2 * lines],
                groups: 0,
            };
        }
    }

    /// Computes B Y for up to `Plan::group` samples.
    pub(super) fn correlate(&mut self, plan: &Plan, measurements: &[f32]) {
        self.fit(plan);
        let length = plan.pilot_length();
        self.factors.reset(measurements.len() / length);
        (0..length).for_each(|row| self.factors.push(row, |line| measurements[line * length + row]));
        plan.weights.product(plan.set, &self.factors, None, &mut self.correlations);
    }

    /// Runs the sample at `slot` of the last `correlate`. `signals`, `[depth][M, P, N]`, must be zero.
    pub(super) fn run(
        &mut self,
        plan: &Plan,
        request: Request,
        slot: usize,
        measurements: &[f32],
        signals: &mut [f32],
        mut tape: Option<&mut Tape>,
    ) -> u32 {
        let (devices, lines) = (plan.devices(), plan.form.lines);
        for iterate in [&mut self.current, &mut self.previous] {
            iterate
                .support
                .drain(..)
                .for_each(|row| iterate.values[row as usize * lines..][..lines].fill(0.0));
        }
        self.groups = 0;
        let mut outputs = request.depths.iter().zip(signals.chunks_exact_mut(devices * lines)).peekable();
        let (mut done, mut settled) = (0, false);
        while !settled && done < request.layers.len() {
            let coefficients = request.layers[done];
            self.find_update(plan, coefficients[3], slot, measurements);
            plan.set.run(Shrink { workspace: self, plan, coefficients, tape: tape.as_deref_mut() });
            done += 1;
            settled = request.tolerance.is_some_and(|tolerance| self.has_settled(tolerance, lines));
            while let Some((_, signal)) = outputs.next_if(|(depth, _)| **depth == done || settled) {
                for &row in &self.current.support {
                    let values = &self.current.values[row as usize * lines..][..lines];
                    values
                        .iter()
                        .enumerate()
                        .for_each(|(line, &value)| signal[line * devices + row as usize] = value);
                }
            }
        }
        done as u32
    }

    /// U, at X or at Nesterov's extrapolated point.
    fn find_update(&mut self, plan: &Plan, momentum: f32, slot: usize, measurements: &[f32]) {
        let Self { factors, current, previous, .. } = self;
        let (lines, length) = (plan.form.lines, plan.pilot_length());
        factors.reset(lines);
        if plan.form.nesterov {
            let dropped = previous.support.iter().filter(|row| current.support.binary_search(row).is_err());
            for row in current.support.iter().chain(dropped).map(|&row| row as usize) {
                let (now, before) =
                    (&current.values[row * lines..][..lines], &previous.values[row * lines..][..lines]);
                factors.push(row, |line| -(now[line] + momentum * (now[line] - before[line])));
            }
        } else {
            for row in current.support.iter().map(|&row| row as usize) {
                let now = &current.values[row * lines..][..lines];
                factors.push(row, |line| -now[line]);
            }
        }
        let correlation = &self.correlations[slot * self.update.len()..][..self.update.len()];
        if factors.len() == 0 {
            self.update.copy_from_slice(correlation);
        } else if let Some(gram) = plan.gram_for(factors.len()) {
            gram.product(plan.set, factors, Some(correlation), &mut self.update);
        } else {
            plan.sensing.product(plan.set, factors, None, &mut self.residual);
            let (fitted, stride) = (&*self.residual, stride(length));
            factors.reset(lines);
            (0..length).for_each(|row| {
                factors.push(row, |line| measurements[line * length + row] + fitted[line * stride + row])
            });
            plan.weights.product(plan.set, factors, None, &mut self.update);
        }
    }

    fn has_settled(&self, tolerance: f32, lines: usize) -> bool {
        let Self { current, previous, .. } = self;
        let (mut change, mut size) = (0.0, 0.0);
        let dropped = previous.support.iter().filter(|row| current.support.binary_search(row).is_err());
        for at in current.support.iter().chain(dropped).map(|&row| row as usize * lines) {
            let (now, before) = (&current.values[at..][..lines], &previous.values[at..][..lines]);
            change +=
                now.iter().zip(before).map(|(now, before)| (now - before) * (now - before)).sum::<f32>();
            size += dots::<1>(now, now)[0];
        }
        !change.is_finite() || change < tolerance * tolerance * size
    }
}

/// The rest of a layer once U is known.
struct Shrink<'a> {
    workspace: &'a mut Workspace,
    plan: &'a Plan,
    coefficients: Coefficients,
    tape: Option<&'a mut Tape>,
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
        let [step, c_threshold, c_concavity, c_momentum] = self.coefficients;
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
        [step, c_threshold * sums.iter().sum::<f32>(), concavity, c_momentum * groups]
    }

    /// Lists the rows that can be non-zero after the layer, or that must be cleared. On all others
    /// V is γU, and below the threshold.
    #[inline(always)]
    fn select<const GROUPS: usize>(&mut self, limit: f32) -> usize {
        let Workspace { energies, candidates, current, previous, .. } = &mut *self.workspace;
        let (first, second) = energies.split_at_mut(stride(self.plan.devices()));
        if GROUPS == 2 {
            first
                .iter_mut()
                .zip(&*second)
                .for_each(|(a, &b)| *a = if *a >= b || a.is_nan() { *a } else { b });
        }
        for &row in current.support.iter().chain(&previous.support) {
            first[row as usize] = f32::NAN;
        }
        let (mut count, devices) = (0, self.plan.devices());
        for (block, energies) in first.as_chunks::<32>().0.iter().take(devices.div_ceil(32)).enumerate() {
            let mut below = 0u32;
            for bit in 0..32 {
                below |= u32::from(energies[bit] <= limit) << bit;
            }
            let mut chosen = !below & (u32::MAX >> (32 * (block + 1)).saturating_sub(devices));
            while chosen != 0 {
                candidates[count] = 32 * block as u32 + chosen.trailing_zeros();
                (count, chosen) = (count + 1, chosen & (chosen - 1));
            }
        }
        count
    }

    #[inline(always)]
    fn run<S: Simd, const GROUPS: usize>(mut self, simd: S) {
        self.measure::<S, GROUPS>(simd);
        let coefficients @ [step, threshold, ..] = self.adapted::<GROUPS>();
        // The margin leaves rows near the threshold to the exact test.
        let count = self.select::<GROUPS>(0.999 * (threshold / step).powi(2));
        // A constant width unrolls the loops over a row, whose overhead dominates narrow rows.
        match self.plan.form.lines {
            1 => self.shrink::<GROUPS>(count, coefficients, 1),
            12 => self.shrink::<GROUPS>(count, coefficients, 12),
            lines => self.shrink::<GROUPS>(count, coefficients, lines),
        }
    }

    /// Writes the next X over the previous one, and swaps them.
    #[inline(always)]
    fn shrink<const GROUPS: usize>(
        self,
        count: usize,
        [step, threshold, concavity, momentum]: Coefficients,
        lines: usize,
    ) {
        let Self { workspace, plan, mut tape, .. } = self;
        let Workspace { update, candidates, current, previous: next, gathered, row: scratch, groups, .. } =
            workspace;
        let (candidates, gathered) = (&candidates[..count], &mut gathered[..count * lines]);
        // U is turned into rows first, so that the rest runs on whole vectors.
        for (line, values) in update.chunks_exact(stride(plan.devices())).take(lines).enumerate() {
            for (at, &row) in candidates.iter().enumerate() {
                gathered[at * lines + line] = values[row as usize];
            }
        }
        let (moved, difference) = scratch[..2 * lines].split_at_mut(lines);
        next.support.clear();
        *groups = 0;
        for (at, &index) in candidates.iter().enumerate() {
            let (row, update) = (index as usize * lines, &gathered[at * lines..][..lines]);
            let (now, out) = (&current.values[row..][..lines], &mut next.values[row..][..lines]);
            advance(now, out, update, [step, momentum], moved, difference);
            let energies = dots::<GROUPS>(moved, moved);
            let (mut factors, mut alive) = ([0.0; GROUPS], 0);
            for group in 0..GROUPS {
                factors[group] = shrink_factor(norm(energies[group]), threshold, concavity);
                alive += usize::from(factors[group] != 0.0);
            }
            if alive == 0 {
                out.fill(0.0);
                continue;
            }
            *groups += alive;
            next.support.push(index);
            scale(moved, factors, out);
            if let Some(tape) = &mut tape {
                tape.push(index, [moved, update, difference]);
            }
        }
        if let Some(tape) = tape {
            tape.end_layer();
        }
        std::mem::swap(current, next);
    }
}

// As arguments the slices are known not to overlap, which lets these two loops vectorise.

/// V = X + β (X − X_previous) + γ U, on one row.
#[inline(always)]
fn advance(
    now: &[f32],
    before: &[f32],
    update: &[f32],
    [step, momentum]: [f32; 2],
    moved: &mut [f32],
    difference: &mut [f32],
) {
    for line in 0..now.len() {
        difference[line] = now[line] - before[line];
        moved[line] = now[line] + momentum * difference[line] + step * update[line];
    }
}

#[inline(always)]
fn scale<const GROUPS: usize>(row: &[f32], factors: [f32; GROUPS], out: &mut [f32]) {
    for line in 0..row.len() {
        out[line] = row[line] * factors[line % GROUPS];
    }
}
