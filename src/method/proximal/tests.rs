//! The fused op against the tensor definition, and both against mathematics.

use std::sync::Arc;

use burn::tensor::Tensor;
use rand::RngExt;
use serde_json::{Value, json};

use super::{ProximalGradient, Weights};
use crate::experiment::Study;
use crate::kernel::InstructionSet;
use crate::method::{Run, Solver};
use crate::parameter::{Network, Schedule};
use crate::problem::{Batch, Problem};
use crate::scenario::random;
use crate::tensor::{Backend, Runtime, host, linalg, row_energy, sample_energy, tensor};
use crate::testing::{batch, relative_error, study};

/// (L, N, M, field, pilots): single rows, sizes just off the vector and panel widths, more columns
/// than a tile, more rows than a block, a tall matrix, a real matrix on complex signals, and one that is
/// multiplied by FFT.
const SHAPES: [(usize, usize, usize, &str, &str); 9] = [
    (1, 1, 1, "real", "gaussian"),
    (7, 17, 1, "real", "gaussian"),
    (15, 33, 2, "complex", "qpsk"),
    (31, 65, 6, "complex", "zadoff-chu"),
    (20, 63, 3, "complex", "binary"),
    (67, 131, 9, "complex", "gaussian"),
    (23, 9, 5, "complex", "gaussian"),
    (101, 130, 4, "real", "binary"),
    (64, 128, 3, "complex", "zadoff-chu"),
];

fn plain() -> Runtime {
    Runtime::default().without_fusion()
}

fn case(shape: usize, method: &str, mut options: Value) -> (Study, Batch) {
    let (length, devices, antennas, field, pilots) = SHAPES[shape];
    let scenario = json!({
        "pilot_length": length, "devices": devices, "antennas": antennas,
        "field": field, "pilots": pilots, "activity": 0.2, "snr_db": 25,
    });
    options["base"] = json!(method);
    options.as_object_mut().unwrap().entry("layers").or_insert(json!(4));
    let study = study(json!({ "scenario": scenario, "methods": ["m"], "method": { "m": options } }), plain());
    let batch = batch(&study, 7, &plain());
    (study, batch)
}

/// The solver's initial parameters, each moved at random.
fn perturbed(solver: &Solver, seed: u64) -> Network {
    let (table, mut random) = (solver.network.table.val(), random::stream(seed, "test", 0));
    let values = host(table.clone()).into_iter().map(|raw| raw + random.random_range(-0.3..0.1));
    Network::from_parts(tensor(values.collect(), table.dims(), &table.device()), Vec::new())
}

type Forward<'a> = Box<dyn Fn(&Problem, &Network) -> Tensor<4> + 'a>;

/// The fused op on every instruction set, with and without G.
fn fused_versions(study: &Study) -> Vec<(String, Forward<'_>)> {
    let solver = &study.solvers[0];
    let iteration = solver.iteration::<ProximalGradient>().unwrap();
    let version = |(set, gram): (InstructionSet, bool)| {
        let plan = iteration.make_plan(study.scenario.system(), set).unwrap().unwrap();
        let plan = Arc::new(if gram { plan } else { plan.without_gram() });
        let forward: Forward = Box::new(move |problem, network| {
            let schedule = Schedule::new(network, &solver.parameters, 0);
            let run = Run {
                depths: vec![network.layers()],
                tolerance: None,
                is_solving: true,
                watcher: Default::default(),
            };
            iteration.run_fused(&plan, problem, &schedule, &run).unwrap().estimates.remove(0).signal
        });
        (format!("{}, G: {gram}", set.name()), forward)
    };
    InstructionSet::available().into_iter().flat_map(|set| [(set, true), (set, false)]).map(version).collect()
}

fn loss(output: Tensor<4>, batch: &Batch) -> Tensor<1> {
    (output - batch.truth.signal.to_tensor(&batch.problem.device())).square().sum()
}

/// The output, and the gradients of the squared error by the parameters and by Y.
fn differentiate(forward: &Forward, batch: &Batch, network: &Network) -> [Vec<f32>; 3] {
    let (network, measurements) = (network.tracked(), batch.problem.measurements().autodiff().require_grad());
    let output = forward(&Problem { measurements: measurements.clone(), ..batch.problem.clone() }, &network);
    let gradients = loss(output.clone(), batch).backward();
    [
        host(output),
        host(network.table.val().grad(&gradients).unwrap()),
        host(measurements.grad(&gradients).unwrap()),
    ]
}

