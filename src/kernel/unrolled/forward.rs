//! What the forward pass of a sample works on, and its products.

use pulp::Simd;

use super::lanes::Lanes;
use super::layers::Layers;
use super::narrow::Narrow;
use super::rows::{Iterate, width, with_width};
use super::tape::Tape;
use super::{Coefficients, Plan};
use crate::kernel::factors::Factors;
use crate::kernel::panels::stride;
use crate::kernel::product::TILE;
use crate::kernel::simd::{Aligned, dot, mul_add, vectors, vectors_mut};

/// Tiles of columns that share one pass over B, which pushes G out of the cache.
const GROUP_TILES: usize = 4;

/// Scratch memory for one thread. Once made, it runs any number of samples without allocating.
#[derive(Debug, Default)]
pub(crate) struct Workspace {
    /// N, L, lines and planes.
    sizes: [usize; 4],
    pub(super) factors: Factors,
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
    /// U on the candidate rows, `[candidate][width]`, before the layer's move and after it.
    pub(super) gathered: Aligned,
    pub(super) arrived: Aligned,
    /// Room for two more such signals, for one row, and for a support.
    pub(super) spare: [Aligned; 2],
    row: Aligned,
    pub(super) listed: Vec<u32>,
    /// The groups that the last shrinkage left.
    pub(super) groups: usize,
    pub(super) narrow: Narrow,
    pub(super) wide: Lanes,
}

/// What to run, on which sample, and what to keep of it.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub layers: &'a [Coefficients],
    /// X is written after each of these ascending depths.
    pub depths: &'a [usize],
    pub tolerance: Option<f32>,
    /// Y, and its place among the samples of the last `correlate`.
    pub measurements: &'a [f32],
    pub slot: usize,
}

/// Where one sample's results go.
pub(super) struct Sink<'a, 'b> {
    /// `[M, P, N]` for each depth, which must be zero.
    pub signals: &'a mut [&'b mut [f32]],
    /// ‖Y − S X‖² at each depth; empty if it is not wanted.
    pub misfits: &'a mut [f32],
    pub tape: Option<&'a mut Tape>,
}

/// How far a sample has come.
#[derive(Default)]
pub(super) struct Progress {
    pub done: usize,
    pub settled: bool,
    /// The depths that have been written.
    written: usize,
    /// The energy of the change that the last layer made to X, once that is known.
    pub change: Option<f32>,
}

impl Progress {
    pub fn goes_on(&self, request: Request) -> bool {
        !self.settled && self.done < request.layers.len()
    }

    /// Whether X is looked at now, for an output or for the tolerance.
    pub fn is_read(&self, request: Request) -> bool {
        request.tolerance.is_some() || request.depths.get(self.written) == Some(&self.done)
    }

    /// The next depth at which X is due now.
    pub fn next_output(&mut self, request: Request) -> Option<usize> {
        request.depths.get(self.written).filter(|&&depth| depth == self.done || self.settled)?;
        self.written += 1;
        Some(self.written - 1)
    }
}

/// What a run tells of one sample, beside X.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Outcome {
    /// ‖Y − S X‖².
    pub misfit: f32,
    pub iterations: u32,
    /// The energy of the change that the last layer made to X.
    pub change: f32,
}

impl Plan {
    /// The most samples that share one pass over B. Narrow samples would each read all of it for a
    /// handful of products.
    pub(super) fn group(&self) -> usize {
        (GROUP_TILES * TILE * self.weights.planes / self.form.lines).max(1)
    }

    /// Runs one sample, `[M, P, L]`, into `signal`, `[M, P, N]`.
    pub fn solve(
        &self,
        workspace: &mut Workspace,
        layers: &[Coefficients],
        tolerance: Option<f32>,
        measurements: &[f32],
        signal: &mut [f32],
    ) -> Outcome {
        signal.fill(0.0);
        workspace.correlate(self, measurements);
        let (request, mut misfit) =
            (Request { layers, depths: &[layers.len()], tolerance, measurements, slot: 0 }, [0.0]);
        let sink = Sink { signals: &mut [signal], misfits: &mut misfit, tape: None };
        let (iterations, change) = workspace.run(self, request, sink);
        Outcome { misfit: misfit[0], iterations, change }
    }
}

