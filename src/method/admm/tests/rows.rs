use burn::tensor::Tensor;

use super::*;
use crate::method::host::levels::Levels;
use crate::method::refit;
use crate::parameter::Network;
use crate::problem::metric::NMSE;
use crate::problem::{Problem, Solution};
use crate::tensor::{host, tensor};

fn system_of(batch: &Batch, t: usize) -> (Mat, Mat) {
    let s = batch.problem.operator.matrix(t, 0).unwrap().to_mat();
    (s, sample(&batch.problem.host_measurements(), t))
}

/// Algorithms 1 and 2 of Djelouat et al. as printed, in rounds of 3 iterations.
fn printed(batch: &Batch, t: usize, [beta1, rho, epsilon]: [f64; 3], beta2: Option<f64>) -> Mat {
    let (s, y) = system_of(batch, t);
    let covariances = &batch.problem.system.covariances.as_ref().unwrap().matrices;
    let mut x = Mat::zeros(s.ncols(), y.ncols());
    let (mut dual_z, mut dual_v, mut outer) = (x.clone(), x.clone(), x.clone());
    for k in 0..12 {
        if k % 3 == 0 {
            outer = x.clone();
        }
        let threshold = |n| beta1 / (epsilon + row_norm(&outer, n)) / rho;
        let z = regularised(&s, &y, rho, &combine(&[(rho, &x), (1.0, &dual_z)]));
        let from_z = combine(&[(1.0, &z), (-1.0 / rho, &dual_z)]);
        if let Some(beta2) = beta2 {
            let mut v = combine(&[(1.0, &x), (1.0 / rho, &dual_v)]);
            for (n, r) in covariances.iter().enumerate() {
                let row = Mat::from_fn(y.ncols(), 1, |m, _| v[(n, m)]);
                let row = linalg::product(r, &solve_shifted(r, beta2 / rho, &row));
                (0..y.ncols()).for_each(|m| v[(n, m)] = row[(m, 0)]);
            }
            let mean = combine(&[(0.5, &from_z), (0.5, &v), (-0.5 / rho, &dual_v)]);
            x = shrink(&mean, |n| threshold(n) / 2.0);
            dual_v = combine(&[(1.0, &dual_v), (rho, &x), (-rho, &v)]);
        } else {
            x = shrink(&from_z, threshold);
        }
        dual_z = combine(&[(1.0, &dual_z), (rho, &x), (-rho, &z)]);
    }
    x
}

#[test]
fn the_iterates_are_those_of_the_printed_algorithms() {
    let table = |mut table: Value| {
        let shared = json!({
            "lambda": 0.2, "rho": 0.7, "epsilon": 1.5, "layers": 12, "round_length": 3,
        });
        merge(&mut table, &shared);
        table
    };
    let tables = json!({
        "irw-admm": table(json!({})),
        "map-admm": table(json!({ "beta": 0.02 })),
        "irw-unrolled": table(json!({ "base": "irw-admm", "fit": "train", "gain": 1, "lead": 1, "memory": 1e-9 })),
        "map-unrolled": table(json!({ "base": "map-admm", "fit": "train", "beta": 0.02,
            "gain": 1, "lead": 1, "memory": 1e-9, "prior_gain": 1 })),
    });
    // Two paths give covariances of rank 2, and 8 devices a matrix without full row rank.
    for changes in [json!({}), json!({ "paths": 2 }), json!({ "devices": 8 })] {
        let (study, batch) = prepare(correlated(changes), tables.clone(), 2);
        for (solver, beta2) in study.solvers.iter().zip([None, Some(0.02)].repeat(2)) {
            let signal = solver.solve(&batch.problem).unwrap().signal;
            let expected = printed(&batch, 1, [0.3, 0.7, 1.5], beta2);
            assert_close(&sample(&signal, 1), &expected, 1e-4);
        }
    }
}

