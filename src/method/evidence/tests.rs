//! The updates against direct linear algebra, and the sampler against enumeration.

use faer::Mat;
use num_complex::Complex64;
use rand::RngExt;

use super::dictionary::{Dictionary, Sample};
use super::prior::Prior;
use super::support::Support;
use super::tableau::Tableau;
use super::{nonnegative, ridge, sampler};
use crate::scenario::random;
use crate::tensor::dense::{self, Scalar};

fn gaussian<T: Scalar>(rows: usize, columns: usize, seed: u64) -> Mat<T> {
    let mut random = random::stream(seed, "test", 0);
    Mat::from_fn(rows, columns, |_, _| {
        T::narrowed(random::gaussian(&mut random, T::PARTS) / (rows as f64).sqrt())
    })
}

/// The evidence and the posterior mean, through the L × L covariance.
fn direct<T: Scalar>(sample: &Sample<T>, ratios: &[f64]) -> (f64, Mat<T>) {
    let s = &sample.dictionary.matrix;
    let weighted = Mat::from_fn(s.ncols(), s.nrows(), |n, i| s[(i, n)].conjugated().times(ratios[n]));
    let factor = dense::cholesky(dense::product(s.as_ref(), weighted.as_ref()), |_| 1.0).unwrap();
    let misfit = dense::solve_lower(&factor, sample.measured.clone()).squared_norm_l2();
    let complexity = (0..s.nrows()).map(|i| factor[(i, i)].power().ln()).sum();
    let whitened = dense::solve_factored(&factor, sample.measured.clone());
    (sample.evidence(misfit, complexity), dense::product(weighted.as_ref(), whitened.as_ref()))
}

fn check_random_changes<T: Scalar>() {
    let dictionary = Dictionary::new(gaussian::<T>(12, 30, 1));
    let sample = Sample::new(&dictionary, gaussian(12, 3, 2));
    let (mut tableau, mut random) =
        (Tableau::new(&sample, &[(4, 10.0), (7, 0.5)]).unwrap(), random::stream(3, "test", 0));
    for _ in 0..300 {
        let (row, ratio) =
            (random.random_range(0..30), [0.0, 0.0, 0.3, 20.0, 1e3][random.random_range(0..5)]);
        let cavity = tableau.cavity(row);
        let predicted =
            tableau.evidence() + tableau.gain(&cavity, ratio) - tableau.gain(&cavity, tableau.ratios[row]);
        tableau.set(row, ratio);
        let (evidence, mean) = direct(&sample, &tableau.ratios);
        assert!((evidence - tableau.evidence()).abs() < 1e-6 && (evidence - predicted).abs() < 1e-6);
        for &row in &tableau.support {
            assert!((0..3).all(|m| (tableau.values(row)[m] - mean[(row, m)]).power() < 1e-14));
        }
        for (rival, swapped) in tableau.rivals(row, 0.2, false) {
            let mut ratios = tableau.ratios.clone();
            ratios.swap(row, rival);
            let gain = tableau.gain(&swapped, ratio) - tableau.gain(&tableau.cavity(row), ratio);
            assert!((direct(&sample, &ratios).0 - evidence - gain).abs() < 1e-6);
        }
    }
    assert!((tableau.refreshed().unwrap().evidence() - tableau.evidence()).abs() < 1e-6);
}

#[test]
fn the_tableau_follows_and_predicts_every_change() {
    check_random_changes::<f64>();
    check_random_changes::<Complex64>();
}

#[test]
fn ridge_regression_is_the_full_support_for_wide_and_tall_matrices() {
    for (length, size) in [(8, 20), (20, 8)] {
        let dictionary = Dictionary::new(gaussian::<Complex64>(length, size, 4));
        let sample = Sample::new(&dictionary, gaussian(length, 2, 5));
        let found = ridge::best(&sample, Some(3)).unwrap();
        let support = Support::new(&sample, &(0..size).collect::<Vec<_>>(), 3, false).unwrap();
        assert!((found.score - support.score()).abs() < 1e-8);
        assert!((found.mean - direct(&sample, &support.tableau.ratios).1).norm_max() < 1e-9);
    }
}

#[test]
fn the_sampler_finds_the_posterior_that_enumeration_gives() {
    let dictionary = Dictionary::new(gaussian::<f64>(12, 3, 6));
    let signal = Mat::from_fn(3, 1, |row, _| [2.0, 0.0, 0.6][row]);
    let sample = Sample::new(
        &dictionary,
        dense::product(dictionary.matrix.as_ref(), signal.as_ref()) + gaussian::<f64>(12, 1, 7),
    );
    let mut prior = Prior::new(3, sample.weight());
    let (states, mut total, mut mean) = (prior.ratios.len(), 0.0, Mat::<f64>::zeros(3, 1));
    let mut chances = [0.0; 3];
    for code in 0..states.pow(3) {
        (0..3).for_each(|row| prior.set(row, code / states.pow(row as u32) % states));
        let (evidence, given) =
            direct(&sample, &prior.states.iter().map(|&state| prior.ratios[state]).collect::<Vec<_>>());
        let weight = (evidence + prior.log_probability()).exp();
        (0..3).filter(|&row| prior.states[row] > 0).for_each(|row| chances[row] += weight);
        (total, mean) = (total + weight, mean + given * faer::Scale(weight));
    }
    let found =
        sampler::average(Support::new(&sample, &[0], 3, false).unwrap(), (20_000, f64::INFINITY), 3, 0.0);
    let distance: f64 = (0..3).map(|row| (found.mean[(0, row)] - mean[(row, 0)] / total).powi(2)).sum();
    assert!(distance < 0.1 * found.error, "{distance} against an error of {}", found.error);
    let chances = chances.map(|chance| chance / total);
    assert!(chances.iter().any(|chance| (0.02..0.98).contains(chance)), "{chances:?}");
    assert!(chances.iter().zip(&found.probability).all(|(a, b)| (a - b).abs() < 0.02), "{chances:?}");
}

#[test]
fn non_negative_least_squares_finds_a_support_too_large_for_greedy_steps() {
    let dictionary = Dictionary::new(gaussian::<f64>(60, 120, 8));
    let signal = Mat::from_fn(120, 1, |row, _| f64::from(row % 5 == 0));
    let sample = Sample::new(&dictionary, dense::product(dictionary.matrix.as_ref(), signal.as_ref()));
    assert!(nonnegative::ranking(&sample, 60).unwrap()[..24].iter().all(|row| row % 5 == 0));
}
