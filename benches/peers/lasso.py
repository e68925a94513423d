"""The group lasso in skglm, whose multitask solver has the paper's groups: real and imaginary rows apart."""

import numpy as np
from harness import Array
from skglm import MultiTaskLasso


def stacked(signal: Array) -> Array:
    return np.concatenate([signal.real, signal.imag], -2).astype(float)


def objective(s: Array, y: Array, x: Array, weight: float) -> float:
    """Summed over the samples."""
    return float(
        np.linalg.norm(y - s.astype(complex) @ x) ** 2 / 2 + weight * np.linalg.norm(stacked(x), axis=-1).sum()
    )


def solve(s: Array, y: Array, weight: float, tolerance: float) -> Array:
    design = np.asfortranarray(np.block([[s.real, -s.imag], [s.imag, s.real]]), dtype=float)
    solver = MultiTaskLasso(alpha=weight / len(design), tol=tolerance, fit_intercept=False)
    re, im = np.split(np.stack([solver.fit(design, sample).coef_.T for sample in stacked(y)]), 2, 1)
    return np.asarray(re + 1j * im)
