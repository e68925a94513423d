//! A batch through the network, spread over the cores, as a node of Burn's graph.

use std::cell::RefCell;
use std::sync::{Arc, OnceLock};

use burn::tensor::Tensor;
use rayon::prelude::*;

use super::backward::Tape;
use super::forward::{Request, Sink, Workspace};
use super::{COEFFICIENTS, Coefficients, Plan};
use crate::kernel::{self, CpuOp, Output, Pullback};
use crate::observer::Watcher;
use crate::tensor::{host, tensor};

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
    /// Leading layers whose coefficients need no gradient.
    pub frozen: usize,
    /// Once it is cancelled, inference passes over the remaining samples.
    pub watcher: Watcher,
}

/// What a run tells of one sample, beside X.
#[derive(Debug, Clone, Default)]
pub(crate) struct Report {
    pub iterations: u32,
    /// ‖Y − S X‖² at each depth; empty in training.
    pub misfits: Vec<f32>,
}

struct Call {
    run: Unrolled,
    dims: [usize; 4],
    reports: OnceLock<Vec<Report>>,
}

impl Unrolled {
    /// Takes Y, `[T, M, P, L]`, and a row of [`Coefficients`] for each layer. Returns X at each
    /// depth, and a report for each sample.
    pub fn run(self, measurements: Tensor<4>, coefficients: Tensor<2>) -> (Vec<Tensor<4>>, Vec<Report>) {
        let ([samples, columns, parts, _], depths) = (measurements.dims(), self.depths.len());
        let dims = [samples, depths * columns, parts, self.plan.devices()];
        let call = Arc::new(Call { run: self, dims, reports: OnceLock::new() });
        let all = kernel::run(call.clone(), measurements, coefficients);
        let signals = if depths == 1 {
            vec![all]
        } else {
            // Burn would gather each strided view entry by entry.
            let (device, values, dims) = (all.device(), host(all), [samples, columns, parts, dims[3]]);
            let at = |depth| {
                values.chunks(columns * parts * dims[3]).skip(depth).step_by(depths).collect::<Vec<_>>()
            };
            (0..depths).map(|depth| tensor(at(depth).concat(), dims, &device)).collect()
        };
        (signals, call.reports.get().cloned().unwrap_or_default())
    }
}

struct Recording(Vec<Tape>);

impl Drop for Recording {
    fn drop(&mut self) {
        // During a thread's shutdown the tapes are simply freed.
        let _ = TAPES.try_with(|spare| {
            let mut spare = spare.borrow_mut();
            spare.append(&mut self.0);
            spare.truncate(SPARE_TAPES);
        });
    }
}

impl CpuOp for Call {
    fn forward(&self, measurements: &[f32], coefficients: &[f32], tracked: [bool; 2]) -> Output {
        let Unrolled { plan, depths, tolerance, .. } = &self.run;
        let request = Request { layers: coefficients.as_chunks().0, depths, tolerance: *tolerance };
        let (samples, group, recording) = (self.dims[0], plan.group(), tracked.contains(&true));
        let (input, output) =
            (plan.form.lines * plan.pilot_length(), self.dims[1..].iter().product::<usize>());

        let mut values = vec![0.0; samples * output];
        let spare = || TAPES.with_borrow_mut(|spare| if recording { spare.pop() } else { None });
        let blank = Report { iterations: 0, misfits: vec![0.0; if recording { 0 } else { depths.len() }] };
        let mut results: Vec<(Report, Tape)> =
            (0..samples).map(|_| (blank.clone(), spare().unwrap_or_default())).collect();
        let groups = measurements.par_chunks(group * input).zip(values.par_chunks_mut(group * output));
        groups.zip(results.par_chunks_mut(group)).for_each(|((measurements, signals), results)| {
            if !recording && self.run.watcher.is_cancelled() {
                return;
            }
            WORKSPACE.with_borrow_mut(|workspace| {
                workspace.correlate(plan, measurements);
                let samples = measurements.chunks_exact(input).zip(signals.chunks_exact_mut(output));
                for (slot, ((measurements, signals), (report, tape))) in samples.zip(results).enumerate() {
                    tape.clear();
                    let sink =
                        Sink { signals, misfits: &mut report.misfits, tape: recording.then_some(tape) };
                    report.iterations = workspace.run(plan, request, slot, measurements, sink);
                }
            });
        });
        let (reports, tapes) = results.into_iter().unzip();
        self.reports.get_or_init(|| reports);
        let pullback =
            recording.then(|| self.pullback(Recording(tapes), request.layers.to_vec(), tracked[0]));
        Output { dims: self.dims, values, pullback }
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
            let samples = tapes.par_iter().zip(gradient.par_chunks(output)).map(|(tape, gradient)| {
                let mut measurements = vec![0.0; if by_measurements { input } else { 0 }];
                let wanted = by_measurements.then_some(&mut measurements[..]);
                (plan.backward(tape, &layers, first, gradient, wanted), measurements)
            });
            let (by_layer, measurements): (Vec<_>, Vec<_>) = samples.unzip();
            // Added in the order of the samples, whichever threads computed them.
            let sum = |at: usize| {
                by_layer.iter().map(|sample| f64::from(sample.as_flattened()[at])).sum::<f64>() as f32
            };
            [measurements.concat(), (0..COEFFICIENTS * layers.len()).map(sum).collect()]
        })
    }
}
