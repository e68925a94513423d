//! Layers on the candidate rows alone, for as long as all others provably stay zero.
//!
//! Let C be the rows that one full layer looked at, and X₀ its input. On any other row n, U has since
//! changed by G[n, C] (X − X₀), which is at most μ √|C| ‖X − X₀‖ long, with μ the largest entry of G off
//! its diagonal. While that cannot lift the longest of those rows over the threshold, a layer needs only
//! G[C, C]. The rows of C then lie side by side, so that all of the layer runs on whole vectors.

use pulp::{Simd, WithSimd};

use super::forward::{Iterate, Workspace};
use super::guard::{self, SETTLED, TINY};
use super::{Coefficients, Plan, norm, shrink_factor};
use crate::kernel::panels::{Panels, stride};
use crate::kernel::product::Factors;
use crate::kernel::simd::{Aligned, LINE};

/// Beyond this, gathering G[C, C] takes more memory than it saves time.
const MOST_ROWS: usize = 512;

/// The layers that it takes to repay gathering it.
const WORTH: usize = 4;

type Lanes = [f32; LINE];

/// The signals are `[line][stride(|C|)]`, and zero past the last row.
#[derive(Debug, Default)]
pub(super) struct Narrow {
    /// C.
    rows: Vec<u32>,
    gram: Panels,
    /// B Y.
    correlation: Aligned,
    /// X₀.
    origin: Aligned,
    current: Aligned,
    previous: Aligned,
    /// U at the current X, and at the previous one.
    update: Aligned,
    earlier: Aligned,
    /// The longest group of U at X₀ outside C, and the bound on that now.
    idle: f32,
    bound: f32,
}

fn capacity(plan: &Plan) -> usize {
    (plan.devices() / 2).min(MOST_ROWS)
}

/// Whether rows of U no longer than `bound` stay zero in a layer. The margin covers rounding.
fn stays_zero(bound: f32, [step, threshold, ..]: Coefficients) -> bool {
    step * bound < 0.99 * threshold
}

impl Narrow {
    pub fn new(plan: &Plan) -> Self {
        let (rows, signal) = (capacity(plan), || Aligned::zeros(plan.form.lines * stride(capacity(plan))));
        Self {
            rows: Vec::with_capacity(rows),
            gram: Panels::zeros(rows, rows, plan.weights.planes),
            correlation: signal(),
            origin: signal(),
            current: signal(),
            previous: signal(),
            update: signal(),
            earlier: signal(),
            idle: 0.0,
            bound: 0.0,
        }
    }

    /// Whether the next layer can be taken here.
    pub fn covers(&self, layer: Coefficients) -> bool {
        stays_zero(self.bound, layer)
    }

    /// Stores X and the X before it by rows.
    pub fn write_back(&self, iterates: [&mut Iterate; 2], lines: usize) {
        for (iterate, values) in iterates.into_iter().zip([&self.current, &self.previous]) {
            iterate.support.clear();
            for (at, &row) in self.rows.iter().enumerate() {
                let out = &mut iterate.values[row as usize * lines..][..lines];
                (0..lines).for_each(|line| out[line] = values[line * stride(self.rows.len()) + at]);
                iterate.support.extend(out.iter().any(|&value| value != 0.0).then_some(row));
            }
        }
    }
}

impl Workspace {
    /// After a layer's shrinkage, moves its candidates to `narrow` if that promises to cover the
    /// `later` layers. `correlation` is where the sample's B Y begins.
    pub(super) fn narrow_down(&mut self, plan: &Plan, correlation: usize, later: &[Coefficients]) -> bool {
        let Self { narrow, candidates, visited, current, previous, gathered, energies, correlations, .. } =
            self;
        let (rows, lines) = (&candidates[..*visited], plan.form.lines);
        let Some(gram) = plan.gram.as_ref().filter(|_| later.len() >= 2) else {
            return false;
        };
        if !plan.form.is_plain() || !(1..=capacity(plan)).contains(&rows.len()) {
            return false;
        }
        rows.iter().for_each(|&row| energies[row as usize] = 0.0);
        // Energies are not negative, so they are ordered like their bits.
        let idle = energies[..plan.devices()].iter().map(|energy| energy.to_bits()).max().unwrap_or(0);
        let idle = f32::from_bits(idle).sqrt();
        let promises = |bound: f32| later.iter().take(WORTH).all(|layer| stays_zero(bound, *layer));
        if !promises(idle) {
            return false;
        }
        let pairs = rows.iter().flat_map(|&row| {
            let at = row as usize * lines;
            current.values[at..][..lines].iter().zip(&previous.values[at..][..lines])
        });
        let moved: f32 = pairs.map(|(now, before)| (now - before) * (now - before)).sum();
        // The moves that follow add up to a little more than this one.
        if !promises(idle + 1.3 * plan.coherence * (rows.len() as f32 * moved).sqrt()) {
            return false;
        }

        narrow.rows.clear();
        narrow.rows.extend(rows);
        narrow.gram.select(gram, rows);
        narrow.idle = idle;
        let (width, full) = (stride(rows.len()), stride(plan.devices()));
        let Narrow { correlation: own, current: now, previous: before, update, .. } = narrow;
        let mut signals = [own, now, before, update].map(|signal| &mut signal[..lines * width]);
        signals.iter_mut().for_each(|signal| signal.fill(0.0));
        let ([own, now, before, update], correlations) = (signals, &correlations[correlation..]);
        for (at, &row) in rows.iter().enumerate() {
            let row = row as usize;
            for line in 0..lines {
                let place = line * width + at;
                (own[place], update[place]) = (correlations[line * full + row], gathered[at * lines + line]);
                (now[place], before[place]) =
                    (current.values[row * lines + line], previous.values[row * lines + line]);
            }
        }
        narrow.origin[..lines * width].copy_from_slice(&narrow.previous[..lines * width]);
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
}

impl WithSimd for NarrowLayer<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(mut self, _: S) {
        match (self.shrunk, self.plan.form.groups) {
            (true, _) => {}
            (false, 1) => self.shrink::<1>(),
            (false, _) => self.shrink::<2>(),
        }
        self.find_update();
        if self.plan.form.guarded {
            self.guard();
        }
        let (Narrow { current, origin, rows, idle, .. }, mut sums) = (&*self.narrow, [0.0; LINE]);
        for at in self.blocks() {
            let (now, then) = (lanes(current, at), lanes(origin, at));
            for lane in 0..LINE {
                sums[lane] += (now[lane] - then[lane]) * (now[lane] - then[lane]);
            }
        }
        self.narrow.bound =
            idle + self.plan.coherence * (rows.len() as f32 * sums.iter().sum::<f32>()).sqrt();
    }
}

