use num_complex::Complex64;
use serde_json::{Value, json};

use super::*;
use crate::experiment::Study;
use crate::problem::antenna::{Belief, Snapshot, outer};
use crate::problem::{Batch, Solution};
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Runtime, Signals};
use crate::testing::{self, relative_error};

/// One method on a subspace scenario, and its first test samples.
fn setting(mut scenario: Value, method: &str, table: Value, samples: usize) -> (Study, Batch) {
    scenario["kind"] = json!("subspace");
    let config = json!({ "scenario": scenario, "methods": [method], "method": { method: table } });
    let study = testing::study(config, Runtime::default());
    let batch = testing::batch(&study, samples, &Runtime::default());
    (study, batch)
}

/// The solution, Γ and the channel NMSE as a ratio.
fn solve((study, batch): &(Study, Batch)) -> (Solution, f64, f64) {
    let solution = study.solvers[0].solve(&batch.problem).unwrap();
    let metric = |at: usize| study.scenario.metrics()[at].tally(batch, &solution).ratio().unwrap();
    (solution.clone(), metric(0), metric(1))
}

/// The belief of a tracker that is fed the first sample `passes` times, scaled by `unit`.
fn track((study, batch): &(Study, Batch), warm: Option<usize>, passes: usize, unit: f64) -> Belief {
    let (problem, runtime) = (&batch.problem, Runtime::default());
    let (operator, y) = (Sketched::of(problem).unwrap(), problem.host_measurements());
    let (solver, geometry) = (&study.solvers[0], &operator.geometry);
    let mut tracker = Tracker::new(solver, geometry, &problem.system, warm, runtime.device()).unwrap();
    for column in (0..passes).flat_map(|_| 0..y.dims[1]) {
        let snapshot = Snapshot {
            measurements: (0..y.rows()).map(|row| y.get(0, row, column) * unit).collect(),
            sketch: operator.sketch(column).clone(),
            noise_var: f64::from(problem.host_noise_var().unwrap()[0]) * unit * unit,
        };
        tracker.push(snapshot).unwrap();
    }
    tracker.belief().unwrap()
}

fn profile(belief: Belief, unit: f64) -> Vec<f32> {
    let Belief::Profile(power) = belief else { panic!("there is no profile") };
    power.iter().map(|power| (power / (unit * unit)) as f32).collect()
}

/// Minimises (16), tr((Ǧ P Ǧᴴ + I)⁻¹ C) + tr(P), by exact descent along each pᵢ in turn. It never
/// forms W, and shares nothing with the iteration.
fn solve_sixteen(columns: &[Mat], sample_covariance: &Mat) -> Vec<f64> {
    let size = sample_covariance.nrows();
    let form = |a: &Mat, b: &Mat| linalg::product(&linalg::adjoint(a), b)[(0, 0)].re;
    let mut p = vec![0.0; columns.len()];
    for i in (0..400).flat_map(|_| 0..columns.len()) {
        let model = Mat::from_fn(size, size, |r, c| {
            let terms = columns.iter().zip(&p).map(|(g, p)| g[(r, 0)] * g[(c, 0)].conj() * p);
            terms.sum::<Complex64>() + f64::from(r == c)
        });
        let kg = linalg::solve_positive(model, &columns[i]).unwrap();
        let (a, b) = (form(&columns[i], &kg), form(&kg, &linalg::product(sample_covariance, &kg)));
        p[i] = (p[i] + (b.sqrt() - 1.0) / a).max(0.0);
    }
    p
}

#[test]
fn proposition_1_holds_against_an_independent_solution_of_16() {
    let selected = [0, 1, 4, 6];
    let scenario = json!({
        "array": { "antennas": 7, "grid": 12 }, "selected": selected, "snapshots": 20, "snr_db": 6,
        "clusters": [{ "azimuth_deg": [5, 35] }, { "azimuth_deg": -50, "power": 0.5 }],
    });
    let noise_var = 10f64.powf(-0.6);
    let variants = [
        ("fbs-nesterov", json!({ "layers": 1500 })),
        ("fbs", json!({ "layers": 1500, "step": 1.8, "relaxation": 0.8 })),
    ];
    let settings = variants.map(|(method, table)| setting(scenario.clone(), method, table, 1));
    let y = settings[0].1.problem.host_measurements();
    let whitened = Mat::from_fn(4, 20, |i, j| y.get(0, i, j) / (20.0 * noise_var).sqrt());
    let column = |i: u32| {
        let phase = |k: usize| std::f64::consts::PI * (selected[k] + 1) as f64 * (f64::from(i) / 6.0 - 1.0);
        Mat::from_fn(4, 1, |k, _| Complex64::cis(phase(k)) / 2.0)
    };
    let p = solve_sixteen(&(0..12).map(column).collect::<Vec<_>>(), &outer(&whitened));
    assert!(p.contains(&0.0) && p.iter().filter(|&&p| p > 0.1).count() >= 3, "{p:?}");
    // sᵢ = pᵢ / m, in units of the noise.
    let expected: Vec<f32> = p.iter().map(|p| (p * noise_var / 4.0) as f32).collect();
    for setting in &settings {
        let error = relative_error(&profile(track(setting, None, 1, 1.0), 1.0), &expected);
        println!("{}: relative error {error:.1e}", setting.0.solvers[0].name);
        assert!(error < 1e-4, "{error}");
    }
}