impl Workspace {
    /// Makes room for the plan, unless there is room already.
    fn fit(&mut self, plan: &Plan) {
        let sizes @ [devices, length, lines, planes] =
            [plan.devices(), plan.pilot_length(), plan.form.lines, plan.weights.planes];
        if self.sizes != sizes {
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
                current: Iterate::new(devices, lines),
                previous: Iterate::new(devices, lines),
                gathered: Aligned::zeros(devices * width(lines)),
                arrived: Aligned::zeros(devices * width(lines)),
                spare: [(); 2].map(|()| Aligned::zeros(devices * width(lines))),
                row: Aligned::zeros(width(lines)),
                listed: Vec::with_capacity(devices),
                groups: 0,
                narrow: Narrow::new(plan),
                wide: Lanes::new(lines, devices),
            };
        }
        let matrices = [&plan.sensing, &plan.weights].into_iter().chain(&plan.gram);
        matrices.for_each(|matrix| matrix.make_room(&mut self.factors));
    }

    /// Computes B Y for up to `Plan::group` samples.
    pub(super) fn correlate(&mut self, plan: &Plan, measurements: &[f32]) {
        self.fit(plan);
        let length = plan.pilot_length();
        self.factors.take(plan.set, measurements, [measurements.len() / length, length, length]);
        plan.weights.product(plan.set, &mut self.factors, None, &mut self.correlations);
    }

    /// Runs one sample. Returns its iterations, and the energy of the change that the last one made to X.
    pub(super) fn run(&mut self, plan: &Plan, request: Request, sink: Sink) -> (u32, f32) {
        plan.set.run(Layers { workspace: self, plan, request, sink })
    }

    /// Takes the negative of X as the factors, or that of Nesterov's point if there is a momentum.
    #[inline(always)]
    pub(super) fn negate<S: Simd>(&mut self, simd: S, lines: usize, momentum: Option<f32>) {
        let Self { factors, current, previous, row: point, .. } = self;
        factors.reset(lines);
        let Some(momentum) = momentum else {
            return with_width!(lines, |width| for &row in &current.support {
                factors.push_negated(simd, row, current.row(row, width));
            });
        };
        let (width, momentum) = (width(lines), simd.splat_f32s(momentum));
        for row in current.union(previous) {
            let pairs =
                vectors::<S>(current.row(row, width)).iter().zip(vectors::<S>(previous.row(row, width)));
            for (point, (&now, &before)) in vectors_mut::<S>(point).iter_mut().zip(pairs) {
                *point = mul_add(simd, momentum, simd.sub_f32s(now, before), now);
            }
            factors.push_negated(simd, row, point);
        }
    }

    /// U, at X or at Nesterov's extrapolated point.
    #[inline(always)]
    pub(super) fn find_update<S: Simd>(&mut self, simd: S, plan: &Plan, momentum: f32, request: Request) {
        self.negate(simd, plan.form.lines, plan.form.nesterov.then_some(momentum));
        let mut update = std::mem::take(&mut self.update);
        self.update_from_factors(plan, request, &mut update);
        self.update = update;
    }

    /// U at the X whose negated rows the factors hold.
    pub(super) fn update_from_factors(&mut self, plan: &Plan, request: Request, update: &mut [f32]) {
        let Request { measurements, slot, .. } = request;
        let (factors, lines, length) = (&mut self.factors, plan.form.lines, plan.pilot_length());
        let correlation = &self.correlations[slot * update.len()..][..update.len()];
        if factors.len() == 0 {
            update.copy_from_slice(correlation);
        } else if let Some(gram) = plan.gram_for(factors.len()) {
            factors.turn_round();
            gram.product(plan.set, factors, Some(correlation), update);
        } else {
            self.subtract_fit(plan, measurements);
            self.factors.take(plan.set, &self.residual, [lines, length, stride(length)]);
            plan.weights.product(plan.set, &mut self.factors, None, update);
        }
    }

    /// Leaves Y − S X in `residual`, for the X whose negated rows the factors hold.
    fn subtract_fit(&mut self, plan: &Plan, measurements: &[f32]) {
        let length = plan.pilot_length();
        for (line, measured) in self.residual.chunks_mut(stride(length)).zip(measurements.chunks(length)) {
            line[..length].copy_from_slice(measured);
        }
        plan.sensing.add_product(plan.set, &mut self.factors, &mut self.residual);
    }

    /// ‖Y − S X‖², for the same X.
    #[inline(always)]
    pub(super) fn misfit_of_factors<S: Simd>(&mut self, simd: S, plan: &Plan, measurements: &[f32]) -> f32 {
        self.subtract_fit(plan, measurements);
        let (length, mut sum) = (plan.pilot_length(), 0.0);
        for line in self.residual.chunks(stride(length)) {
            sum += dot(simd, &line[..length], &line[..length]);
        }
        sum
    }

    /// The energies of X − X_previous and of X, on the given rows.
    #[inline(always)]
    pub(super) fn change_on<S: Simd>(&self, simd: S, rows: impl Iterator<Item = u32>) -> [f32; 2] {
        let (width, [mut change, mut size]) = (width(self.sizes[2]), [simd.splat_f32s(0.0); 2]);
        for row in rows {
            let (now, before) = (self.current.row(row, width), self.previous.row(row, width));
            for (&now, &before) in vectors::<S>(now).iter().zip(vectors::<S>(before)) {
                let difference = simd.sub_f32s(now, before);
                (change, size) =
                    (mul_add(simd, difference, difference, change), mul_add(simd, now, now, size));
            }
        }
        [simd.reduce_sum_f32s(change), simd.reduce_sum_f32s(size)]
    }
}
