use std::f64::consts::PI;

use burn::tensor::{Device, Tensor};
use num_complex::Complex64;

use super::*;
use crate::tensor::Matrix;
use crate::testing::relative_error;

fn taps(shape: &[usize], complex: bool) -> Array {
    let values =
        (0..shape.iter().product()).map(|at: usize| Complex64::cis(at as f64 * 1.7) * (1.0 + at as f64));
    let values: Vec<_> = values.collect();
    let real = || Array::new(shape, values.iter().map(|value| value.re).collect::<Vec<_>>());
    if complex { Array::new(shape, values.clone()) } else { real() }.unwrap()
}

/// Each built-in operator beside its matrix, written out from the definition.
fn cases() -> Vec<(Box<dyn LinearOperator>, Matrix)> {
    let mut cases: Vec<(Box<dyn LinearOperator>, Matrix)> = Vec::new();
    let rows = [13, 0, 7, 2, 34];
    let cosine = |k: usize, n: usize, size: usize| {
        (PI * k as f64 * (n as f64 + 0.5) / size as f64).cos()
            * (if k == 0 { 1.0 } else { 2.0 } / size as f64).sqrt()
    };
    let wave = |k: usize, n: usize, size: usize| {
        Complex64::cis(-2.0 * PI * (k * n) as f64 / size as f64) / (size as f64).sqrt()
    };
    for [a, b] in [[1, 36], [5, 7]] {
        let dct = |i: usize, j: usize| (cosine(rows[i] / b, j / b, a) * cosine(rows[i] % b, j % b, b)).into();
        let dft = |i: usize, j: usize| wave(rows[i] / b, j / b, a) * wave(rows[i] % b, j % b, b);
        cases.push((
            Box::new(PartialTransform::dct(&[a, b], &rows).unwrap()),
            Matrix::from_fn(5, a * b, false, dct),
        ));
        cases.push((
            Box::new(PartialTransform::fourier(&[a, b], &rows).unwrap()),
            Matrix::from_fn(5, a * b, true, dft),
        ));
    }
    for complex in [false, true] {
        let boundaries = [
            (Boundary::Full, 0, 14),
            (Boundary::Same, 1, 11),
            (Boundary::Valid, 3, 8),
            (Boundary::Circular, 1, 11),
        ];
        for (boundary, first, length) in boundaries {
            let (kernel, period) =
                (taps(&[4], complex), if boundary == Boundary::Circular { 11 } else { 100 });
            let entry = |i: usize, j: usize| match (i + first + period - j) % period {
                tap @ 0..4 => kernel.get(tap),
                _ => Complex64::ZERO,
            };
            let matrix = Matrix::from_fn(length, 11, complex, entry);
            cases.push((Box::new(Convolution::new(&[11], kernel, boundary).unwrap()), matrix));
        }
        let (rows, columns, values) = ([2, 0, 1, 2, 0, 2], [3, 0, 1, 3, 3, 4], taps(&[6], complex));
        let entry =
            |i, j| (0..6).filter(|&at| (rows[at], columns[at]) == (i, j)).map(|at| values.get(at)).sum();
        let sparse = SparseMatrix::new([3, 5], &rows, &columns, &values).unwrap();
        cases.push((Box::new(sparse), Matrix::from_fn(3, 5, complex, entry)));
    }
    cases
}

#[test]
fn built_in_operators_are_their_matrices_and_survive_being_stored() {
    for (operator, matrix) in cases() {
        operator.check_adjoint().unwrap();
        let arrays: Vec<_> =
            stored::describe(&*operator).into_iter().map(|(name, a)| (name.to_owned(), a)).collect();
        let rebuilt = stored::rebuild(&arrays).unwrap().unwrap();
        for parts in 1 + usize::from(matrix.is_complex())..=2 {
            let x = probe(5, [2, 3, parts, matrix.columns()], &Device::flex());
            let y = matrix.apply(x.clone());
            assert!(relative_error(&host(rebuilt.apply(x)), &host(y.clone())) < 1e-5, "{operator:?}");
            let back = host(matrix.apply_adjoint(y.clone()));
            assert!(relative_error(&host(operator.adjoint(y)), &back) < 1e-5, "{operator:?}");
        }
    }
}

#[test]
fn a_solve_meets_its_optimality_condition_and_a_spectrum_has_the_right_moments() {
    for (operator, matrix) in cases() {
        let (device, shift) = (Device::flex(), 0.3);
        let residual = probe(6, [2, 2, 2, matrix.rows()], &device);
        let x = operator.solve(residual.clone(), Tensor::full([1; 4], shift, &device));
        let pull = matrix.apply_adjoint(residual - matrix.apply(x.clone()));
        assert!(relative_error(&host(x * shift), &host(pull)) < 2e-3, "{operator:?}");

        let nodes = operator.spectrum().unwrap_or_else(|| krylov::spectrum(&*operator).unwrap());
        let exact = &matrix.spectrum().unwrap().values;
        let largest = nodes.iter().map(|node| node.0).fold(0.0, f64::max);
        let trace: f64 = nodes.iter().map(|(value, count)| value * count).sum();
        assert!((largest / exact[0] - 1.0).abs() < 0.02, "{operator:?}");
        assert!((trace / exact.iter().sum::<f64>() - 1.0).abs() < 0.25, "{operator:?}");
    }
}

#[test]
fn a_wrong_adjoint_is_caught() {
    let scaled = |gain: Complex64| {
        move |x: Array| {
            Array::new(x.shape(), (0..x.len()).map(|at| x.get(at) * gain).collect::<Vec<_>>()).ok()
        }
    };
    let gain = Complex64::new(1.0, 0.5);
    let check = |back| FunctionOperator::new([5000, 5000], true, scaled(gain), scaled(back)).check_adjoint();
    check(gain.conj()).unwrap();
    for wrong in [gain, gain.conj() * 1.01] {
        assert!(check(wrong).unwrap_err().to_string().contains("adjoint is wrong"));
    }
}
