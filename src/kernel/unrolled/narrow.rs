//! Layers on the candidate rows alone, for as long as all others provably stay zero.
//!
//! Let C be the rows that one full layer looked at, and X₀ its input. On any other row n, U has since
//! changed by G[n, C] (X − X₀), which is at most ‖G[n, C]‖ ‖X − X₀‖ long. While that cannot lift any of
//! those rows over the threshold, a layer needs only G[C, C], and the rows of C can lie side by side.

use pulp::{Simd, WithSimd};

use super::forward::Workspace;
use super::lanes::Lanes;
use super::rows::{Iterate, width};
use super::tape::Tape;
use super::{Coefficients, Plan};
use crate::kernel::factors::Factors;
use crate::kernel::panels::{Panels, stride};
use crate::kernel::simd::{Aligned, gather_rows};

/// Beyond this, gathering G[C, C] takes more memory than it saves time.
const MOST_ROWS: usize = 512;

/// The layers that it takes to repay gathering it.
const WORTH: usize = 3;

/// The signals are `[line][stride(|C|)]`, as those of [`Lanes`] are.
#[derive(Debug, Default)]
pub(super) struct Narrow {
    /// C.
    rows: Vec<u32>,
    gram: Panels,
    /// B Y.
    correlation: Aligned,
    /// X₀.
    origin: Aligned,
    lanes: Lanes,
    /// For what goes on the tape.
    scratch: [Aligned; 2],
    /// The longest group of U at X₀ outside C, and the bound on that now.
    idle: f32,
    bound: f32,
    /// The largest ‖G[n, C]‖ outside C.
    coupling: f32,
}

fn capacity(plan: &Plan) -> usize {
    (plan.devices() / 2).min(MOST_ROWS)
}

/// Whether rows of U no longer than `bound` stay zero in a layer. The margin covers rounding.
fn stays_zero(bound: f32, [step, threshold, ..]: Coefficients) -> bool {
    step * bound < 0.99 * threshold
}

/// The root of the largest energy but for those of the given rows, which are cleared.
#[inline(always)]
fn longest_outside(rows: &[u32], energies: &mut [f32]) -> f32 {
    rows.iter().for_each(|&row| energies[row as usize] = 0.0);
    // Energies are not negative, so they are ordered like their bits.
    f32::from_bits(energies.iter().map(|energy| energy.to_bits()).max().unwrap_or(0)).sqrt()
}

impl Narrow {
    pub fn new(plan: &Plan) -> Self {
        let (rows, signal) = (capacity(plan), || Aligned::zeros(plan.form.lines * stride(capacity(plan))));
        Self {
            rows: Vec::with_capacity(rows),
            gram: Panels::zeros(rows, rows, plan.weights.planes),
            correlation: signal(),
            origin: signal(),
            lanes: Lanes::new(plan.form.lines, rows),
            scratch: [signal(), signal()],
            idle: 0.0,
            bound: 0.0,
            coupling: 0.0,
        }
    }

    /// Whether the next layer can be taken here.
    pub fn covers(&self, layer: Coefficients) -> bool {
        stays_zero(self.bound, layer)
    }

    /// Stores X and the X before it by rows.
    pub fn write_back(&self, iterates: [&mut Iterate; 2]) {
        let lines = self.lanes.shape.lines;
        for (iterate, values) in iterates.into_iter().zip([&self.lanes.current, &self.lanes.previous]) {
            iterate.support.clear();
            for (at, &row) in self.rows.iter().enumerate() {
                let out = &mut iterate.values[row as usize * width(lines)..][..lines];
                gather_rows(values, [lines, stride(self.rows.len())], std::iter::once((at, &mut *out)));
                iterate.support.extend(out.iter().any(|&value| value != 0.0).then_some(row));
            }
        }
    }
}

/// After a layer's shrinkage, moves its candidates to the narrow layers if that promises to cover the
/// `later` ones, and tells whether it did.
pub(super) struct NarrowDown<'a> {
    pub workspace: &'a mut Workspace,
    pub plan: &'a Plan,
    /// The sample's place among those whose B Y the workspace holds.
    pub slot: usize,
    pub later: &'a [Coefficients],
}

