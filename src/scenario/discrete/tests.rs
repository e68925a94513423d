use std::f64::consts::PI;

use serde_json::{Value, json};

use super::*;
use crate::problem::{Estimate, Solution};
use crate::tensor::{host, linalg, sample_energy};

fn draw(table: Value, indices: &[usize]) -> Batch {
    let settings: Settings = crate::settings::parse(&table, "").unwrap();
    let scenario = settings.build(3).unwrap();
    scenario.batch(Split::Test, indices, &Device::flex()).unwrap()
}

/// The mean of A Aᴴ over the matrices of a batch, or of Aᴴ A.
fn mean_gram(batch: &Batch, of_rows: bool, (i, j): (usize, usize)) -> f64 {
    let gram = |t| {
        let a = batch.problem.operator().matrix(t, 0).unwrap().to_mat();
        let pair = [linalg::adjoint(&a), a];
        linalg::product(&pair[usize::from(of_rows)], &pair[usize::from(!of_rows)])[(i, j)].re
    };
    (0..batch.problem.samples()).map(gram).sum::<f64>() / batch.problem.samples() as f64
}

#[test]
fn the_snr_and_the_power_are_as_stated() {
    for matrix in ["gaussian", "correlated", "partial-dct"] {
        for (alphabet, power) in [(json!([0, 1, 3]), 10.0 / 3.0), (json!("16-qam"), 1.0)] {
            let table = json!({
                "unknowns": 40, "alphabet": alphabet, "matrix": matrix, "snr_db": 10,
                "redraw": true, "vectors": 2,
            });
            let Batch { problem, truth } = draw(table, &Vec::from_iter(0..300));
            let x = truth.signal.to_tensor(&Device::flex());
            let energy = |signal| f64::from(host(sample_energy(signal).sum())[0]);
            let snr = energy(problem.operator().apply(x.clone())) / energy(problem.residual(x.clone()));
            // Neighbouring columns of a correlated matrix cancel part of a non-zero mean.
            if matrix != "correlated" || power == 1.0 {
                assert!((snr / 10.0 - 1.0).abs() < 0.06, "{matrix}: {snr}");
            }
            assert!((energy(x) / (300.0 * 80.0 * power) - 1.0).abs() < 0.03);
        }
    }
}

#[test]
fn correlated_matrices_follow_the_bessel_function() {
    let table = json!({ "unknowns": 12, "ratio": 1, "matrix": "correlated", "spacing": 0.3, "redraw": true });
    let batch = draw(table, &Vec::from_iter(0..1500));
    for of_rows in [false, true] {
        for lag in 0..4 {
            let expected = libm::j0(0.6 * PI * lag as f64);
            assert!((mean_gram(&batch, of_rows, (5, 5 + lag)) - expected).abs() < 0.04);
        }
    }
}

#[test]
fn the_rows_of_a_partial_dct_are_orthogonal() {
    for ratio in [0.6, 1.0] {
        let batch = draw(json!({ "unknowns": 15, "ratio": ratio, "matrix": "partial-dct" }), &[0]);
        for (i, j) in (0..81).map(|at| (at / 9, at % 9)) {
            let expected = f64::from(i == j) / ratio;
            assert!((mean_gram(&batch, true, (i, j)) - expected).abs() < 1e-5);
        }
    }
}

#[test]
fn a_sample_does_not_depend_on_its_batch() {
    for redraw in [false, true] {
        let table = json!({ "unknowns": 30, "alphabet": "qpsk", "snr_db": [0, 20], "redraw": redraw });
        let [alone, among] =
            [&[7][..], &[2, 7, 9]].map(|indices| draw(table.clone(), indices).problem.host_measurements());
        assert_eq!(alone.sample(0), among.sample(1));
    }
}

#[test]
fn errors_are_counted_by_symbol_and_success_by_vector() {
    let batch = draw(json!({ "unknowns": 10, "alphabet": "qpsk", "vectors": 4 }), &[0]);
    let mut guess = batch.truth.signal.clone();
    guess.values.iter_mut().for_each(|value| *value *= 0.1);
    guess.set(0, 3, 1, -guess.get(0, 3, 1));
    guess.set(0, 4, 1, guess.get(0, 4, 1).conj());
    let estimate = Estimate::new(guess.to_tensor(&Device::flex()));
    let mut solution = Solution::new(estimate, &batch.problem, None);
    let scores = |solution: &Solution| [0, 1].map(|at| METRICS[at].of(&batch, solution, 0));
    assert_eq!(scores(&solution), [(2.0, 40.0), (3.0, 4.0)]);
    solution.diverged[0] = true;
    assert_eq!(scores(&solution), [(40.0, 40.0), (0.0, 4.0)]);
}