/// Returns the share of the output's entries that are non-zero.
fn assert_gradients_match(study: &Study, batch: &Batch, network: &Network) -> f64 {
    let definition: Forward =
        Box::new(|problem, network| study.solvers[0].forward(problem, network, 0).unwrap());
    let expected = differentiate(&definition, batch, network);
    for (name, forward) in fused_versions(study) {
        let found = differentiate(&forward, batch, network);
        for (what, (found, expected)) in ["output", "parameters", "Y"].iter().zip(found.iter().zip(&expected))
        {
            let error = relative_error(found, expected);
            assert!(error < 2e-4, "{what} off by {error:e}: {name}, {}", batch.problem.dimensions());
        }
    }
    expected[0].iter().filter(|&&value| value != 0.0).count() as f64 / expected[0].len() as f64
}

#[test]
fn fused_outputs_and_gradients_match_the_tensor_version() {
    for shape in 0..SHAPES.len() {
        for (method, grouping) in
            [("alpgm-mm", "device"), ("alpgm-mm", "part"), ("alista-gs", "device"), ("step-lpgm", "part")]
        {
            let (study, batch) = case(shape, method, json!({ "grouping": grouping }));
            let filled = assert_gradients_match(&study, &batch, &perturbed(&study.solvers[0], shape as u64));
            assert!(filled > 0.0 || shape == 0);
        }
    }
}

#[test]
fn they_match_where_the_guard_shortens_moves_and_where_it_is_off() {
    for shape in 1..SHAPES.len() {
        for (method, grouping) in [("alpgm-mm", "device"), ("alista-gs", "part")] {
            let outputs = [true, false].map(|guard| {
                let options = json!({ "grouping": grouping, "step": 3.5, "threshold": 1, "guard": guard });
                let (study, batch) = case(shape, method, options);
                let solver = &study.solvers[0];
                assert_gradients_match(&study, &batch, &perturbed(solver, shape as u64));
                host(solver.forward(&batch.problem, &solver.network, 0).unwrap())
            });
            assert!(relative_error(&outputs[0], &outputs[1]) > 0.1, "the guard is idle at shape {shape}");
        }
    }
}

#[test]
fn the_guard_holds_any_penalty_at_a_step_that_the_plain_rule_cannot_take() {
    for method in ["alpgm", "alista-gs", "step-lpgm", "lpgm-cp", "alista", "lista", "lista-cpss"] {
        let diverged = [true, false].map(|guard| {
            let mut options = json!({ "threshold": 0.01, "layers": 12, "guard": guard });
            if method != "lpgm-cp" {
                options["step"] = json!(20);
            }
            let (study, batch) = case(4, method, options);
            study.solvers[0].solve(&batch.problem).unwrap().diverged.contains(&true)
        });
        assert_eq!(diverged, [false, method != "lpgm-cp"], "{method}");
    }
}

#[test]
fn empty_and_full_supports_match_too() {
    for shape in [1, 3, 5] {
        for (threshold, share) in [(1e3, 0.0), (1e-5, 1.0)] {
            let (study, batch) =
                case(shape, "alpgm-mm", json!({ "threshold": threshold, "step": 0.3, "momentum": 0.2 }));
            assert_eq!(assert_gradients_match(&study, &batch, &study.solvers[0].network), share);
        }
    }
}

#[test]
fn fused_gradients_match_finite_differences() {
    for options in [json!({ "guard": false }), json!({}), json!({ "step": 3, "threshold": 2 })] {
        assert_finite_differences_match(options);
    }
}

fn assert_finite_differences_match(options: Value) {
    let (study, batch) = case(3, "alpgm-mm", options);
    let network = perturbed(&study.solvers[0], 1);
    let (raw, dims) = (host(network.table.val()), network.table.val().dims());
    for (name, forward) in fused_versions(&study) {
        let loss_at = |at: usize, shift: f32| {
            let mut raw = raw.clone();
            raw[at] += shift;
            let network = Network::from_parts(tensor(raw, dims, plain().device()), Vec::new());
            host(loss(forward(&batch.problem, &network), &batch))[0]
        };
        let numerical: Vec<f32> =
            (0..raw.len()).map(|at| (loss_at(at, 1e-3) - loss_at(at, -1e-3)) / 2e-3).collect();
        let error = relative_error(&differentiate(&forward, &batch, &network)[1], &numerical);
        assert!(error < 5e-3, "{name}: {error:e}");
    }
}

