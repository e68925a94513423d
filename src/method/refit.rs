//! Linear estimates of X on a given support.

use num_complex::Complex64;

use crate::Result;
use crate::problem::{Problem, Solution};
use crate::tensor::Signals;
use crate::tensor::linalg::{self, Mat};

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
    let dimensions = problem.dimensions();
    let per_matrix = if problem.system.matrices_per_sample > 1 { 1 } else { dimensions.columns };
    out.sample_mut(t).fill(0.0);
    if support.is_empty() {
        return Ok(y.energy(t));
    }
    let mut residual = 0.0;
    for first in (0..dimensions.columns).step_by(per_matrix) {
        let matrix = problem.operator.explicit(t, first)?;
        let columns = Mat::from_fn(matrix.rows(), support.len(), |i, j| matrix.get(i, support[j]));
        let adjoint = linalg::adjoint(&columns);
        let mut gram = linalg::product(&adjoint, &columns);
        ridges.iter().enumerate().for_each(|(at, ridge)| gram[(at, at)] += Complex64::from(ridge));
        let measured = Mat::from_fn(matrix.rows(), per_matrix, |i, j| y.get(t, i, first + j));
        let rows = linalg::solve_positive(gram, &linalg::product(&adjoint, &measured))?;
        let fitted = linalg::product(&columns, &rows);
        for column in 0..per_matrix {
            support
                .iter()
                .enumerate()
                .for_each(|(at, &row)| out.set(t, row, first + column, rows[(at, column)]));
            residual += (0..matrix.rows())
                .map(|i| (measured[(i, column)] - fitted[(i, column)]).norm_sqr())
                .sum::<f64>();
        }
    }
    Ok(residual)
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
