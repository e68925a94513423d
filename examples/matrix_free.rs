//! An operator of one's own: a scrambled Walsh-Hadamard transform, of which some outputs are measured.
//!
//!     cargo run --release --example matrix_free

use proxfold::burn::tensor::{Device, Distribution, Tensor};
use proxfold::{Array, Dataset, LinearOperator, Result, Using, Workbench};

/// The first `kept` outputs of H D H X, with H the orthonormal transform and D fixed random signs.
#[derive(Debug)]
struct Hadamard {
    kept: usize,
    /// A random ±1 for each of a power of two of rows.
    signs: Tensor<4>,
}

/// The transform is its own inverse.
fn transform(mut signal: Tensor<4>) -> Tensor<4> {
    let dims @ [.., size] = signal.dims();
    for _ in 0..size.ilog2() {
        let pairs = signal.reshape([-1, size as i32 / 2, 2]);
        let [a, b] = [0, 1].map(|at| pairs.clone().narrow(2, at, 1).reshape([-1, size as i32 / 2]));
        signal = Tensor::cat(vec![a.clone() + b.clone(), a - b], 1).reshape(dims);
    }
    signal / (size as f64).sqrt()
}

impl LinearOperator for Hadamard {
    fn shape(&self) -> [usize; 2] {
        [self.kept, self.signs.dims()[3]]
    }

    fn apply(&self, signal: Tensor<4>) -> Tensor<4> {
        transform(transform(signal) * self.signs.clone()).narrow(3, 0, self.kept)
    }

    fn adjoint(&self, residual: Tensor<4>) -> Tensor<4> {
        let ([samples, columns, parts, _], [kept, size]) = (residual.dims(), self.shape());
        let rest = Tensor::zeros([samples, columns, parts, size - kept], &residual.device());
        transform(transform(Tensor::cat(vec![residual, rest], 3)) * self.signs.clone())
    }

    /// The rows are orthonormal. Without this, conjugate gradients would find the same.
    fn solve(&self, residual: Tensor<4>, shift: Tensor<4>) -> Tensor<4> {
        self.adjoint(residual / (shift + 1.0))
    }
}

fn main() -> Result<()> {
    let (size, device) = (1 << 14, Device::flex());
    device.seed(1);
    let random = |length, distribution| Tensor::<4>::random([1, 1, 1, length], distribution, &device);
    let normal = |length| random(length, Distribution::Normal(0.0, 1.0));
    let operator = Hadamard { kept: size / 4, signs: normal(size).sign() };
    operator.check_adjoint()?;

    let x = normal(size) * random(size, Distribution::Bernoulli(0.02));
    let y = operator.apply(x.clone()) + normal(size / 4) * 1e-3;
    let data = Dataset::new(operator, Array::from_signal(y)?)?.with_truth(Array::from_signal(x)?)?;
    for method in ["oracle-mmse", "vamp", "fista-gs", "admm"] {
        let solved = Workbench::new().solve_data(&data, &Using::method(method))?;
        let nmse = solved.fit.nmse_db().unwrap_or(0.0);
        println!("{method:>12}: {nmse:.1} dB");
        assert!(nmse < -25.0, "{method} should recover the signal");
    }
    Ok(())
}
