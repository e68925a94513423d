//! Linear estimates of X on a given support.

use burn::tensor::Tensor;

use super::host::blocks::Block;
use crate::Result;
use crate::operator::krylov;
use crate::problem::{Problem, Solution};
use crate::tensor::{Signals, host, sample_energy, tensor};

/// The rows whose flag is set.
pub(crate) fn support(active: &[bool]) -> Vec<usize> {
    (0..active.len()).filter(|&row| active[row]).collect()
}

/// Solves (S_Aᴴ S_A + diag(ridge)) X_A = S_Aᴴ Y for sample `t` on the support A, and stores it in
/// `out`, whose other rows become zero. Ridges of σ²/p give the linear MMSE estimate for rows of
/// variance p, and ridges of zero give least squares. Returns the residual's energy.
pub(crate) fn ridge(
    problem: &Problem,
    y: &Signals,
    t: usize,
    support: &[usize],
    ridges: &[f64],
    out: &mut Signals,
) -> Result<f64> {
    out.sample_mut(t).fill(0.0);
    if support.is_empty() {
        return Ok(y.energy(t));
    }
    if problem.system.is_explicit() {
        let blocks = Block::split(problem, y, t, 0..problem.dimensions().columns)?;
        return blocks.iter().map(|block| block.fit(support, ridges, t, out)).sum();
    }
    let (dimensions, s, device) = (problem.dimensions(), problem.operator(), problem.device());
    let on_support = |value: &dyn Fn(usize) -> f64| {
        let mut values = vec![0.0; dimensions.devices];
        support.iter().enumerate().for_each(|(at, &row)| values[row] = value(at) as f32);
        tensor(values, [1, 1, 1, dimensions.devices], &device)
    };
    let (mask, ridges) = (on_support(&|_| 1.0), on_support(&|at| ridges.get(at).copied().unwrap_or(0.0)));
    let measured = tensor(y.sample(t).to_vec(), dimensions.measurements(1), &device);
    let gram = |x: Tensor<4>| s.adjoint(s.apply(x.clone())) * mask.clone() + x * ridges.clone();
    let signal = krylov::conjugate_gradients(gram, s.adjoint(measured.clone()) * mask.clone());
    out.sample_mut(t).copy_from_slice(&host(signal.clone()));
    Ok(host(sample_energy(measured - s.apply(signal)))[0].into())
}

/// Replaces the estimate by the linear MMSE estimate on the detected support. The rows' power comes
/// from the estimate. The noise variance is the problem's or, without one, that of the
/// least-squares residual. A support too large to leave a residual then keeps its estimate.
pub(super) fn on_detected_support(problem: &Problem, solution: &mut Solution) -> Result<()> {
    let (y, known) = (problem.host_measurements(), problem.host_noise_var());
    let (length, columns) = (problem.dimensions().pilot_length, problem.dimensions().columns);
    for t in 0..problem.samples() {
        let rows = support(solution.active(t));
        let noise_var = match &known {
            Some(variances) => f64::from(variances[t]),
            None if rows.len() >= length => continue,
            None => {
                ridge(problem, &y, t, &rows, &[], &mut solution.signal)?
                    / ((length - rows.len()) * columns) as f64
            }
        };
        let energies = solution.signal.row_energies(t);
        let power =
            rows.iter().map(|&row| f64::from(energies[row])).sum::<f64>() / (rows.len() * columns) as f64;
        let ridges = vec![noise_var / power.max(1e-30); rows.len()];
        solution.misfits[t] = ridge(problem, &y, t, &rows, &ridges, &mut solution.signal)? as f32;
    }
    Ok(())
}
