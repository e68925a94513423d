//! The solvers against their papers' equations, written out with dense inverses.

mod multiuser;
mod rows;

use num_complex::Complex64;
use serde_json::{Value, json};

use crate::experiment::Study;
use crate::problem::Batch;
use crate::settings::merge;
use crate::tensor::linalg::{self, Mat};
use crate::tensor::{Runtime, Signals};
use crate::testing;

/// A small correlated scenario, with `changes` laid over it.
fn correlated(changes: Value) -> Value {
    let mut scenario = json!({
        "kind": "correlated", "devices": 30, "pilot_length": 12, "antennas": 6, "active": 3,
        "paths": 20, "snr_db": 20,
    });
    merge(&mut scenario, &changes);
    scenario
}

/// The solvers that `tables` names, in its order, and some test samples.
fn prepare(scenario: Value, tables: Value, samples: usize) -> (Study, Batch) {
    let names: Vec<&String> = tables.as_object().unwrap().keys().collect();
    let config = json!({ "scenario": scenario, "methods": names, "method": tables });
    let study = testing::study(config, Runtime::default());
    let batch = testing::batch(&study, samples, &Runtime::default());
    (study, batch)
}

/// Sample `t` as `[rows, M]`.
fn sample(signals: &Signals, t: usize) -> Mat {
    Mat::from_fn(signals.rows(), signals.dims[1], |i, j| signals.get(t, i, j))
}

/// Σ weight · matrix.
fn combine(terms: &[(f64, &Mat)]) -> Mat {
    let (rows, columns) = (terms[0].1.nrows(), terms[0].1.ncols());
    Mat::from_fn(rows, columns, |i, j| terms.iter().map(|(weight, a)| a[(i, j)] * weight).sum())
}

fn row_norm(a: &Mat, row: usize) -> f64 {
    let squares = (0..a.ncols()).map(|j| a[(row, j)].norm_sqr());
    squares.sum::<f64>().sqrt()
}

fn norm(a: &Mat) -> f64 {
    let squares = (0..a.nrows()).map(|row| row_norm(a, row).powi(2));
    squares.sum::<f64>().sqrt()
}

fn assert_close(a: &Mat, b: &Mat, tolerance: f64) {
    let error = norm(&combine(&[(1.0, a), (-1.0, b)])) / norm(b);
    assert!(error < tolerance, "the relative error is {error:e}");
}

/// (A + shift · I)⁻¹ B.
fn solve_shifted(a: &Mat, shift: f64, b: &Mat) -> Mat {
    let identity = Mat::identity(a.nrows(), a.nrows());
    linalg::solve_positive(combine(&[(1.0, a), (shift, &identity)]), b).unwrap()
}

/// (Sᴴ S + shift · I)⁻¹ (Sᴴ Y + extra).
fn regularised(s: &Mat, y: &Mat, shift: f64, extra: &Mat) -> Mat {
    let adjoint = linalg::adjoint(s);
    let right = combine(&[(1.0, &linalg::product(&adjoint, y)), (1.0, extra)]);
    solve_shifted(&linalg::product(&adjoint, s), shift, &right)
}

/// Soft thresholding of each row.
fn shrink(a: &Mat, threshold: impl Fn(usize) -> f64) -> Mat {
    Mat::from_fn(a.nrows(), a.ncols(), |i, j| -> Complex64 {
        a[(i, j)] * (1.0 - threshold(i) / row_norm(a, i)).max(0.0)
    })
}
