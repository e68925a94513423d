"""Every solver that takes S and Y alone, on fifteen problems; and `auto` against a NumPy SBL.

    python benches/survey/survey.py [table|speed] [--samples T] [--seed N] [--methods A,B] [--folder DIR]

`table` prints each NMSE in dB, marked * if `solve` warned. It fails if a method crashes, or fits Y worse
than zero without a warning. `--folder` takes the problems from npz files with S, X and Y.
"""

import argparse
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import numpy as np  # noqa: E402
from problems import PROBLEMS, Array  # noqa: E402

Arrays = dict[str, Array]


def nmse_db(estimate: Array, truth: Array) -> float:
    return float(20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth)))


def solve(binary: Path, arrays: Arrays, *options: str) -> tuple[Array, Any] | str:
    """The estimate and the summary, or else why there is none."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder, "given.npz"), Path(folder, "found.npz")
        np.savez(given, allow_pickle=False, **arrays)
        done = subprocess.run(
            [binary, "solve", given, "--out", found, "--json", *options], capture_output=True, text=True, check=False
        )
        if done.returncode == 0:
            return np.load(found)["X_hat"], json.loads(done.stdout)
    if done.returncode == 2 or "diverged" in done.stderr:
        return "refused" if done.returncode == 2 else "diverged"
    raise SystemExit(f"solve {' '.join(options)} crashed: {done.stderr}")


def cell(binary: Path, method: str, arrays: Arrays) -> str:
    """Only the oracle is given X, and only a method that insists the noise variance."""
    s, y = arrays["S"], arrays["Y"]
    result = solve(binary, arrays if method == "oracle-mmse" else {"S": s, "Y": y}, "--method", method)
    if result == "refused" and "noise_var" in arrays:
        result = solve(binary, {"S": s, "Y": y, "noise_var": arrays["noise_var"]}, "--method", method)
    if isinstance(result, str):
        return result
    estimate, summary = result
    worse = np.linalg.norm(y - s @ estimate, axis=(1, 2)) > 1.001 * np.linalg.norm(y, axis=(1, 2))
    if worse.any() and not any("worse than zero" in warning for warning in summary["warnings"]):
        raise SystemExit(f"{method} fits worse than zero and gives no warning")
    return f"{nmse_db(estimate, arrays['X']):.1f}{'*' * bool(summary['warnings'])}"


def solvers(binary: Path) -> list[str]:
    listed = json.loads(subprocess.run([binary, "methods", "--json"], capture_output=True, check=True).stdout)
    return ["oracle-mmse"] + [method["name"] for method in listed if method["kind"].startswith("solver")]


def table(binary: Path, problems: dict[str, Arrays], methods: list[str]) -> dict[str, dict[str, str]]:
    """By method and problem. A method that refuses the first problem needs more than S and Y, and is left out."""
    rows = {}
    for method in methods:
        first, *rest = problems
        if (head := cell(binary, method, problems[first])) != "refused":
            rows[method] = {first: head} | {name: cell(binary, method, problems[name]) for name in rest}
    return rows


def numpy_sbl(s: Array, y: Array, steps: int = 500) -> Array:
    """MacKay's updates on all samples at once, until each changes by less than 1e-4, or `steps` times."""
    (samples, length, columns), adjoint = y.shape, s.conj().T
    power = np.mean(np.abs(y) ** 2, axis=(1, 2))
    variances, noise = np.outer(power, 1 / np.sum(np.abs(s) ** 2, 0)) * length / s.shape[1], 0.1 * power
    x, running = np.zeros((samples, s.shape[1], columns), y.dtype), np.arange(samples)
    for _ in range(steps):
        gamma, measured = variances[running], y[running]
        filters = adjoint @ np.linalg.inv((s * gamma[:, None]) @ adjoint + noise[running, None, None] * np.eye(length))
        matched, room = filters @ measured, np.sum(filters * s.T, 2).real
        mean = gamma[..., None] * matched
        misfit = np.sum(np.abs(measured - s @ mean) ** 2, (1, 2))
        noise[running] = misfit / (columns * np.maximum(length - np.sum(gamma * room, 1), 1e-2))
        # The floor keeps out subnormal numbers, which would slow it down.
        variances[running] = np.maximum(gamma * np.mean(np.abs(matched) ** 2, 2) / room, 1e-30)
        moving = np.linalg.norm(mean - x[running], axis=(1, 2)) > 1e-4 * np.linalg.norm(mean, axis=(1, 2))
        x[running], running = mean, running[moving]
        if not running.size:
            break
    return x


def speed(binary: Path, arrays: Arrays) -> None:
    """On one thread; the median of five rounds."""
    times, samples = [], len(arrays["Y"])
    for _ in range(5):
        result = solve(binary, {"S": arrays["S"], "Y": arrays["Y"]}, "--threads", "1")
        assert not isinstance(result, str), result
        start = time.perf_counter()
        theirs = numpy_sbl(arrays["S"], arrays["Y"])
        times.append((result[1]["seconds"], time.perf_counter() - start))
    for name, estimate, seconds in zip(("auto", "NumPy SBL"), (result[0], theirs), np.median(times, 0), strict=True):
        print(f"{name}: {1e3 * seconds / samples:.2f} ms a sample, {nmse_db(np.asarray(estimate), arrays['X']):.1f} dB")
    print(f"ratio {np.median([peer / own for own, peer in times]):.1f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", nargs="?", choices=["table", "speed"], default="table")
    parser.add_argument("--binary", type=Path, default=Path(__file__).parents[2] / "target/release/proxfold")
    parser.add_argument("--samples", type=int, default=32)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--methods")
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    if options.folder:
        problems = {file.stem: dict(np.load(file)) for file in sorted(options.folder.glob("*.npz"))}
    else:
        problems = {name: problem.draw(options.samples, options.seed) for name, problem in PROBLEMS.items()}
    if options.task == "speed":
        speed(options.binary, problems["directions"])
        return
    rows = table(options.binary, problems, options.methods.split(",") if options.methods else solvers(options.binary))
    print("| Problem |", " | ".join(f"`{method}`" for method in rows), "|\n|---" + "|---" * len(rows) + "|")
    for name in problems:
        print(f"| {name} |", " | ".join(row[name].replace("-", "\N{MINUS SIGN}") for row in rows.values()), "|")


if __name__ == "__main__":
    main()