#[inline(always)]
fn lanes(values: &[f32], at: usize) -> Lanes {
    std::array::from_fn(|lane| values[at..at + LINE][lane])
}

impl NarrowLayer<'_> {
    /// Where each vector of a signal begins.
    #[inline(always)]
    fn blocks(&self) -> impl Iterator<Item = usize> + use<> {
        let (count, width) = (self.narrow.rows.len(), stride(self.narrow.rows.len()));
        let (mut line, mut first, lines) = (0, 0, self.plan.form.lines);
        std::iter::from_fn(move || {
            let at = (line < lines).then_some(line * width + first);
            (line, first) = if first + LINE < count { (line, first + LINE) } else { (line + 1, 0) };
            at
        })
    }

    /// Writes the next X over the previous one, and swaps them.
    #[inline(always)]
    fn shrink<const GROUPS: usize>(&mut self) {
        let Narrow { rows, current, previous: next, update, .. } = &mut *self.narrow;
        let ([step, threshold, concavity, momentum, _], width) = (self.coefficients, stride(rows.len()));
        for first in (0..rows.len()).step_by(LINE) {
            for group in 0..GROUPS {
                let places = (group..self.plan.form.lines).step_by(GROUPS).map(|line| line * width + first);
                let mut energies = [0.0; LINE];
                for at in places.clone() {
                    let (now, before, mut moved) = (lanes(current, at), lanes(next, at), lanes(update, at));
                    for lane in 0..LINE {
                        moved[lane] = now[lane] + momentum * (now[lane] - before[lane]) + step * moved[lane];
                        energies[lane] += moved[lane] * moved[lane];
                    }
                    next[at..at + LINE].copy_from_slice(&moved);
                }
                let mut factors = [0.0; LINE];
                for lane in 0..LINE {
                    factors[lane] = shrink_factor(norm(energies[lane]), threshold, concavity);
                }
                for at in places {
                    let mut moved = lanes(next, at);
                    for lane in 0..LINE {
                        moved[lane] *= factors[lane];
                    }
                    next[at..at + LINE].copy_from_slice(&moved);
                }
            }
        }
        std::mem::swap(current, next);
    }

    #[inline(always)]
    fn find_update(&mut self) {
        let Narrow { rows, gram, correlation, current, update, earlier, .. } = &mut *self.narrow;
        let (current, width) = (&**current, stride(rows.len()));
        self.factors.set_lines(-1.0, current, [self.plan.form.lines, rows.len(), width]);
        std::mem::swap(update, earlier);
        gram.product(self.plan.set, self.factors, Some(correlation), update);
    }

    #[inline(always)]
    fn guard(&mut self) {
        let blocks = self.blocks();
        let Narrow { current, previous, update, earlier, .. } = &*self.narrow;
        let [mut length, mut curvature, mut descent] = [[0.0; LINE]; 3];
        for at in blocks {
            let (now, before) = (lanes(current, at), lanes(previous, at));
            let (after, pull) = (lanes(update, at), lanes(earlier, at));
            for lane in 0..LINE {
                let moved = now[lane] - before[lane];
                length[lane] += moved * moved + SETTLED * before[lane] * before[lane];
                curvature[lane] += moved * (pull[lane] - after[lane]);
                descent[lane] += moved * pull[lane];
            }
        }
        let [length, curvature, descent] = [length, curvature, descent].map(|sums| sums.iter().sum::<f32>());
        let Some(share) = guard::share(self.coefficients, length + TINY, curvature, descent) else {
            return;
        };
        for at in self.blocks() {
            let Narrow { current, previous, update, earlier, .. } = &mut *self.narrow;
            for (now, before) in [(current, previous), (update, earlier)] {
                let (mut values, before) = (lanes(now, at), lanes(before, at));
                for lane in 0..LINE {
                    values[lane] = before[lane] + share * (values[lane] - before[lane]);
                }
                now[at..at + LINE].copy_from_slice(&values);
            }
        }
    }
}