/// The group lasso's objective, and the largest breach of its optimality conditions over λ.
fn optimality(s: &Mat, y: &Mat, x: &Mat, lambda: f64) -> (f64, f64) {
    let residual = combine(&[(1.0, y), (-1.0, &linalg::product(s, x))]);
    let pull = linalg::product(&linalg::adjoint(s), &residual);
    let breach = |n| match row_norm(x, n) {
        0.0 => row_norm(&pull, n) / lambda - 1.0,
        size => row_norm(&combine(&[(1.0 / lambda, &pull), (-1.0 / size, x)]), n),
    };
    let penalty: f64 = (0..x.nrows()).map(|n| row_norm(x, n)).sum();
    (norm(&residual).powi(2) / 2.0 + lambda * penalty, (0..x.nrows()).map(breach).fold(0.0, f64::max))
}

#[test]
fn four_solvers_reach_the_group_lasso_optimum() {
    let tables = json!({
        "sparrow": { "lambda": 0.2, "layers": 150, "tolerance": 0 },
        "admm": { "lambda": 0.2, "rho": 0.4, "layers": 600 },
        "fista-gs": { "lambda": 0.2, "layers": 1500 },
        "f-adm": { "lambda": 0.2, "layers": 1000 },
    });
    let scenarios = [
        correlated(json!({})),
        json!({ "devices": 40, "pilot_length": 20, "antennas": 2, "active": 4,
                "field": "real", "pilots": "gaussian", "snr_db": 20 }),
        json!({ "kind": "noma", "users": 24, "subcarriers": 16, "slots": 3, "active": 3,
                "fading": "per-sample", "snr_db": 15 }),
    ];
    for scenario in scenarios {
        let (study, batch) = prepare(scenario, tables.clone(), 3);
        let solve = |solver: &crate::method::Solver| solver.solve(&batch.problem).unwrap().signal;
        let signals: Vec<Signals> = study.solvers.iter().map(solve).collect();
        for t in 0..3 {
            let (s, y) = system_of(&batch, t);
            let (lowest, _) = optimality(&s, &y, &sample(&signals[0], t), 0.2);
            for (solver, signal) in study.solvers.iter().zip(&signals) {
                let (objective, breach) = optimality(&s, &y, &sample(signal, t), 0.2);
                assert!((objective / lowest - 1.0).abs() < 1e-5, "{}", solver.name);
                assert!(breach < 2e-3, "{}: {breach}", solver.name);
            }
        }
    }
}

#[test]
fn the_joint_oracle_is_the_kronecker_formula() {
    // Fewer and more active devices than pilot symbols.
    for active in [3, 14] {
        let scenario = correlated(json!({ "active": active }));
        let (study, batch) = prepare(scenario, json!({ "oracle-joint-mmse": {} }), 1);
        let ((s, y), rows) = (system_of(&batch, 0), refit::support(&batch.truth.active(0)));
        let covariances = &batch.problem.system.covariances.as_ref().unwrap().matrices;
        let on = |condition: bool| f64::from(condition);
        let theta = Mat::from_fn(12 * 6, active * 6, |i, j| s[(i / 6, rows[j / 6])] * on(i % 6 == j % 6));
        let prior = Mat::from_fn(active * 6, active * 6, |i, j| {
            covariances[rows[i / 6]][(i % 6, j % 6)] * on(i / 6 == j / 6)
        });
        let gain = linalg::product(&prior, &linalg::adjoint(&theta));
        let variance = batch.problem.host_noise_var().unwrap()[0].into();
        let stacked = Mat::from_fn(12 * 6, 1, |i, _| y[(i / 6, i % 6)]);
        let whitened = solve_shifted(&linalg::product(&theta, &gain), variance, &stacked);
        let signal = study.solvers[0].solve_batch(&batch).unwrap().signal;
        let found = Mat::from_fn(active * 6, 1, |i, _| signal.get(0, rows[i / 6], i % 6));
        assert_close(&found, &linalg::product(&gain, &whitened), 1e-5);
    }
}

fn nmse_db(batch: &Batch, solution: &Solution) -> f64 {
    10.0 * NMSE.tally(batch, solution).ratio().unwrap().log10()
}

