"""Checks proxfold's group-lasso solvers against scikit-learn's MultiTaskLasso.

    python tests/crosscheck/group_lasso.py [PROXFOLD]

MultiTaskLasso is real, so the pilots are binary: with a real S, the complex problem is a real one
whose columns are the real and imaginary parts. On the QPSK pilots of the paper, a duality gap
certifies the optimum instead. Exits with status 1 if an objective is off by more than 1e-4.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from sklearn.linear_model import MultiTaskLasso

Matrix = NDArray[np.complex128]

LAMBDA = 0.3
SAMPLES = 8
TOLERANCE = 1e-4
ITERATIONS = {"admm": 1000, "fista-gs": 2000, "sparrow": 200, "f-adm": 2000}


def objective(s: Matrix, y: Matrix, x: Matrix) -> float:
    return float(np.linalg.norm(y - s @ x) ** 2 / 2 + LAMBDA * np.linalg.norm(x, axis=1).sum())


def dual_bound(s: Matrix, y: Matrix, x: Matrix) -> float:
    """A lower bound on the objective, from the residual scaled into the dual's feasible set."""
    residual = y - s @ x
    dual = residual / max(1.0, np.linalg.norm(s.conj().T @ residual, axis=1).max() / LAMBDA)
    return float(np.vdot(dual, y).real - np.linalg.norm(dual) ** 2 / 2)


def breach(s: Matrix, y: Matrix, x: Matrix) -> float:
    """How far any row is from its optimality condition, as a share of lambda."""
    pull = s.conj().T @ (y - s @ x) / LAMBDA
    norms = np.linalg.norm(x, axis=1)
    on = norms > 0
    inside = np.linalg.norm(pull[on] - x[on] / norms[on, None], axis=1)
    outside = np.linalg.norm(pull[~on], axis=1) - 1
    return float(max(inside.max(initial=0), outside.max(initial=0)))


def scikit_learn(s: Matrix, y: Matrix) -> float:
    model = MultiTaskLasso(alpha=LAMBDA / len(s), fit_intercept=False, tol=1e-10, max_iter=100_000)
    real, imaginary = np.split(model.fit(s.real, np.hstack([y.real, y.imag])).coef_.T, 2, axis=1)
    return objective(s, y, real + 1j * imaginary)


def check(binary: str, folder: Path, pilots: str) -> bool:
    data, out = folder / f"{pilots}.npz", folder / "estimate.npz"

    def run(*arguments: str | Path) -> None:
        subprocess.run([binary, *arguments, "--quiet"], check=True, stdout=subprocess.DEVNULL)

    run("generate", "correlated/paper", "--out", data, f"--samples={SAMPLES}",
        f"--set=scenario.pilots={pilots}")  # fmt: skip
    with np.load(data) as arrays:
        s, ys = arrays["S"].astype(complex), arrays["Y"].astype(complex)
    estimates = {}
    for method, iterations in ITERATIONS.items():
        run("solve", data, "--out", out, f"--method={method}", f"--iterations={iterations}",
            f"--set=lambda={LAMBDA}", "--set=tolerance=0")  # fmt: skip
        with np.load(out) as arrays:
            estimates[method] = arrays["X_hat"].astype(complex)
    if pilots == "binary":
        name, references = "scikit-learn", [scikit_learn(s, y) for y in ys]
    else:
        name = "the dual bound"
        references = [dual_bound(s, y, x) for y, x in zip(ys, estimates["sparrow"], strict=True)]
    passed = True
    for method, xs in estimates.items():
        gap = max(abs(objective(s, y, x) / best - 1) for y, x, best in zip(ys, xs, references, strict=True))
        worst = max(breach(s, y, x) for y, x in zip(ys, xs, strict=True))
        print(f"{pilots:6} {method:8} objective within {gap:.1e} of {name}, conditions within {worst:.1e}")
        passed &= gap <= TOLERANCE
    return passed


def main() -> int:
    binary = sys.argv[1] if len(sys.argv) > 1 else "proxfold"
    with tempfile.TemporaryDirectory() as folder:
        results = [check(binary, Path(folder), pilots) for pilots in ("binary", "qpsk")]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