#[test]
fn warm_starts_reach_the_windows_solution_in_any_units() {
    let scenario = json!({ "array": { "antennas": 16 }, "rf_chains": 8, "snapshots": 10, "snr_db": 5 });
    let setting = setting(scenario, "fbs-nesterov", json!({ "layers": 600 }), 1);
    let exact = profile(track(&setting, None, 1, 1.0), 1.0);
    let error =
        |iterations, unit| relative_error(&profile(track(&setting, Some(iterations), 2, unit), unit), &exact);
    assert!(error(100, 1.0) < 0.01, "{}", error(100, 1.0));
    // One step from zero is far off, so the rest is owed to the warm start.
    assert!(error(1, 1.0) < 0.4, "{}", error(1, 1.0));
    for unit in [1e-60, 1e40] {
        assert!((error(1, unit) - error(1, 1.0)).abs() < 1e-4);
    }
}

#[test]
fn fbs_finds_the_subspace_of_any_array_with_or_without_the_fft() {
    let ring = |k: u32| [(0.2618 * f64::from(k)).cos(), (0.2618 * f64::from(k)).sin()].map(|x| 1.9 * x);
    let clusters = json!([{ "azimuth_deg": [10, 30], "elevation_deg": [-20, 0] }]);
    let scenarios = [
        json!({ "array": { "antennas": 24 }, "sketch": "phase-shift" }),
        json!({ "array": { "antennas": [6, 5] }, "clusters": clusters }),
        json!({ "array": { "positions": (0..24).map(ring).collect::<Vec<_>>() } }),
    ];
    for scenario in scenarios {
        let run = |transform| {
            solve(&setting(scenario.clone(), "fbs-nesterov", json!({ "transform": transform }), 2))
        };
        let (fast, dense) = (run("fft"), run("dense"));
        assert!(fast.1 > 0.9 && fast.2 < 0.4, "{scenario}: {} {}", fast.1, fast.2);
        assert!(relative_error(&fast.0.signal.values, &dense.0.signal.values) < 1e-3);
    }
}

#[test]
fn noise_free_and_all_zero_snapshots_give_numbers() {
    let scenario = json!({
        "array": { "antennas": 16 }, "rf_chains": 8, "snr_db": "inf", "clusters": [{ "azimuth_deg": 20 }],
    });
    for method in ["fbs", "fbs-nesterov", "svt", "petrels"] {
        let mut setting = setting(scenario.clone(), method, json!({}), 1);
        let (solution, gamma, _) = solve(&setting);
        assert!(!solution.diverged[0] && gamma > 0.9, "{method}: {gamma}");
        let problem = &mut setting.1.problem;
        problem.measurements = problem.measurements().zeros_like();
        let (solution, ..) = solve(&setting);
        assert!(!solution.diverged[0] && solution.signal.energy(0) == 0.0, "{method}");
    }
}

#[test]
fn the_baselines_complete_a_matrix_of_low_rank() {
    let scenario = json!({
        "array": { "antennas": 20 }, "rf_chains": 12, "snapshots": 150, "snr_db": "inf",
        "clusters": [{ "azimuth_deg": 20 }, { "azimuth_deg": -33 }],
    });
    let methods = [
        ("svt", json!({ "threshold": 5, "layers": 200 })),
        ("petrels", json!({ "rank": 2, "ridge": 0, "forgetting": 10, "layers": 2 })),
    ];
    for (method, table) in methods {
        let (_, gamma, nmse) = solve(&setting(scenario.clone(), method, table, 1));
        assert!(gamma > 0.9 && nmse < 1e-3, "{method}: {gamma} {nmse}");
    }
}

#[test]
fn svt_lowers_singular_values_and_keeps_singular_vectors() {
    let u = [[0.6, 0.8], [0.8, -0.6]].map(|u| [Complex64::new(u[0], 0.0), Complex64::new(0.0, u[1])]);
    let matrix = |values: [f64; 2]| {
        let mut z = Signals::zeros([1, 2, 2, 2]);
        (0..4).for_each(|at| z.set(0, at % 2, at / 2, u[at / 2][at % 2] * values[at / 2]));
        z
    };
    let shrunk = svt::shrink(matrix([5.0, 1.0]).to_tensor(Runtime::default().device()), &[2.0]);
    assert!(relative_error(&crate::tensor::host(shrunk), &matrix([3.0, 0.0]).values) < 1e-6);
}

#[test]
fn on_access_samples_fbs_is_the_group_lasso_weighted_by_the_noise() {
    // σ² = 4 active devices / 20 pilots / 10 dB, and there are 3 columns.
    let lambda = (0.02f64 * 3.0).sqrt();
    let config = json!({
        "scenario": { "devices": 40, "pilot_length": 20, "antennas": 3, "pilots": "gaussian", "snr_db": 10 },
        "methods": ["fbs", "ista-gs", "fbs-nesterov", "fista-gs"],
        "method": { "ista-gs": { "lambda": lambda }, "fista-gs": { "lambda": lambda } },
    });
    for runtime in [Runtime::default(), Runtime::default().without_fusion()] {
        let study = testing::study(config.clone(), runtime.clone());
        let problem = testing::batch(&study, 4, &runtime).problem;
        for pair in study.solvers.chunks(2) {
            let [a, b] = [0, 1].map(|at| pair[at].solve(&problem).unwrap().signal.values);
            assert!(b.iter().any(|&value| value != 0.0) && relative_error(&a, &b) < 1e-4);
        }
    }
}