impl WithSimd for NarrowDown<'_> {
    type Output = bool;

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) -> bool {
        let Self { workspace, plan, slot, later } = self;
        let (count, lines) = (workspace.visited, plan.form.lines);
        let Some(gram) = plan.gram.as_ref().filter(|_| later.len() >= WORTH) else {
            return false;
        };
        if !plan.form.is_plain() || !(1..=capacity(plan)).contains(&count) {
            return false;
        }
        let idle = longest_outside(&workspace.candidates[..count], &mut workspace.energies[..plan.devices()]);
        let promises = |bound: f32| later.iter().take(WORTH).all(|layer| stays_zero(bound, *layer));
        if !promises(idle) {
            return false;
        }
        // The moves that follow add up to a little more than this one.
        let moves = 1.3 * workspace.change_on(simd, workspace.candidates[..count].iter().copied())[0].sqrt();
        // A typical row of G tells whether the longest is worth finding.
        if !promises(idle + 1.2 * (plan.coupling * count as f32).sqrt() * moves) {
            return false;
        }
        let Workspace { narrow, candidates, current, previous, gathered, energies, correlations, .. } =
            workspace;
        let rows = &candidates[..count];
        gram.row_energies(rows, energies);
        narrow.coupling = longest_outside(rows, &mut energies[..plan.devices()]);
        if !promises(idle + narrow.coupling * moves) {
            return false;
        }

        narrow.rows.clear();
        narrow.rows.extend(rows);
        narrow.gram.select(gram, rows);
        (narrow.idle, narrow.lanes.shape.rows) = (idle, count);
        let (pitch, full, width) = (stride(count), stride(plan.devices()), width(lines));
        let Narrow { correlation: own, lanes: Lanes { current: now, previous: before, update, .. }, .. } =
            narrow;
        let mut signals = [own, now, before, update].map(|signal| &mut signal[..lines * pitch]);
        signals.iter_mut().for_each(|signal| signal.fill(0.0));
        let [own, now, before, update] = signals;
        let (current, previous, gathered) = (&*current.values, &*previous.values, &**gathered);
        for line in 0..lines {
            let correlation = &correlations[(slot * lines + line) * full..][..full];
            let [own, now, before, update] = [&mut *own, &mut *now, &mut *before, &mut *update]
                .map(|signal| &mut signal[line * pitch..][..count]);
            for (at, row) in rows.iter().map(|&row| row as usize).enumerate() {
                (own[at], update[at]) = (correlation[row], gathered[at * width + line]);
                (now[at], before[at]) = (current[row * width + line], previous[row * width + line]);
            }
        }
        narrow.origin[..lines * pitch].copy_from_slice(&narrow.lanes.previous[..lines * pitch]);
        true
    }
}

/// One layer on the candidates.
pub(super) struct NarrowLayer<'a> {
    pub narrow: &'a mut Narrow,
    pub factors: &'a mut Factors,
    pub plan: &'a Plan,
    pub coefficients: Coefficients,
    /// Whether its shrinkage is done already.
    pub shrunk: bool,
    pub tape: Option<&'a mut Tape>,
}

impl WithSimd for NarrowLayer<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        let Self { narrow, factors, plan, coefficients, shrunk, mut tape } = self;
        let Narrow { rows, gram, correlation, origin, lanes, scratch: [a, b], idle, bound, coupling } =
            narrow;
        let (shape, pitch) = (lanes.shape, stride(rows.len()));
        if !shrunk {
            // A row that the shrinkage removes passes no gradient, so it may be on the tape too.
            if let Some(tape) = &mut tape {
                lanes.advance(simd, coefficients, a);
                shape.add_scaled(simd, &lanes.current, -1.0, &lanes.previous, b);
                tape.shrunk.push_lines(rows, [a, &lanes.update, b], [shape.lines, pitch]);
                tape.end_layer();
            }
            lanes.shrink(simd, plan.form.groups, coefficients);
        }
        factors.set_lines(simd, -1.0, &lanes.current, [shape.lines, rows.len(), pitch]);
        std::mem::swap(&mut lanes.update, &mut lanes.earlier);
        gram.product(plan.set, factors, Some(correlation), &mut lanes.update);
        if plan.form.guarded
            && let Some(shortened) = lanes.overshoot(simd, coefficients)
        {
            if let Some(tape) = tape {
                shape.add_scaled(simd, &lanes.current, -1.0, &lanes.previous, a);
                shape.add_scaled(simd, &lanes.earlier, -1.0, &lanes.update, b);
                tape.moves.push_lines(rows, [a, b, &lanes.earlier], [shape.lines, pitch]);
                tape.shorten(shortened);
            }
            lanes.shorten(simd, shortened.share);
        }
        *bound = *idle + *coupling * lanes.distance(simd, origin)[0].sqrt();
    }
}