#[test]
fn classical_and_adaptive_solvers_match_the_tensor_version() {
    for (shape, &(_, devices, ..)) in SHAPES.iter().enumerate().skip(1) {
        for (method, grouping) in [
            ("fista-gs", "device"),
            ("ista-gs", "part"),
            ("pgm", "device"),
            ("lpgm-at", "device"),
            ("lpgm-at", "part"),
        ] {
            let mut options = json!({ "grouping": grouping, "layers": 6 });
            if method == "lpgm-at" {
                options["c_threshold"] = json!(if grouping == "part" { 0.7 } else { 1.2 } / devices as f64);
            }
            let (study, batch) = case(shape, method, options);
            let solver = &study.solvers[0];
            let expected = host(solver.forward(&batch.problem, &solver.network, 0).unwrap());
            assert!(expected.iter().any(|&value| value != 0.0));
            for (name, forward) in fused_versions(&study) {
                let error = relative_error(&host(forward(&batch.problem, &solver.network)), &expected);
                assert!(error < 1e-4, "{method} off by {error:e}: {name}, shape {shape}");
            }
        }
    }
}

/// High thresholds and many layers let the kernel leave the idle rows out; a falling one brings them back.
#[test]
fn layers_on_the_support_alone_match_the_tensor_version() {
    for (shape, sizes) in SHAPES.iter().enumerate().skip(1) {
        for (grouping, guard, step) in [("device", true, 1.0), ("part", true, 2.0), ("device", false, 0.8)] {
            let threshold = 0.25 * (sizes.2 as f64).sqrt();
            let options = json!({
                "layers": 30, "grouping": grouping, "guard": guard, "step": step, "threshold": threshold * step,
                "concavity": 0.5, "momentum": 0.1,
            });
            let (study, batch) = case(shape, "alpgm-mm", options);
            let solver = &study.solvers[0];
            let (mut raw, dims) = (host(solver.network.table.val()), solver.network.table.val().dims());
            for fall in [0.0, 2.5] {
                (22..30).for_each(|layer| raw[layer * dims[1] + 1] -= fall);
                let network = Network::from_parts(tensor(raw.clone(), dims, plain().device()), Vec::new());
                let expected = host(solver.forward(&batch.problem, &network, 0).unwrap());
                if shape % 2 == 1 {
                    assert_gradients_match(&study, &batch, &network.first(10));
                }
                for (name, forward) in fused_versions(&study) {
                    let error = relative_error(&host(forward(&batch.problem, &network)), &expected);
                    assert!(
                        error < 2e-4,
                        "off by {error:e}: {name}, shape {shape}, {grouping}, {guard}, {fall}"
                    );
                }
            }
        }
    }
}

/// Thresholds that fall and rise take the kernel to the layers on all rows and back, more than once.
#[test]
fn layers_on_all_rows_match_the_tensor_version_in_every_output() {
    for shape in 1..SHAPES.len() {
        for (method, grouping, guard) in
            [("alpgm-mm", "device", true), ("alista-gs", "part", true), ("alpgm-mm", "part", false)]
        {
            let options = json!({ "layers": 12, "grouping": grouping, "guard": guard, "step": 0.6 });
            let (study, batch) = case(shape, method, options);
            let (solver, problem) = (&study.solvers[0], &batch.problem);
            let (mut raw, dims) = (host(solver.network.table.val()), solver.network.table.val().dims());
            [1, 2, 7, 8, 11].iter().for_each(|layer| raw[layer * dims[1] + 1] -= 4.0);
            [4, 5].iter().for_each(|layer| raw[layer * dims[1] + 1] += 1.0);
            let network = Network::from_parts(tensor(raw, dims, plain().device()), Vec::new());
            let [before, expected] =
                [11, 12].map(|depth| solver.forward(problem, &network.first(depth), 0).unwrap());
            let iteration = solver.iteration::<ProximalGradient>().unwrap();
            for set in InstructionSet::available() {
                let plan = Arc::new(iteration.make_plan(study.scenario.system(), set).unwrap().unwrap());
                let run = Run {
                    depths: vec![11, 12],
                    tolerance: None,
                    is_solving: true,
                    watcher: Default::default(),
                };
                let found = iteration.run_fused(
                    &plan,
                    problem,
                    &Schedule::new(&network, &solver.parameters, 0),
                    &run,
                );
                let [first, last] = &found.unwrap().estimates[..] else { panic!("two depths") };
                for (found, expected) in [
                    (first.signal(), before.clone()),
                    (last.signal(), expected.clone()),
                    (last.misfit.clone().unwrap(), sample_energy(problem.residual(expected.clone()))),
                    (last.change.clone().unwrap(), sample_energy(expected.clone() - before.clone())),
                ] {
                    let error = relative_error(&host(found), &host(expected));
                    assert!(error < 2e-4, "off by {error:e}: {}, shape {shape}, {method}", set.name());
                }
            }
        }
    }
}

