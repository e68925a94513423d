//! Matrices across the columns of X, as blocks of learned numbers and as real forms.

use burn::tensor::{Device, Tensor};
use num_complex::Complex64;

use crate::tensor::linalg::Mat;
use crate::tensor::tensor;

/// The planes `[P, M, M]` of a square matrix.
pub(super) fn planes(matrix: &Mat, parts: usize) -> impl Iterator<Item = f32> {
    let size = matrix.nrows();
    (0..parts * size * size).map(move |at| {
        let entry = matrix[(at / size % size, at % size)];
        (if at < size * size { entry.re } else { entry.im }) as f32
    })
}

/// The matrix with these planes.
pub(super) fn from_planes(planes: &[f32], size: usize) -> Mat {
    let part = |at: usize| planes.get(at).copied().map_or(0.0, f64::from);
    Mat::from_fn(size, size, |i, j| Complex64::new(part(i * size + j), part((size + i) * size + j)))
}

/// The real forms `[count, 1, M·P, M·P]`, each of which multiplies a signal's rows from the left.
pub(super) fn real_forms(matrices: &[Mat], parts: usize, device: &Device) -> Tensor<4> {
    let side = matrices[0].nrows() * parts;
    let mut values = vec![0.0; matrices.len() * side * side];
    for (matrix, form) in matrices.iter().zip(values.chunks_exact_mut(side * side)) {
        for (i, lines) in form.chunks_exact_mut(parts * side).enumerate() {
            let (upper, lower) = lines.split_at_mut(side);
            let entries = matrix.row(i).iter().map(|entry| (entry.re as f32, entry.im as f32));
            if parts == 1 {
                upper.iter_mut().zip(entries).for_each(|(value, (re, _))| *value = re);
                continue;
            }
            for ((upper, lower), (re, im)) in
                upper.chunks_exact_mut(2).zip(lower.chunks_exact_mut(2)).zip(entries)
            {
                (upper[0], upper[1], lower[0], lower[1]) = (re, -im, im, re);
            }
        }
    }
    tensor(values, [matrices.len(), 1, side, side], device)
}

/// Σ x xᴴ over the rows x of a signal, from the inner products `[M·P, M·P]` of its lines.
pub(super) fn scatter(products: &[f32], size: usize, parts: usize) -> Mat {
    let product = |i: usize, j: usize| f64::from(products[i * size * parts + j]);
    Mat::from_fn(size, size, |i, j| match parts {
        1 => product(i, j).into(),
        _ => Complex64::new(
            product(2 * i, 2 * j) + product(2 * i + 1, 2 * j + 1),
            product(2 * i + 1, 2 * j) - product(2 * i, 2 * j + 1),
        ),
    })
}
