//! The forward pass, sample by sample.

use super::backward::Tape;
use super::guard::Guard;
use super::narrow::{Narrow, NarrowLayer};
use super::shrink::Shrink;
use super::{Coefficients, Plan, dots, energy};
use crate::kernel::panels::stride;
use crate::kernel::product::{Factors, TILE};
use crate::kernel::simd::Aligned;

/// X by rows, `[N][lines]`, with the rows that are not zero in ascending order.
#[derive(Debug, Default)]
pub(super) struct Iterate {
    pub values: Vec<f32>,
    pub support: Vec<u32>,
}

impl Iterate {
    fn push_negated(&self, factors: &mut Factors, lines: usize) {
        let rows = self.support.iter().map(|&row| (row, &self.values[row as usize * lines..][..lines]));
        factors.extend_negated(rows);
    }
}

/// Scratch memory for one thread. Once made, it runs any number of samples without allocating.
#[derive(Debug, Default)]
pub(crate) struct Workspace {
    /// N, L, lines and planes.
    sizes: [usize; 4],
    factors: Factors,
    /// B Y for each sample of a group, `[sample][line][stride]`.
    pub(super) correlations: Aligned,
    /// U, `[line][stride]`.
    pub(super) update: Aligned,
    /// U before the layer, under the guard.
    pub(super) earlier: Aligned,
    residual: Aligned,
    /// The squared norm of each group of U, `[group][stride]`.
    pub(super) energies: Aligned,
    /// The first `visited` are the rows that the last layer looked at.
    pub(super) candidates: Vec<u32>,
    pub(super) visited: usize,
    pub(super) current: Iterate,
    pub(super) previous: Iterate,
    /// U on the candidate rows, `[candidate][lines]`.
    pub(super) gathered: Vec<f32>,
    /// The guard's D and G D on those rows.
    pub(super) moves: Vec<f32>,
    pub(super) images: Vec<f32>,
    /// One row of V, and one of X − X_previous.
    pub(super) row: Vec<f32>,
    /// The groups that the last shrinkage left.
    pub(super) groups: usize,
    pub(super) narrow: Narrow,
}

/// What to run, and what to keep of it.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub layers: &'a [Coefficients],
    /// X is written after each of these ascending depths.
    pub depths: &'a [usize],
    pub tolerance: Option<f32>,
}

/// Where one sample's results go.
pub(super) struct Sink<'a> {
    /// `[depth][M, P, N]`, which must be zero.
    pub signals: &'a mut [f32],
    /// ‖Y − S X‖² at each of the last depths; empty if it is not wanted.
    pub misfits: &'a mut [f32],
    pub tape: Option<&'a mut Tape>,
}

impl Plan {
    /// How many samples share one pass over B. Narrow samples would each read all of it for a
    /// handful of products.
    pub(super) fn group(&self) -> usize {
        (TILE * self.weights.planes / self.form.lines).max(1)
    }

    /// Runs one sample, `[M, P, L]`, into `signal`, `[M, P, N]`, and returns ‖Y − S X‖².
    pub fn solve(
        &self,
        workspace: &mut Workspace,
        layers: &[Coefficients],
        tolerance: Option<f32>,
        measurements: &[f32],
        signal: &mut [f32],
    ) -> f32 {
        signal.fill(0.0);
        self.trace(workspace, layers, (&[layers.len()], tolerance), measurements, signal).0
    }