#[test]
fn on_an_easy_problem_the_solvers_meet_their_oracles() {
    let tables = json!({
        "oracle-ls": {}, "somp": {}, "irw-admm": {}, "m-focuss": { "c_lambda": 0.2 },
        "settling": { "base": "irw-admm", "round_length": 30, "round_tolerance": 0.03 },
        "oracle-joint-mmse": {}, "map-admm-mmse": {}, "t-sbl": {},
        "em": { "base": "t-sbl", "update": "em", "layers": 150 },
    });
    let (study, batch) = prepare(correlated(json!({ "snr_db": 25 })), tables, 8);
    let mut bound = 0.0;
    for solver in &study.solvers {
        let solution = solver.solve_batch(&batch).unwrap();
        let error = nmse_db(&batch, &solution);
        if solver.is_oracle() {
            bound = error;
        }
        assert!(error < bound + 1.5, "{}: {error} dB, not {bound}", solver.name);
        assert!((0..8).all(|t| solution.active(t) == batch.truth.active(t)));
    }
}

#[test]
fn rounds_that_end_early_leave_the_other_samples_alone() {
    let tables = json!({ "irw-admm": { "round_length": 9, "round_tolerance": 0.05, "layers": 15 } });
    let (study, batch) = prepare(correlated(json!({})), tables, 6);
    let alone = testing::batch(&study, 1, &Runtime::default());
    let [all, one] = [batch, alone].map(|b| study.solvers[0].solve(&b.problem).unwrap().signal);
    assert_close(&sample(&all, 0), &sample(&one, 0), 1e-5);
}

#[test]
fn silence_and_noise_alone_give_no_detections() {
    let tables = json!({
        "admm": {}, "irw-admm": {}, "map-admm": {}, "map-admm-mmse": {}, "f-adm": {}, "somp": {},
        "sparrow": {}, "t-sbl": {}, "m-focuss": {}, "oracle-joint-mmse": {},
    });
    for snr_db in [json!(10), json!("inf")] {
        let scenario = correlated(json!({ "active": 0, "snr_db": snr_db }));
        let (study, batch) = prepare(scenario, tables.clone(), 4);
        for solver in &study.solvers {
            let solution = solver.solve_batch(&batch).unwrap();
            assert!(!solution.diverged.contains(&true), "{}", solver.name);
            assert!(!solution.active.contains(&true), "{}", solver.name);
        }
    }
}

#[test]
fn the_noise_variance_is_estimated_within_a_fifth() {
    let scenarios = [
        json!({ "kind": "correlated" }),
        json!({ "kind": "correlated", "active": 0 }),
        json!({ "snr_db": 30 }),
        json!({ "kind": "noma", "snr_db": 10 }),
        json!({ "field": "real", "pilots": "gaussian", "antennas": 1, "active": 12 }),
    ];
    for scenario in scenarios {
        let (_, Batch { problem, .. }) = prepare(scenario.clone(), json!({ "somp": {} }), 9);
        let known = f64::from(problem.host_noise_var().unwrap()[0]);
        let blind = Problem { noise_var: None, ..problem };
        let levels = Levels::new(&blind).unwrap().samples;
        let mut ratios: Vec<f64> = levels.iter().map(|level| level.variance / known).collect();
        ratios.sort_by(f64::total_cmp);
        assert!((0.8..1.2).contains(&ratios[4]), "{scenario}: {ratios:?}");
    }
}

#[test]
fn the_unrolled_gradient_matches_finite_differences() {
    let tables = json!({ "map-admm": { "fit": "train", "layers": 4 } });
    let (study, batch) = prepare(correlated(json!({})), tables, 4);
    let (solver, device) = (&study.solvers[0], batch.problem.device());
    let loss = |network: &Network| -> Tensor<1> {
        let estimate = solver.forward(&batch.problem, network, 0).unwrap();
        (estimate - batch.truth.signal.to_tensor(&device)).square().sum()
    };
    let tracked = solver.network.tracked();
    let gradients = loss(&tracked).backward();
    let gradient = host(tracked.table.val().grad(&gradients).unwrap());
    let width = solver.parameters.len();
    for at in 2 * width..3 * width {
        let moved = |change: f32| {
            let mut table = host(solver.network.table.val());
            table[at] += change;
            let network = Network::from_parts(tensor(table, [4, width], &device), Vec::new());
            host(loss(&network))[0]
        };
        let slope = (moved(0.003) - moved(-0.003)) / 0.006;
        let name = solver.parameters[at % width].name;
        assert!(
            slope != 0.0 && (slope - gradient[at]).abs() < 0.03 * slope.abs() + 2e-3,
            "{name}: {slope} against {}",
            gradient[at]
        );
    }
}