/// Scratch memory is kept from run to run, with its padding.
#[test]
fn a_run_that_diverges_leaves_nothing_behind_for_the_next() {
    rayon::ThreadPoolBuilder::new().num_threads(1).build().unwrap().install(assert_divergence_is_forgotten);
}

fn assert_divergence_is_forgotten() {
    for shape in [1, 3, 5, 8] {
        let (study, batch) = case(shape, "alpgm-mm", json!({ "layers": 10, "step": 1.6 }));
        let (forward, network) = (&fused_versions(&study)[0].1, &study.solvers[0].network);
        let outputs = || (host(forward(&batch.problem, network)), differentiate(forward, &batch, network));
        let before = outputs();
        let spoilt =
            Problem { measurements: batch.problem.measurements() * f32::NAN, ..batch.problem.clone() };
        let spoilt = Batch { problem: spoilt, truth: batch.truth.clone() };
        let (other, _) = case(shape, "fista-gs", json!({}));
        let lost = host(fused_versions(&other)[0].1(&spoilt.problem, &other.solvers[0].network));
        assert!(lost.iter().any(|value| value.is_nan()), "shape {shape}");
        differentiate(forward, &spoilt, network);
        assert!(outputs() == before, "shape {shape}");
    }
}

#[test]
fn every_cpu_path_traces_and_stops_alike() {
    let config = json!({
        "scenario": { "pilot_length": 23, "devices": 40, "antennas": 3 },
        "methods": ["fista-gs"], "method": { "fista-gs": { "layers": 300, "tolerance": 1e-3 } },
    });
    let run = |runtime: Runtime| {
        let study = study(config.clone(), runtime.clone());
        let mut values = Vec::new();
        let problem = batch(&study, 5, &runtime).problem;
        let last =
            study.solvers[0].trace(&problem, &[1, 5, 200], &mut |s| values.extend(&s.signal.values)).unwrap();
        values.extend(last.signal.values);
        (values, last.iterations)
    };
    let (expected, iterations) = run(plain());
    assert!(
        iterations.iter().all(|&count| count < 200) && iterations.iter().any(|&count| count != iterations[0])
    );
    let ndarray = Runtime::new(Backend::Ndarray).unwrap();
    for runtime in [Runtime::default(), ndarray.clone(), ndarray.without_fusion()] {
        let found = run(runtime);
        assert!(relative_error(&found.0, &expected) < 1e-5);
        assert_eq!(found.1, iterations);
    }
}

#[test]
fn frozen_layers_get_no_gradient_and_leave_the_rest_alone() {
    let config = json!({ "scenario": { "pilot_length": 23, "devices": 40 }, "methods": ["alpgm-mm"], "method": { "alpgm-mm": { "layers": 4 } } });
    for runtime in [Runtime::default(), plain()] {
        let study = study(config.clone(), runtime.clone());
        let (solver, batch) = (&study.solvers[0], batch(&study, 4, &runtime));
        let gradient = |frozen| {
            let network = solver.network.tracked();
            let gradients =
                loss(solver.forward(&batch.problem, &network, frozen).unwrap(), &batch).backward();
            host(network.table.val().grad(&gradients).unwrap())
        };
        let (all, last) = (gradient(0), gradient(2));
        assert_eq!(last[..10], [0.0; 10]);
        assert!(
            relative_error(&last[10..], &all[10..]) < 1e-5 && all[..10].iter().any(|&value| value != 0.0)
        );
    }
}

#[test]
fn fista_meets_the_optimality_conditions_of_the_group_lasso() {
    let (study, batch) = case(5, "fista-gs", json!({ "layers": 600, "lambda": 0.3 }));
    let x = fused_versions(&study)[0].1(&batch.problem, &study.solvers[0].network);
    let correlation = batch.problem.operator().adjoint(batch.problem.residual(x.clone()));
    // Sᴴ(Y − S X) is λ x/‖x‖ on the support and at most λ long off it.
    let norms = row_energy(x.clone()).sqrt();
    let excess = correlation - x / norms.clone().clamp_min(1e-20) * 0.3;
    for (norm, excess) in host(norms).into_iter().zip(host(row_energy(excess).sqrt())) {
        assert!(excess < if norm > 0.0 { 1e-3 } else { 0.3001 }, "{norm} {excess}");
    }
}

