use num_complex::Complex64;
use serde_json::{Value, json};

use crate::problem::{Batch, Solution};
use crate::tensor::Runtime;
use crate::tensor::linalg::{self, Mat};
use crate::testing::{self, relative_error};

/// Each method's solution of three small problems.
fn solve(field: &str, snr_db: f64, methods: Value) -> (Batch, Vec<Solution>) {
    let names: Vec<&String> = methods.as_object().unwrap().keys().collect();
    let scenario = json!({
        "kind": "access", "devices": 37, "pilot_length": 16, "antennas": 8, "pilots": "gaussian",
        "active": 4, "field": field, "snr_db": snr_db,
    });
    let config = json!({ "methods": names, "method": methods, "scenario": scenario });
    let study = testing::study(config, Runtime::default());
    let batch = testing::batch(&study, 3, &Runtime::default());
    let solutions = study.solvers.iter().map(|s| s.solve_batch(&batch).unwrap());
    let solutions = solutions.collect();
    (batch, solutions)
}

#[test]
fn untrained_networks_equal_their_analytic_forms() {
    for field in ["real", "complex"] {
        let three = json!({ "layers": 3 });
        let selecting = json!({ "layers": 3, "selection_growth": 0.04 });
        let methods = json!({
            "lista": three, "alista-gs": three, "lista-cpss": selecting, "alista": selecting,
        });
        let (_, solutions) = solve(field, 30.0, methods);
        let distance =
            |a: usize, b: usize| relative_error(&solutions[a].signal.values, &solutions[b].signal.values);
        assert!(distance(0, 1) < 1e-4 && distance(2, 3) < 1e-4, "{field}");
        assert!(distance(1, 3) > 0.05, "support selection changes nothing");
    }
}

/// At a minimum, the slope sᴴ Σ⁻¹ s − ‖Yᴴ Σ⁻¹ s‖² / M is zero where γ > 0, and not negative elsewhere.
#[test]
fn covariance_ml_meets_the_optimality_conditions() {
    for field in ["real", "complex"] {
        let (batch, solutions) =
            solve(field, 10.0, json!({ "covariance-ml": { "layers": 40, "tolerance": 0 } }));
        let (problem, solution) = (&batch.problem, &solutions[0]);
        let s = problem.system.matrix.as_ref().unwrap().to_mat();
        let (y, noise) = (problem.host_measurements(), problem.host_noise_var());
        for (t, noise) in noise.unwrap().into_iter().enumerate() {
            let power = |n: usize| f64::from(solution.score[t * 37 + n]).powi(2);
            let weighted = Mat::from_fn(16, 37, |i, n| s[(i, n)] * power(n));
            let mut covariance = linalg::product(&weighted, &linalg::adjoint(&s));
            (0..16).for_each(|i| covariance[(i, i)] += f64::from(noise));
            let whitened = linalg::adjoint(&linalg::solve_positive(covariance, &s).unwrap());
            let expected = linalg::product(&whitened, &s);
            let matched = linalg::product(&whitened, &Mat::from_fn(16, 8, |i, m| y.get(t, i, m)));
            for n in 0..37 {
                let observed = (0..8).map(|m| matched[(n, m)].norm_sqr()).sum::<f64>() / 8.0;
                let slope = 1.0 - observed / expected[(n, n)].re;
                assert!(slope > -2e-3 && (power(n) == 0.0 || slope < 2e-3), "{slope}");
                let mmse: Complex64 = matched[(n, 0)] * power(n);
                assert!((solution.signal.get(t, n, 0) - mmse).norm() < 1e-4);
            }
        }
    }
}

#[test]
fn covariance_ml_stays_accurate_without_noise() {
    let (batch, solutions) = solve("complex", 150.0, json!({ "covariance-ml": {} }));
    let error = relative_error(&solutions[0].signal.values, &batch.truth.signal.values);
    assert!(error < 5e-3, "{error}");
}
