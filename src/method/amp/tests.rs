use serde_json::{Value, json};

use crate::problem::metric::{self, Metric};
use crate::problem::{Batch, Problem, Solution};
use crate::tensor::{Runtime, Signals, host, tensor};
use crate::testing::{batch, relative_error, study};

/// Runs one method, given by its table, on the first test samples of a scenario.
fn run(scenario: &Value, method: Value, samples: usize) -> (Batch, Solution) {
    let runtime = Runtime::default();
    let config = json!({ "scenario": scenario, "methods": ["it"], "method": { "it": method } });
    let study = study(config, runtime.clone());
    let batch = batch(&study, samples, &runtime);
    let solution = study.solvers[0].solve_batch(&batch).unwrap();
    (batch, solution)
}

fn decibels(metric: &dyn Metric, (batch, solution): &(Batch, Solution)) -> f64 {
    metric::decibels(metric.tally(batch, solution).ratio().unwrap())
}

/// A x or Aᵀ x for the first sample, in double precision.
fn product(problem: &Problem, x: &[f64], transposed: bool) -> Vec<f64> {
    let a = problem.operator().matrix(0, 0).unwrap();
    let (size, entry) =
        (
            if transposed { a.columns() } else { a.rows() },
            |i, j| {
                if transposed { a.get(j, i) } else { a.get(i, j) }
            },
        );
    let row = |i| (0..x.len()).map(|j| entry(i, j).re * x[j]).sum();
    (0..size).map(row).collect()
}

fn doubles(values: &[f32]) -> Vec<f64> {
    values.iter().copied().map(f64::from).collect()
}

#[test]
fn bayes_damp_and_gamp_equal_their_textbook_forms() {
    // The mean energy of a partial DCT's columns is exactly 1, so that no scaling enters.
    let scenario =
        json!({ "kind": "discrete", "unknowns": 60, "ratio": 0.7, "snr_db": 6, "matrix": "partial-dct" });
    for base in ["damp-bayes", "gamp"] {
        let method = json!({ "base": base, "layers": 5, "weigh_columns": false });
        let (Batch { problem, .. }, solution) = run(&scenario, method, 1);
        let y = doubles(&host(problem.measurements()));
        let noise = f64::from(problem.host_noise_var().unwrap()[0]);
        let (mut x, mut z) = (vec![0.0; 60], vec![0.0; 42]);
        let (mut posterior, mut variance) = (1.0, 1.0);
        for _ in 0..5 {
            let fitted = product(&problem, &x, false);
            let onsager = posterior / variance / 0.7;
            z = (0..42).map(|i| y[i] - fitted[i] + onsager * z[i]).collect();
            variance = match base {
                "gamp" => noise + posterior / 0.7,
                _ => z.iter().map(|z| z * z).sum::<f64>() / 42.0,
            };
            let back = product(&problem, &z, true);
            x = (0..60).map(|n| ((x[n] + back[n]) / variance).tanh()).collect();
            posterior = x.iter().map(|x| 1.0 - x * x).sum::<f64>() / 60.0;
        }
        let expected: Vec<f32> = x.iter().map(|&x| x as f32).collect();
        assert!(relative_error(&solution.signal.values, &expected) < 1e-4, "{base}");
    }
}

#[test]
fn soav_meets_the_optimality_conditions() {
    let scenario = json!({
        "kind": "discrete", "unknowns": 40, "ratio": 0.6, "snr_db": 15,
        "alphabet": [-1, 0, 1], "probabilities": [0.1, 0.7, 0.2],
    });
    let method = json!({ "base": "soav", "coefficients": "original", "lambda": 0.1, "layers": 1500 });
    let (Batch { problem, .. }, solution) = run(&scenario, method, 1);
    let residual = problem.residual(solution.signal.to_tensor(&problem.device()));
    let pulls = product(&problem, &doubles(&host(residual)), true);
    for (x, pull) in doubles(&solution.signal.values).into_iter().zip(pulls) {
        let slope = |x: f64| 0.1 * (x + 1.0).signum() + 0.7 * x.signum() + 0.2 * (x - 1.0).signum();
        let subgradients = slope(x - 1e-5) - 1e-2..slope(x + 1e-5) + 1e-2;
        assert!(subgradients.contains(&(pull / 0.1)), "{x}: {pull}");
    }
}

#[test]
fn noise_free_vectors_are_recovered_exactly() {
    let priors = [
        (json!([0, 1]), json!([0.1, 0.9]), 0.6),
        (json!([-3, 0, 0.5, 2]), json!([0.05, 0.75, 0.1, 0.1]), 0.9),
        (json!("16-qam"), Value::Null, 1.2),
    ];
    for (redraw, (alphabet, probabilities, ratio)) in [false, true, false].into_iter().zip(priors) {
        let scenario = json!({
            "kind": "discrete", "unknowns": 150, "ratio": ratio, "vectors": 2, "redraw": redraw,
            "alphabet": alphabet, "probabilities": probabilities,
        });
        for base in ["damp", "damp-bayes", "gamp", "turbo-cs", "soav-dr"] {
            let nmse = decibels(metric::NMSE, &run(&scenario, json!({ "base": base }), 2));
            assert!(nmse < -80.0, "{base} on {alphabet}: {nmse}");
        }
    }
}

#[test]
fn the_columns_of_a_sample_do_not_affect_each_other() {
    let runtime = Runtime::default();
    let scenario = json!({ "kind": "discrete", "unknowns": 50, "vectors": 2, "snr_db": 8 });
    let config = json!({ "scenario": scenario, "methods": ["damp-bayes"], "method": { "damp-bayes": { "layers": 6 } } });
    let study = study(config, runtime.clone());
    let problem = batch(&study, 1, &runtime).problem;
    let louder = Problem {
        measurements: problem.measurements() * tensor(vec![1.0, 1.5], [1, 2, 1, 1], runtime.device()),
        ..problem.clone()
    };
    let [a, b]: [Signals; 2] = [problem, louder].map(|p| study.solvers[0].solve(&p).unwrap().signal);
    assert_eq!(a.values[..50], b.values[..50]);
    assert_ne!(a.values[50..], b.values[50..]);
}

#[test]
fn bounded_oscillation_counts_as_divergence() {
    let scenario = json!({ "kind": "discrete", "unknowns": 100, "matrix": "correlated", "spacing": 0.1 });
    for base in ["damp", "damp-bayes"] {
        let (_, solution) = run(&scenario, json!({ "base": base, "layers": 30 }), 4);
        assert_eq!(solution.diverged, [true; 4], "{base}");
    }
}

#[test]
fn amp_mmv_nears_the_oracle_and_lamp_starts_from_it() {
    let scenario = json!({ "pilots": "gaussian", "snr_db": 20 });
    let [amp, lamp, oracle] = ["amp-mmv", "lamp", "oracle-mmse"]
        .map(|base| run(&scenario, json!({ "base": base, "layers": 16 }), 8));
    assert!(decibels(metric::NMSE, &amp) < decibels(metric::NMSE, &oracle) + 0.5);
    assert!(relative_error(&lamp.1.signal.values, &amp.1.signal.values) < 1e-4);
}