#[test]
fn weights_meet_their_constraints_and_cost_what_they_should() {
    let (study, _) = case(5, "alpgm", json!({}));
    let s = study.scenario.system().matrix.clone().unwrap();
    let [adjoint, analytic, symmetric] = [Weights::Adjoint, Weights::Analytic, Weights::Symmetric]
        .map(|kind| linalg::product(&kind.of(&s).unwrap().to_mat(), &s.to_mat()));
    for gram in [&analytic, &symmetric] {
        assert!((0..s.columns()).all(|n| (gram[(n, n)] - 1.0).norm() < 1e-4));
    }
    assert!((&symmetric - linalg::adjoint(&symmetric)).norm_max() < 1e-5);
    assert!(linalg::hermitian_eigen(&symmetric).unwrap().0[0] > -1e-4);
    // Each problem's feasible set holds the next one's, and N²/L bounds the frame potential.
    let [adjoint, analytic, symmetric] = [adjoint, analytic, symmetric].map(|gram| gram.squared_norm_l2());
    let bound = (s.columns().pow(2)) as f64 / s.rows() as f64;
    assert!(bound <= analytic && analytic <= symmetric && symmetric < 1.02 * bound && symmetric < adjoint);
}

#[test]
fn ridge_weights_solve_their_equation_and_end_at_the_adjoint() {
    let (study, _) = case(5, "alpgm", json!({}));
    let s = study.scenario.system().matrix.clone().unwrap();
    let (mat, adjoint) = (s.to_mat(), linalg::adjoint(&s.to_mat()));
    let weights = |ridge| Weights::Analytic.regularised(&s, ridge).unwrap().1.to_mat();
    // B (S Sᴴ + ρ‖S‖² I) is Sᴴ but for a factor on each row.
    let mut gram = linalg::product(&mat, &adjoint);
    (0..s.rows()).for_each(|i| gram[(i, i)] += 0.1 * s.norm_squared().unwrap());
    let (back, unit) = (linalg::product(&weights(0.1), &gram), linalg::product(&weights(0.1), &mat));
    for n in 0..s.columns() {
        let factor = back[(n, 0)] / adjoint[(n, 0)];
        assert!((0..s.rows()).all(|l| (back[(n, l)] - factor * adjoint[(n, l)]).norm() < 1e-3));
        assert!((unit[(n, n)] - 1.0).norm() < 1e-4);
    }
    assert!((weights(1e6) - adjoint).norm_max() < 1e-4);
}

#[test]
fn analytic_weights_match_the_published_ones() {
    let Some(folder) = crate::testing::shared("alista") else {
        return;
    };
    let s = crate::scenario::pilots::read(folder.join("D.mat").to_str().unwrap()).unwrap();
    let published = crate::io::read_array(folder.join("W.npy").to_str().unwrap(), &[]).unwrap();
    let b = Weights::Analytic.of(&s).unwrap();
    let worst =
        (0..250 * 500).map(|at| (published.get(at) - b.get(at % 500, at / 500)).norm()).fold(0.0, f64::max);
    assert!(worst < 1.2e-3, "{worst}");
}

#[cfg(feature = "wgpu")]
#[test]
fn wgpu_outputs_and_gradients_match_the_cpu() {
    for method in ["alpgm-mm", "lpgm-cp", "lpgm-at", "fista-gs"] {
        let scenario = json!({ "pilot_length": 23, "devices": 40, "antennas": 3 });
        let config =
            json!({ "scenario": scenario, "methods": [method], "method": { method: { "layers": 4 } } });
        let [cpu, gpu] = [plain(), Runtime::new(Backend::Wgpu).unwrap()].map(|runtime| {
            let study = study(config.clone(), runtime.clone());
            let solver = &study.solvers[0];
            let forward: Forward = Box::new(|problem, network| solver.forward(problem, network, 0).unwrap());
            differentiate(&forward, &batch(&study, 5, &runtime), &solver.network)
        });
        let errors = [0, 1, 2].map(|at| relative_error(&gpu[at], &cpu[at]));
        println!("{method}: relative errors of the output and its gradients {errors:?}");
        assert!(errors.iter().all(|&error| error < 1e-4));
    }
}
