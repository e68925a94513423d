use serde_json::{Value, json};

use super::Vamp;
use super::frame::Frame;
use crate::experiment::Study;
use crate::method::Method;
use crate::method::basis::Basis;
use crate::parameter::Network;
use crate::penalty::statistical::BernoulliGaussian;
use crate::problem::{Batch, Operator, Problem, System};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Matrix, Runtime, Signals, host, sample_energy, tensor};
use crate::testing::{self, relative_error};
use crate::{Config, Workbench, settings};

/// `vamp`, the oracle and `turbo` on a small scenario with the given changes.
fn small(changes: Value, layers: usize, samples: usize) -> (Study, Batch) {
    let mut scenario = json!({
        "kind": "access", "devices": 80, "pilot_length": 40, "antennas": 3, "pilots": "gaussian",
        "active": 8, "snr_db": 30,
    });
    settings::merge(&mut scenario, &changes);
    let config = json!({
        "methods": ["vamp", "oracle-mmse", "turbo"],
        "method": { "vamp": { "layers": layers }, "turbo": { "layers": layers } },
        "scenario": scenario,
    });
    let turbo = Method::solver("turbo", "", |setup| Vamp::new(setup, BernoulliGaussian));
    let workbench = Workbench::new().with_method(turbo);
    let study = Study::new(&workbench, &Config::from_tree("test", config), None).unwrap();
    let batch = testing::batch(&study, samples, &Runtime::default());
    (study, batch)
}

fn nmse_db(study: &Study, method: usize, batch: &Batch) -> f64 {
    let solution = study.solvers[method].solve_batch(batch).unwrap();
    20.0 * relative_error(&solution.signal.values, &batch.truth.signal.values).log10()
}

/// The batch's X, measured without noise through `each` matrices a sample, or one shared by all.
fn remeasured(batch: &Batch, each: usize, matrix: impl Fn(usize) -> Matrix) -> Batch {
    let shared = (each == 0).then(|| std::sync::Arc::new(matrix(0)));
    let operator = match &shared {
        Some(shared) => Operator::shared(shared),
        None => Operator::varying((0..batch.problem.samples() * each).map(matrix).collect(), each),
    };
    let system =
        System { matrix: shared, matrices_per_sample: each, ..System::new(batch.problem.dimensions()) };
    let problem = Problem {
        system: system.into(),
        measurements: operator.apply(batch.truth.signal.to_tensor(&batch.problem.device())),
        noise_var: None,
        operator,
    };
    Batch { problem, truth: batch.truth.clone() }
}

#[test]
fn the_filter_is_the_unbiased_linear_mmse_estimate() {
    for length in [40, 100] {
        let problem = small(json!({ "pilot_length": length }), 1, 1).1.problem;
        let (variance, noise) = (0.3, 0.05);
        let constant = |value: f64| tensor(vec![value as f32], [1; 4], &problem.device());
        let basis = Basis::new(&problem).unwrap();
        let filter = basis.linear_step(constant(variance), constant(noise));
        let found = Signals::from_tensor(basis.correction(&filter, basis.measurements.clone()));

        let s = problem.system.matrix.as_ref().unwrap().to_mat();
        let mut gram = linalg::product(&s, &linalg::adjoint(&s));
        (0..length).for_each(|i| gram[(i, i)] += noise / variance);
        let w = linalg::adjoint(&linalg::solve_positive(gram, &s).unwrap());
        let response = linalg::product(&w, &s);
        let gain = (0..80).map(|n| response[(n, n)].re).sum::<f64>() / 80.0;
        let y = problem.host_measurements();
        let expected = linalg::product(&w, &Mat::from_fn(length, 1, |i, _| y.get(0, i, 0)));
        assert!((0..80).all(|n| (found.get(0, n, 0) - expected[(n, 0)] / gain).norm() < 1e-4));

        // The error is (W S / gain − I) X + W Z / gain.
        let leak = response.squared_norm_l2() / gain.powi(2) - 80.0;
        let error = (variance * leak + noise * w.squared_norm_l2() / gain.powi(2)) / 80.0;
        assert!((f64::from(host(filter.variance)[0]) / error - 1.0).abs() < 1e-4);
    }
}

#[test]
fn the_frame_decorrelates_the_columns_and_can_be_undone() {
    for field in ["real", "complex"] {
        let problem = small(json!({ "field": field }), 1, 2).1.problem;
        let (frame, framed) = Frame::enter(&problem, true).unwrap();
        let back = host(frame.leave(framed.measurements()));
        assert!(relative_error(&back, &host(problem.measurements())) < 1e-5);
        let y = framed.host_measurements();
        let sample = Mat::from_fn(40, 3, |i, m| y.get(1, i, m));
        let gram = linalg::product(&linalg::adjoint(&sample), &sample);
        assert!([(0, 1), (0, 2), (1, 2)].iter().all(|&at| gram[at].norm() < 1e-3));
    }
}

