use std::f64::consts::TAU;

use burn::tensor::{Device, Tensor};
use num_complex::Complex64;

use super::{Ramp, Soav, SymbolLevels, SymbolMean};
use crate::parameter::{Network, Schedule};
use crate::penalty::Denoiser;
use crate::problem::Alphabet;
use crate::tensor::{host, tensor};

fn real(values: &[f64], probabilities: &[f64]) -> Alphabet {
    let symbols = values.iter().map(Complex64::from).collect();
    Alphabet::new(symbols, Some(probabilities.to_vec())).unwrap()
}

fn psk(order: u32, turn: f64) -> Alphabet {
    let symbol = |at| Complex64::cis(TAU * (f64::from(at) + turn) / f64::from(order));
    Alphabet::new((0..order).map(symbol).collect(), None).unwrap()
}

/// The output and the divergence for one sample of one column, given as its `parts` in turn.
fn denoise(denoiser: &dyn Denoiser, values: &[f32], parts: usize, variance: f64) -> (Vec<f32>, f32) {
    let device = Device::flex();
    let schedule = Schedule::new(&Network::uniform(&[], &Default::default(), 1, &device), &[], 0);
    let denoised = denoiser.denoise(
        tensor(values.to_vec(), [1, 1, parts, values.len() / parts], &device),
        Tensor::full([1; 4], variance, &device),
        &schedule.layer(0),
    );
    (host(denoised.signal), host(denoised.divergence)[0])
}

fn inputs() -> Vec<f32> {
    (0..60).map(|at| 3.5 * (at as f32 * 1.7).sin()).collect()
}

fn staircase(slopes: &[f64]) -> Soav {
    let levels = SymbolLevels::of_parts(&real(&[-1.0, 0.5, 2.0], &[0.2, 0.5, 0.3]), 1).unwrap();
    Soav { parts: vec![Ramp::all(&levels[0], slopes)] }
}

#[test]
fn the_staircase_minimises_its_objective() {
    // The weights 0.2, 0.5 and 0.3, without and with the box constraint.
    for (outer, bounds) in [(1.0, -5.0..=5.0), (f64::INFINITY, -1.0..=2.0)] {
        let (outputs, _) = denoise(&staircase(&[-outer, -0.6, 0.4, outer]), &inputs(), 1, 0.49);
        for (&v, output) in inputs().iter().zip(outputs) {
            let objective = |x: &f64| {
                let sum = 0.2 * (x + 1.0).abs() + 0.5 * (x - 0.5).abs() + 0.3 * (x - 2.0).abs();
                0.7 * sum + (x - f64::from(v)).powi(2) / 2.0
            };
            let grid = (-5000..=5000).map(|at| f64::from(at) / 1000.0);
            let best =
                grid.filter(|x| bounds.contains(x)).min_by(|a, b| objective(a).total_cmp(&objective(b)));
            assert!((f64::from(output) - best.unwrap()).abs() < 1e-3, "{v}");
        }
    }
}

#[test]
fn the_posterior_mean_of_bpsk_is_a_hyperbolic_tangent() {
    let bpsk = SymbolMean::new(&real(&[-1.0, 1.0], &[0.5, 0.5]), 1);
    for (v, output) in inputs().iter().zip(denoise(&bpsk, &inputs(), 1, 0.8).0) {
        assert!((output - (v / 0.8).tanh()).abs() < 1e-5);
    }
}

#[test]
fn divergences_match_finite_differences() {
    let skewed = real(&[-1.0, 0.5, 2.0], &[0.2, 0.5, 0.3]);
    let cases: [(&dyn Denoiser, usize); 5] = [
        (&staircase(&[-1.0, -0.6, 0.4, 1.0]), 1),
        (&SymbolMean::new(&skewed, 1), 1),
        (&SymbolMean::new(&skewed, 2), 2),
        (&SymbolMean::new(&psk(4, 0.5), 2), 2),
        (&SymbolMean::new(&psk(8, 0.0), 2), 2),
    ];
    for (case, (denoiser, parts)) in cases.into_iter().enumerate() {
        let slope = |at: usize| {
            let [low, high] = [-1e-3, 1e-3].map(|nudge| {
                let mut values = inputs();
                values[at] += nudge;
                denoise(denoiser, &values, parts, 0.4).0[at]
            });
            (high - low) / 2e-3
        };
        let expected = (0..60).map(slope).sum::<f32>() / 60.0;
        let (_, divergence) = denoise(denoiser, &inputs(), parts, 0.4);
        assert!((divergence - expected).abs() < 1e-3, "case {case}");
    }
}

#[test]
fn without_noise_the_posterior_decides_hard() {
    let ternary = SymbolMean::new(&real(&[-1.0, 0.0, 1.0], &[0.4, 0.2, 0.4]), 1);
    let (outputs, divergence) = denoise(&ternary, &[-70.0, -0.6, 0.3, 1.0, 1e4], 1, 0.0);
    for (output, expected) in outputs.iter().zip([-1.0, -1.0, 0.0, 1.0, 1.0]) {
        assert!((output - expected).abs() < 1e-6);
    }
    assert!((0.0..1e-6).contains(&divergence));
}

#[test]
fn only_product_alphabets_have_levels() {
    let count = |alphabet: &Alphabet| SymbolLevels::of_parts(alphabet, 2).map(|parts| parts.len());
    assert_eq!(count(&psk(4, 0.5)), Some(1));
    assert_eq!(count(&psk(2, 0.0)), Some(2));
    assert_eq!(count(&psk(4, 0.0)), None);
    assert_eq!(count(&psk(8, 0.0)), None);
    let linked = Alphabet::new(psk(4, 0.5).symbols, Some(vec![0.4, 0.2, 0.3, 0.1])).unwrap();
    assert_eq!(count(&linked), None);
}
