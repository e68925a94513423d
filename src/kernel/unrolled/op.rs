//! A batch through the network, spread over the cores, as a node of Burn's graph.

use std::cell::RefCell;
use std::sync::{Arc, Mutex, PoisonError};

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::forward::{Request, Sink, Workspace};
use super::tape::Tape;
use super::{COEFFICIENTS, Coefficients, Plan};
use crate::kernel::{self, CpuOp, Output, Pullback};
use crate::observer::Watcher;
use crate::tensor::tensor;

/// Tapes are large and a training step needs many, so their memory is kept for the next step.
const SPARE_TAPES: usize = 32;

thread_local! {
    static WORKSPACE: RefCell<Workspace> = RefCell::default();
    static TAPES: RefCell<Vec<Tape>> = RefCell::default();
}

/// One run of a plan.
pub(crate) struct Unrolled {
    pub plan: Arc<Plan>,
    /// The ascending depths at which X is wanted. Gradients need the full depth alone.
    pub depths: Vec<usize>,
    /// Stops a sample whose relative change falls below this. Gradients need `None`.
    pub tolerance: Option<f32>,
    /// Whether the reports are to have the misfits.
    pub measures: bool,
    /// Leading layers whose coefficients need no gradient.
    pub frozen: usize,
    /// Once it is cancelled, inference passes over the remaining samples.
    pub watcher: Watcher,
}

/// What a run tells of one sample, beside X.
#[derive(Debug, Clone, Default)]
pub(crate) struct Report {
    pub iterations: u32,
    /// ‖Y − S X‖² at each depth, if that is wanted.
    pub misfits: Vec<f32>,
    /// The energy of the change that the last layer made to X.
    pub change: f32,
}

struct Call {
    run: Unrolled,
    dims: [usize; 4],
    /// X at the earlier depths, and the reports.
    aside: Mutex<(Vec<Vec<f32>>, Vec<Report>)>,
}

impl Unrolled {
    /// Takes Y, `[T, M, P, L]`, and a row of [`Coefficients`] for each layer. Returns X at each
    /// depth, and a report for each sample.
    pub fn run(self, measurements: Tensor<4>, coefficients: Tensor<2>) -> (Vec<Tensor<4>>, Vec<Report>) {
        let [samples, columns, parts, _] = measurements.dims();
        let dims = [samples, columns, parts, self.plan.devices()];
        let call = Call { run: self, dims, aside: Mutex::default() };
        let last = kernel::run(&call, measurements, coefficients);
        let (earlier, reports) = call.aside.into_inner().unwrap_or_else(PoisonError::into_inner);
        let mut signals: Vec<_> =
            earlier.into_iter().map(|values| tensor(values, dims, &last.device())).collect();
        signals.push(last);
        (signals, reports)
    }
}

struct Recording(Vec<Tape>);

impl Drop for Recording {
    fn drop(&mut self) {
        // During a thread's shutdown the tapes are simply freed.
        let _ = TAPES.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            spare.extend(self.0.drain(..).rev());
            spare.truncate(SPARE_TAPES);
        });
    }
}

impl CpuOp for Call {
    fn forward(&self, measurements: &[f32], coefficients: &[f32], tracked: [bool; 2]) -> Output {
        let Unrolled { plan, depths, tolerance, .. } = &self.run;
        let layers = coefficients.as_chunks().0;
        let (samples, recording) = (self.dims[0], tracked.contains(&true));
        let group = plan.group().min(samples.div_ceil(rayon::current_num_threads()).max(1));
        let (input, output) = (plan.form.lines * plan.pilot_length(), plan.form.lines * plan.devices());

        let mut values: Vec<Vec<f32>> = depths.iter().map(|_| vec![0.0; samples * output]).collect();
        let mut places: Vec<_> = values.iter_mut().map(|values| values.chunks_exact_mut(output)).collect();
        let mut signals: Vec<&mut [f32]> = Vec::with_capacity(samples * depths.len());
        (0..samples).for_each(|_| signals.extend(places.iter_mut().filter_map(Iterator::next)));
        let spare = || TAPES.with_borrow_mut(|spare| if recording { spare.pop() } else { None });
        let blank = Report {
            misfits: vec![0.0; if self.run.measures { depths.len() } else { 0 }],
            ..Report::default()
        };
        let mut results: Vec<(Report, Tape)> =
            (0..samples).map(|_| (blank.clone(), spare().unwrap_or_default())).collect();
        let groups = measurements.par_chunks(group * input).zip(signals.par_chunks_mut(group * depths.len()));
        groups.zip(results.par_chunks_mut(group)).for_each(|((measurements, signals), results)| {
            if !recording && self.run.watcher.is_cancelled() {
                return;
            }
            WORKSPACE.with_borrow_mut(|workspace| {
                workspace.correlate(plan, measurements);
                let samples = measurements.chunks_exact(input).zip(signals.chunks_exact_mut(depths.len()));
                for (slot, ((measurements, signals), (report, tape))) in samples.zip(results).enumerate() {
                    tape.clear();
                    let request = Request { layers, depths, tolerance: *tolerance, measurements, slot };
                    let sink =
                        Sink { signals, misfits: &mut report.misfits, tape: recording.then_some(tape) };
                    (report.iterations, report.change) = workspace.run(plan, request, sink);
                }
            });
        });
        let ((reports, tapes), last) = (results.into_iter().unzip(), values.pop().unwrap_or_default());
        *self.aside.lock().unwrap_or_else(PoisonError::into_inner) = (values, reports);
        let pullback = recording.then(|| self.pullback(Recording(tapes), layers.to_vec(), tracked[0]));
        Output { dims: self.dims, values: last, pullback }
    }
}

impl Call {
    fn pullback(&self, recording: Recording, layers: Vec<Coefficients>, by_measurements: bool) -> Pullback {
        let plan = self.run.plan.clone();
        let first = if by_measurements { 0 } else { self.run.frozen };
        Arc::new(move |gradient| {
            let Recording(tapes) = &recording;
            let (input, output) = (plan.form.lines * plan.pilot_length(), plan.form.lines * plan.devices());
            // Burn holds the graph's lock here. A thread that waited for others could take up
            // another share's work meanwhile, which is safe because each share has its own graph.
            // The last tapes are still in the cache, so they go first.
            let samples = tapes.par_iter().zip(gradient.par_chunks(output)).rev().map(|(tape, gradient)| {
                let mut measurements = vec![0.0; if by_measurements { input } else { 0 }];
                let wanted = by_measurements.then_some(&mut measurements[..]);
                (plan.backward(tape, &layers, first, gradient, wanted), measurements)
            });
            let (by_layer, mut measurements): (Vec<_>, Vec<_>) = samples.unzip();
            measurements.reverse();
            // Added in a fixed order, whichever threads computed them.
            let sum = |at: usize| {
                by_layer.iter().map(|sample| f64::from(sample.as_flattened()[at])).sum::<f64>() as f32
            };
            [measurements.concat(), (0..COEFFICIENTS * layers.len()).map(sum).collect()]
        })
    }
}