#[test]
fn both_iterations_come_close_to_the_oracle() {
    let cases = [
        json!({}),
        json!({ "field": "real" }),
        json!({ "antennas": 1, "active": 5 }),
        json!({ "antennas": 50, "snr_db": 10 }),
        json!({ "pilot_length": 120 }),
        json!({ "pilots": "binary" }),
        json!({ "condition_number": 50 }),
    ];
    for changes in cases {
        let (study, batch) = small(changes.clone(), 30, 12);
        let [vamp, oracle, turbo] = [0, 1, 2].map(|method| nmse_db(&study, method, &batch));
        assert!(vamp.max(turbo) < oracle + 1.0, "{changes}: {vamp}, {turbo}, {oracle}");
    }
}

#[test]
fn noise_free_recovery_is_exact_on_awkward_matrices() {
    let (study, batch) = small(json!({}), 50, 4);
    let s = batch.problem.system.matrix.clone().unwrap();
    let shifted = |by: usize| Matrix::from_fn(40, 80, true, |i, j| s.get(i, (j + by) % 80));
    let deficient = |_| Matrix::from_fn(40, 80, true, |i, j| s.get(i % 32, j));
    let plain = json!({ "methods": ["vamp"], "method": { "vamp": { "decorrelate": false, "layers": 50 } } });
    let plain = testing::study(plain, Runtime::default());
    for (name, study, batch) in [
        ("shared", &study, remeasured(&batch, 0, shifted)),
        ("rank-deficient", &study, remeasured(&batch, 0, deficient)),
        ("by sample", &study, remeasured(&batch, 1, shifted)),
        ("by column", &plain, remeasured(&batch, 3, shifted)),
    ] {
        let nmse = nmse_db(study, 0, &batch);
        assert!(nmse < -90.0, "{name}: {nmse}");
    }
}

#[test]
fn each_sample_scales_on_its_own() {
    let (study, Batch { mut problem, .. }) = small(json!({}), 16, 4);
    let plain = study.solvers[0].solve(&problem).unwrap();
    let gains = [1e-6, 1e6, 1.0, 0.0];
    problem.measurements = problem.measurements() * tensor(gains.to_vec(), [4, 1, 1, 1], &problem.device());
    let scaled = study.solvers[0].solve(&problem).unwrap();
    assert!(!scaled.diverged.contains(&true));
    for (t, gain) in gains.into_iter().enumerate() {
        let expected: Vec<f32> = plain.signal.sample(t).iter().map(|v| v * gain).collect();
        let error = relative_error(scaled.signal.sample(t), &expected);
        assert!(error <= if gain == 0.0 { 0.0 } else { 1e-4 }, "{gain}: {error}");
    }
    assert_eq!(scaled.active(0), plain.active(0));
    assert!(!scaled.active(3).contains(&true));
}

/// Sixteen sound layers are followed by sixteen whose factors are all 150 times too large.
#[test]
fn the_residual_check_keeps_the_best_layer() {
    let (study, batch) = small(json!({}), 16, 8);
    let (solver, problem) = (&study.solvers[0], &batch.problem);
    let good = nmse_db(&study, 0, &batch);
    let mut raw = host(solver.network.table.val());
    raw.resize(32 * 5, 5.0);
    let network = Network::from_parts(tensor(raw, [32, 5], &problem.device()), Vec::new());
    let estimate = host(solver.forward(problem, &network, 0).unwrap());
    let spoilt = 20.0 * relative_error(&estimate, &batch.truth.signal.values).log10();
    assert!((spoilt - good).abs() < 0.1, "{spoilt} after {good}");
}

#[test]
fn gradients_match_finite_differences() {
    let (study, batch) = small(json!({}), 3, 4);
    let (solver, device) = (&study.solvers[0], batch.problem.device());
    let loss = |network: &Network| {
        let estimate = solver.forward(&batch.problem, network, 0).unwrap();
        sample_energy(estimate - batch.truth.signal.to_tensor(&device)).sum().log()
    };
    let tracked = solver.network.tracked();
    let gradient = host(tracked.table.val().grad(&loss(&tracked).backward()).unwrap());
    let shifted = |at: usize, by: f32| {
        let mut raw = host(solver.network.table.val());
        raw[at] += by;
        host(loss(&Network::from_parts(tensor(raw, [3, 5], &device), Vec::new())))[0]
    };
    let slopes: Vec<f32> = (0..15).map(|at| (shifted(at, 0.005) - shifted(at, -0.005)) / 0.01).collect();
    assert!(relative_error(&gradient, &slopes) < 0.02, "{gradient:?} {slopes:?}");
}
