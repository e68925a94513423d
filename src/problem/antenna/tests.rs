use std::f64::consts::PI;
use std::sync::Arc;

use burn::tensor::{Device, Tensor};
use num_complex::Complex64;
use serde_json::{Value, json};

use super::*;
use crate::scenario::random::{self, Random};
use crate::tensor::linalg::Mat;
use crate::tensor::{Backend, Matrix, Runtime, Signals, host, sample_energy};
use crate::testing::relative_error;

fn geometry(table: Value) -> Arc<Geometry> {
    Arc::new(Geometry::new(&crate::settings::parse(&table, "").unwrap()).unwrap())
}

fn noise(dims: [usize; 4], random: &mut Random) -> Signals {
    let mut signals = Signals::zeros(dims);
    random::add_noise(random, &mut signals.values, 1.0, 2);
    signals
}

/// Fixed and varying selections and weights, for 2 samples of 3 snapshots.
fn operators(geometry: &Arc<Geometry>, random: &mut Random) -> Vec<Sketched> {
    let (antennas, outputs) = (geometry.antennas(), geometry.antennas().div_ceil(3));
    let mut draw = |selects| match selects {
        true => Sketch::Selection(random::subset(random, antennas, outputs).into()),
        false => {
            let matrix = Matrix::from_fn(outputs, antennas, true, |_, _| random::gaussian(random, 2));
            let norm = matrix.norm_squared().unwrap();
            Sketch::Weights(Arc::new(matrix), norm)
        }
    };
    let build = |(selects, count)| Sketched::new(geometry, (0..count).map(|_| draw(selects)).collect());
    [(true, 1), (true, 6), (false, 1), (false, 6)].map(build).map(Result::unwrap).to_vec()
}

fn dot(a: Tensor<4>, b: Tensor<4>) -> f32 {
    host((a * b).sum())[0]
}

#[test]
fn the_fft_equals_the_dense_operator_and_its_adjoint_at_any_size() {
    let random = &mut random::stream(1, "test", 0);
    let sizes = [
        json!({ "antennas": 64 }),
        json!({ "antennas": 7, "grid": 15 }),
        json!({ "antennas": 13, "grid": 13, "spacing": 0.3 }),
        json!({ "antennas": 50, "grid": 101 }),
        json!({ "antennas": [4, 8] }),
        json!({ "antennas": [3, 5], "grid": [7, 11], "spacing": [0.5, 0.8] }),
        json!({ "antennas": [1, 6] }),
        json!({ "antennas": 1 }),
    ];
    for backend in [Backend::Flex, Backend::Ndarray] {
        let device = &Runtime::new(backend).unwrap().device().clone();
        for geometry in sizes.clone().map(geometry) {
            for dense in operators(&geometry, random) {
                let fast = dense.with_fft();
                assert!(format!("{fast:?}").contains("fft: Some"));
                let w = noise([2, 3, 2, geometry.directions()], random).to_tensor(device);
                let r = noise([2, 3, 2, dense.outputs()], random).to_tensor(device);
                let forward = [&fast, &dense].map(|map| host(map.apply(w.clone())));
                let backward = [&fast, &dense].map(|map| host(map.adjoint(r.clone())));
                for [a, b] in [forward, backward] {
                    assert!(relative_error(&a, &b) < 2e-6, "{:?}", geometry.settings);
                }
                let sides = [dot(fast.apply(w.clone()), r.clone()), dot(w, fast.adjoint(r))];
                assert!((sides[0] - sides[1]).abs() < 1e-4 * (1.0 + sides[0].abs()));
            }
        }
    }
}

