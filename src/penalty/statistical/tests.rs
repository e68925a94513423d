use burn::tensor::{Device, Tensor};

use super::{BernoulliGaussian, Mixture, Observation, SupportSelection};
use crate::parameter::{Network, Schedule};
use crate::penalty::Penalty;
use crate::scenario::random;
use crate::tensor::{host, tensor};
use crate::testing::relative_error;

fn constant(value: f64) -> Tensor<4> {
    Tensor::full([1; 4], value, &Device::flex())
}

fn per_column(values: &[f32]) -> Tensor<4> {
    tensor(values.to_vec(), [1, values.len(), 1, 1], &Device::flex())
}

#[test]
fn the_posterior_mean_matches_quadrature() {
    let (activity, power, variance) = (0.2, 1.5, 0.3);
    let density = |x: f64, v: f64| (-x * x / (2.0 * v)).exp() / (std::f64::consts::TAU * v).sqrt();
    let inputs = [-3.0, -0.4, 0.0, 1.0, 1.7];
    let denoised = BernoulliGaussian::posterior(
        tensor(inputs.to_vec(), [1, 1, 1, 5], &Device::flex()),
        constant(variance),
        constant(activity),
        constant(power),
    );
    let outputs = host(denoised.signal).into_iter().zip(host(denoised.probability.unwrap()));
    for (r, (mean, probability)) in inputs.map(f64::from).into_iter().zip(outputs) {
        let moment = |order| {
            let grid = (-1000..=1000).map(|i| f64::from(i) * 0.01);
            let terms = grid.map(|x| x.powi(order) * density(x, power) * density(r - x, variance));
            activity * 0.01 * terms.sum::<f64>()
        };
        let total = moment(0) + (1.0 - activity) * density(r, variance);
        assert!((f64::from(mean) - moment(1) / total).abs() < 1e-5);
        assert!((f64::from(probability) - moment(0) / total).abs() < 1e-5);
    }
}

/// The mean slope of each of `blocks` equal runs of a map's outputs, by finite differences.
fn mean_slopes(map: impl Fn(Tensor<4>) -> Tensor<4>, blocks: usize) -> Vec<f32> {
    let shifted = |at: usize, by: f32| {
        let mut values = host(noisy());
        values[at] += by;
        host(map(tensor(values, noisy().dims(), &Device::flex())))[at]
    };
    let slopes: Vec<f32> = (0..20).map(|at| (shifted(at, 0.005) - shifted(at, -0.005)) / 0.01).collect();
    let mean = |block: &[f32]| block.iter().sum::<f32>() / block.len() as f32;
    slopes.chunks(20 / blocks).map(mean).collect()
}

fn noisy() -> Tensor<4> {
    let stream = &mut random::stream(1, "test", 0);
    let values = (0..20).map(|_| random::normal(stream) as f32).collect();
    tensor(values, [1, 2, 2, 5], &Device::flex())
}

fn mixture(shares: [f32; 2], powers: [f32; 2]) -> Mixture {
    Mixture {
        shares: per_column(&shares).reshape([1, 1, 2, 1]),
        power: per_column(&powers).reshape([1, 1, 1, 2]),
    }
}

#[test]
fn divergences_match_finite_differences() {
    let plain = |r| BernoulliGaussian::posterior(r, constant(0.3), constant(0.3), constant(1.0));
    let slopes = mean_slopes(|r| plain(r).signal, 1);
    assert!(relative_error(&host(plain(noisy()).divergence), &slopes) < 1e-3);

    let mixed = |r| {
        let seen = Observation::new(r, per_column(&[0.2, 0.6]));
        mixture([0.2, 0.1], [6.0, 2.0]).posterior(&seen, constant(1.0))
    };
    let slopes = mean_slopes(|r| r.clone() * mixed(r).factor, 2);
    assert!(relative_error(&host(mixed(noisy()).divergence), &slopes) < 1e-3);
}

#[test]
fn a_mixture_of_one_class_is_bernoulli_gaussian() {
    let expected = BernoulliGaussian::posterior(noisy(), constant(0.3), constant(0.2), constant(1.0));
    let seen = Observation::new(noisy(), per_column(&[0.3, 0.3]));
    for prior in [mixture([0.2, 0.0], [1.0; 2]), mixture([0.0, 0.2], [10.0; 2])] {
        let found = noisy() * prior.posterior(&seen, constant(1.0)).factor;
        assert!(relative_error(&host(found), &host(expected.signal.clone())) < 1e-3);
    }
}

#[test]
fn refitting_finds_the_prior() {
    let (rows, stream) = (10_000, &mut random::stream(2, "test", 0));
    let draw = |at: usize| {
        let power: f64 = [4.0, 1.0][at / (2 * rows)] * [1.0, 1.0, 0.1].get(at % 10).unwrap_or(&0.0);
        ((power + 0.02).sqrt() * random::normal(stream)) as f32
    };
    let values = (0..4 * rows).map(draw).collect();
    let noisy = tensor(values, [1, 2, 2, rows], &Device::flex());
    let seen = Observation::new(noisy, per_column(&[0.02, 0.02]));
    let first = Mixture::new(0.1, per_column(&[0.1, 0.3]));
    let prior = (0..30).fold(first, |prior, _| prior.refitted(&seen));
    assert!(relative_error(&host(prior.shares), &[0.2, 0.1]) < 0.05);
    assert!(relative_error(&host(prior.power), &[4.0, 1.0]) < 0.05);
}

#[test]
fn support_selection_spares_the_strongest_rows() {
    let device = Device::flex();
    let schedule = Schedule::new(&Network::uniform(&[], &Default::default(), 3, &device), &[], 0);
    let selection = SupportSelection { growth: 0.25, limit: 0.5 };
    let values = vec![3.0, -4.0, 2.0, 0.5, 0.9, 0.1, 0.0, 0.2];
    let shrunk = |layer| {
        let v = tensor(values.clone(), [2, 1, 1, 4], &device);
        host(selection.prox(v, constant(1.0), &schedule.layer(layer)))
    };
    let expected = [[2.0, -4.0, 1.0, 0.0], [3.0, -4.0, 1.0, 0.0], [3.0, -4.0, 1.0, 0.0]];
    for (layer, first) in expected.into_iter().enumerate() {
        let error = relative_error(&shrunk(layer), &[first, [0.0; 4]].concat());
        assert!(error < 1e-6, "layer {layer}");
    }
}