    /// [`solve`](Self::solve) into `signal`, which must be zero and holds an X for each of the depths. Returns
    /// the iterations too.
    pub fn trace(
        &self,
        workspace: &mut Workspace,
        layers: &[Coefficients],
        (depths, tolerance): (&[usize], Option<f32>),
        measurements: &[f32],
        signal: &mut [f32],
    ) -> (f32, u32) {
        workspace.correlate(self, measurements);
        let (request, mut misfit) = (Request { layers, depths, tolerance }, [0.0]);
        let iterations = workspace.run(
            self,
            request,
            0,
            measurements,
            Sink { signals: signal, misfits: &mut misfit, tape: None },
        );
        (misfit[0], iterations)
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
                earlier: Aligned::zeros(lines * stride(devices)),
                residual: Aligned::zeros(lines * stride(length)),
                energies: Aligned::zeros(2 * stride(devices)),
                candidates: vec![0; stride(devices)],
                visited: 0,
                current: iterate(),
                previous: iterate(),
                gathered: vec![0.0; devices * lines],
                moves: vec![0.0; devices * lines],
                images: vec![0.0; devices * lines],
                row: vec![0.0; 2 * lines],
                groups: 0,
                narrow: Narrow::new(plan),
            };
        }
    }

    /// Computes B Y for up to `Plan::group` samples.
    pub(super) fn correlate(&mut self, plan: &Plan, measurements: &[f32]) {
        self.fit(plan);
        let length = plan.pilot_length();
        self.factors.set_lines(1.0, measurements, [measurements.len() / length, length, length]);
        plan.weights.product(plan.set, &self.factors, None, &mut self.correlations);
    }

    /// Runs the sample at `slot` of the last `correlate`. Returns its iterations.
    pub(super) fn run(
        &mut self,
        plan: &Plan,
        request: Request,
        slot: usize,
        measurements: &[f32],
        Sink { signals, misfits, mut tape }: Sink,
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
        let mut misfits = misfits.iter_mut();
        let (mut done, mut settled, mut narrowed) = (0, false, false);
        while !settled && done < request.layers.len() {
            let (coefficients, later) = (request.layers[done], &request.layers[done + 1..]);
            let shrunk = !(narrowed && self.narrow.covers(coefficients));
            if shrunk {
                if narrowed {
                    self.narrow.write_back([&mut self.current, &mut self.previous], lines);
                }
                if narrowed || done == 0 || !plan.form.guarded {
                    self.find_update(plan, coefficients[3], slot, measurements);
                }
                plan.set.run(Shrink { workspace: self, plan, coefficients, tape: tape.as_deref_mut() });
                narrowed = tape.is_none() && self.narrow_down(plan, slot * self.update.len(), later);
            }
            let mut still = false;
            if narrowed {
                let Self { narrow, factors, .. } = self;
                plan.set.run(NarrowLayer { narrow, factors, plan, coefficients, shrunk });
            } else if plan.form.guarded {
                std::mem::swap(&mut self.update, &mut self.earlier);
                self.find_update(plan, 0.0, slot, measurements);
                still =
                    plan.set.run(Guard { workspace: self, plan, coefficients, tape: tape.as_deref_mut() });
            }
            done += 1;
            if narrowed && (request.tolerance.is_some() || outputs.peek().is_some_and(|next| *next.0 == done))
            {
                self.narrow.write_back([&mut self.current, &mut self.previous], lines);
            }
            settled = match request.tolerance {
                Some(tolerance) => self.has_settled(tolerance, done, lines),
                // The adaptive rule is at its fixed point, which further layers would not leave.
                None => {
                    still && plan.form.adaptive.is_some() && later.iter().all(|layer| *layer == coefficients)
                }
            };
            while let Some((_, signal)) = outputs.next_if(|(depth, _)| **depth == done || settled) {
                for &row in &self.current.support {
                    let values = &self.current.values[row as usize * lines..][..lines];
                    values
                        .iter()
                        .enumerate()
                        .for_each(|(line, &value)| signal[line * devices + row as usize] = value);
                }
                if outputs.len() < misfits.len()
                    && let Some(misfit) = misfits.next()
                {
                    *misfit = self.misfit(plan, measurements);
                }
            }
        }
        (if request.tolerance.is_some() { done } else { request.layers.len() }) as u32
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
            current.push_negated(factors, lines);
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

    /// ‖Y − S X‖².
    fn misfit(&mut self, plan: &Plan, measurements: &[f32]) -> f32 {
        let (lines, length) = (plan.form.lines, plan.pilot_length());
        self.factors.reset(lines);
        self.current.push_negated(&mut self.factors, lines);
        for (line, measured) in self.residual.chunks_mut(stride(length)).zip(measurements.chunks(length)) {
            line[..length].copy_from_slice(measured);
        }
        plan.sensing.add_product(plan.set, &self.factors, &mut self.residual);
        self.residual.chunks(stride(length)).map(|line| energy(&line[..length])).sum()
    }

    fn has_settled(&self, tolerance: f32, done: usize, lines: usize) -> bool {
        let Self { current, previous, .. } = self;
        let (mut change, mut size) = (0.0, 0.0);
        let dropped = previous.support.iter().filter(|row| current.support.binary_search(row).is_err());
        for at in current.support.iter().chain(dropped).map(|&row| row as usize * lines) {
            let (now, before) = (&current.values[at..][..lines], &previous.values[at..][..lines]);
            change +=
                now.iter().zip(before).map(|(now, before)| (now - before) * (now - before)).sum::<f32>();
            size += dots::<1>(now, now)[0];
        }
        super::has_settled(tolerance, done, change, size)
    }
}