#[test]
fn the_operator_is_the_papers_formula() {
    // (2) on the grid of Section IV-A, with antennas counted from 1 and θmax = 60°.
    let geometry = geometry(json!({ "antennas": 6, "grid": 9, "spacing": 3f64.sqrt().recip() }));
    let random = &mut random::stream(2, "test", 0);
    let w = noise([2, 3, 2, 9], random);
    for operator in operators(&geometry, random) {
        let y = Signals::from_tensor(operator.with_fft().apply(w.to_tensor(&Device::flex())));
        for (t, column, row) in (0..12).map(|at| (at / 6, at / 2 % 3, at % 2)) {
            let channel = |k: usize| -> Complex64 {
                let phase = |i: usize| PI * (k + 1) as f64 * (2.0 * i as f64 / 9.0 - 1.0);
                (0..9).map(|i| Complex64::cis(phase(i)) * w.get(t, i, column)).sum()
            };
            let expected = match operator.sketch(3 * t + column) {
                Sketch::Selection(antennas) => channel(antennas[row]),
                Sketch::Weights(b, _) => (0..6).map(|k| b.get(row, k) * channel(k)).sum(),
            };
            assert!((y.get(t, row, column) - expected / 2f64.sqrt()).norm() < 1e-5);
        }
    }
    assert!((geometry.angles_deg()[0][0] + 60.0).abs() < 1e-9);
}

#[test]
fn gradients_are_the_adjoint_and_the_norm_is_a_bound() {
    let (random, device) = (&mut random::stream(3, "test", 0), Device::flex());
    let ring: Vec<_> = (0..9).map(|k| [(0.7 * f64::from(k)).cos(), (0.7 * f64::from(k)).sin()]).collect();
    for geometry in [json!({ "antennas": [3, 4] }), json!({ "positions": ring })].map(geometry) {
        for map in operators(&geometry, random).iter().flat_map(|map| [map.clone(), map.with_fft()]) {
            let mut w = noise([2, 3, 2, geometry.directions()], random).to_tensor(&device);
            let leaf = w.clone().autodiff().require_grad();
            let normal = |w| map.adjoint(map.apply(w));
            let loss = (normal(leaf.clone()) * w.clone()).sum();
            let gradient = host(leaf.grad(&loss.backward()).unwrap());
            assert!(relative_error(&gradient, &host(normal(w.clone()))) < 1e-5);

            let mut norm = 0.0;
            for _ in 0..30 {
                w = normal(w.clone() / sample_energy(w).sqrt());
                norm = f64::from(host(sample_energy(w.clone()).sqrt().max())[0]);
            }
            let bound = map.norm_squared();
            assert!(norm <= bound * 1.0001 && norm > bound / 4.0, "{norm} against {bound}");
        }
    }
}

#[test]
fn gamma_is_the_worst_share_of_captured_power() {
    let diagonal = |values: [f64; 3]| Mat::from_fn(3, 3, |i, j| (values[i] * f64::from(i == j)).into());
    let truth = TrueCovariance::new(diagonal([2.0, 5.0, 1.0])).unwrap();
    let gamma = |estimate| truth.gamma(&eigenbasis(&diagonal(estimate)).unwrap().1);
    assert!((gamma([2e-9, 3e-9, 0.0]) - 1.0).abs() < 1e-12);
    assert!((gamma([3.0, 2.0, 1.0]) - 2.0 / 5.0).abs() < 1e-12);
    assert!((gamma([1.0, 3.0, 2.0]) - 6.0 / 7.0).abs() < 1e-12);
}

#[test]
fn the_strongest_directions_span_their_own_responses() {
    let geometry = geometry(json!({ "antennas": 8 }));
    let mut power = vec![0.0; 16];
    (power[3], power[4], power[11]) = (2.0, 1.0, 3.0);
    let (points, basis) = Belief::strongest(&power, &geometry, 4);
    assert_eq!(points, [11, 3, 4]);
    let covariance = Belief::Profile(power).covariance(&geometry);
    let captured = crate::tensor::linalg::product(&outer(&basis), &covariance);
    assert!((0..64).all(|at| (captured[(at / 8, at % 8)] - covariance[(at / 8, at % 8)]).norm() < 1e-5));
}
