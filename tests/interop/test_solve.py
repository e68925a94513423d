"""`solve` on other people's matrices, and against scikit-learn."""

import numpy as np
import pytest
import survey
from conftest import BINARY, proxfold, relative, run
from problems import PROBLEMS, gaussian
from sklearn.linear_model import Lasso, MultiTaskLasso


def solve(folder, arrays, options=""):
    np.savez(folder / "in.npz", **arrays)
    summary = proxfold(folder, f"solve in.npz --out out.npz {options}")
    return dict(np.load(folder / "out.npz")), summary


def blind(arrays):
    return {"S": arrays["S"], "Y": arrays["Y"]}


def warns(summary, words):
    return any(words in warning for warning in summary["warnings"])


def test_no_solver_crashes_or_fits_worse_than_zero_in_silence():
    problems = {name: problem.draw(1, 5) for name, problem in PROBLEMS.items()}
    rows = survey.table(BINARY, problems, survey.solvers(BINARY))
    assert {"auto", "sbl", "vamp", "fista-gs", "admm", "somp", "covariance-ml"} <= set(rows)
    assert not [(method, name) for method, row in rows.items() for name, cell in row.items() if cell == "refused"]
    for method in ("auto", "sbl", "vamp", "covariance-ml"):
        assert "diverged" not in rows[method].values()


@pytest.mark.parametrize("name", PROBLEMS)
def test_auto_is_near_the_oracle(name):
    arrays = PROBLEMS[name].draw(32, 0)
    found, bound = (survey.cell(BINARY, method, arrays) for method in ("auto", "oracle-mmse"))
    assert float(found) < float(bound) + 2.5


@pytest.mark.parametrize("decay", [0.7, 1.0, 1.5])
def test_auto_holds_up_on_compressible_signals(tmp_path, decay):
    random = np.random.default_rng(1)
    s = gaussian(random, 60, 150)
    x = np.stack([random.permutation(np.arange(1, 151) ** -decay) for _ in range(32)])[..., None]
    x *= np.sign(gaussian(random, *x.shape))
    arrays = {"S": s, "X": x, "Y": s @ x + 0.01 * gaussian(random, 32, 60, 1)}
    (auto, summary), (vamp, _) = (solve(tmp_path, arrays, f"--method {name}") for name in ("auto", "vamp"))
    # So few measurements of so many rows can look like noise, and `auto` then says that it found nothing.
    found = auto["X_hat"].any((1, 2))
    assert found.all() or (decay < 1 and found.mean() > 0.85 and warns(summary, "all zero"))
    assert survey.nmse_db(auto["X_hat"][found], x[found]) < survey.nmse_db(vamp["X_hat"][found], x[found]) + 0.1


@pytest.mark.parametrize("name", ["gaussian", "directions", "short-pilots", "deconvolution"])
def test_auto_finds_nothing_in_noise_and_says_so(tmp_path, name):
    arrays = PROBLEMS[name].draw(16, 0)
    noise = 3 * gaussian(np.random.default_rng(2), *arrays["Y"].shape, complex_valued=np.iscomplexobj(arrays["S"]))
    found, summary = solve(tmp_path, {"S": arrays["S"], "Y": noise})
    assert not found["X_hat"].any() and not found["active"].any() and warns(summary, "all zero in every sample")
    assert summary["noise_var"] == pytest.approx(9, rel=0.15)


def test_the_reported_fit_is_what_numpy_computes(tmp_path):
    arrays = PROBLEMS["delays"].draw(5, 0)
    arrays["X"], arrays["Y"] = arrays["X"] * 1e-7, arrays["Y"] * 1e-7
    variance = arrays.pop("noise_var") * 1e-14
    for options in ("", "--method sbl", "--method admm", "--method fista-gs --refit"):
        found, summary = solve(tmp_path, arrays, options)
        norm = lambda a: np.linalg.norm(a, axis=(1, 2))  # noqa: E731
        residual = norm(arrays["Y"] - arrays["S"] @ found["X_hat"]) / norm(arrays["Y"])
        assert found["residual"] == pytest.approx(residual, rel=1e-3)
        assert found["nmse_db"] == pytest.approx(
            20 * np.log10(norm(found["X_hat"] - arrays["X"]) / norm(arrays["X"])), abs=0.01
        )
        assert summary["nmse_db"] == pytest.approx(survey.nmse_db(found["X_hat"], arrays["X"]), abs=0.01)
        assert 0.6 < summary["noise_var"] / variance < 1.5 and found["converged"].all(), options


def test_warnings_say_what_is_wrong(tmp_path):
    arrays = blind(PROBLEMS["directions-fine"].draw(4, 0))
    found, summary = solve(tmp_path, arrays, "--method vamp")
    assert warns(summary, "too coherent") and (found["residual"] <= 1).all()
    assert warns(solve(tmp_path, arrays, "--method fista-gs --iterations 5")[1], "not converged")
    assert warns(solve(tmp_path, arrays, "--method fista-gs --set lambda=1e9")[1], "lower `lambda`")
    too_long = "--method ista-gs --iterations 1 --set step=2.9"
    assert warns(solve(tmp_path, arrays, too_long)[1], "worse than zero")
    assert not solve(tmp_path, arrays)[1]["warnings"]


@pytest.mark.parametrize("method", ["auto", "sbl", "fista-gs", "pgm", "admm", "amp-mmv", "covariance-ml"])
def test_a_sample_does_not_depend_on_its_neighbours(tmp_path, method):
    arrays = PROBLEMS["gaussian"].draw(4, 0)
    gains = np.array([1, 30, 1e4, 1e-5])
    s, y, variance = arrays["S"], arrays["Y"] * gains[:, None, None], arrays["noise_var"] * gains**2
    together = solve(tmp_path, {"S": s, "Y": y, "noise_var": variance}, f"--method {method}")[0]
    alone = solve(tmp_path, {"S": s, "Y": y[:1], "noise_var": variance[0]}, f"--method {method}")[0]
    assert relative(together["X_hat"][:1], alone["X_hat"]) < 1e-3
    assert (together["active"][0] == alone["active"][0]).all()
    assert survey.nmse_db(together["X_hat"] / gains[:, None, None], arrays["X"]) < -10


@pytest.mark.parametrize("method", ["admm", "irw-admm", "somp"])
def test_the_noise_estimate_does_not_take_signal_for_noise(tmp_path, method):
    arrays = PROBLEMS["signs"].draw(16, 0)
    found = solve(tmp_path, blind(arrays), f"--method {method}")[0]
    assert (found["noise_var"] < 3 * arrays["noise_var"]).all()


@pytest.mark.parametrize("method", ["auto", "sbl", "vamp", "fista-gs", "admm", "somp", "covariance-ml", "m-focuss"])
def test_a_zero_column_gives_a_zero_row_and_a_warning(tmp_path, method):
    arrays = PROBLEMS["gaussian"].draw(2, 0)
    arrays["S"] = np.insert(arrays["S"], 9, 0, axis=1)
    arrays["X"] = np.insert(arrays["X"], 9, 0, axis=1)
    found, summary = solve(tmp_path, arrays, f"--method {method}")
    assert not found["X_hat"][:, 9].any() and not found["active"][:, 9].any()
    assert warns(summary, "column 9") and summary["nmse_db"] < -15


def regression(columns=1):
    """Raw columns of very different norms, as a statistician has them."""
    random = np.random.default_rng(3)
    s = gaussian(random, 50, 80) * random.uniform(0.2, 5, 80)
    x = gaussian(random, 80, columns) * (random.random((80, 1)) < 0.15)
    return s, s @ x + 0.3 * gaussian(random, 50, columns), random.uniform(0.3, 3, 80)


@pytest.mark.parametrize("method", ["fista-gs", "ista-gs", "admm", "f-adm", "fista-gs --no-fusion"])
@pytest.mark.parametrize(("nonnegative", "weighted", "columns"), [(0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 3)])
def test_constrained_and_weighted_solutions_match_scikit_learn(tmp_path, method, nonnegative, weighted, columns):
    (s, y, weights), penalty = regression(columns), 4.0
    weights = weights if weighted else np.ones(80)
    np.save(tmp_path / "w.npy", weights)
    keys = {"lambda": penalty, "normalise_columns": "false", "nonnegative": str(bool(nonnegative)).lower()}
    options = " ".join(f"--set {key}={value}" for key, value in keys.items()) + " --set row_weights=w.npy" * weighted
    ours = solve(tmp_path, {"S": s, "Y": y[None]}, f"--method {method} {options}")[0]["X_hat"][0]
    settings = {"alpha": penalty / len(s), "fit_intercept": False, "tol": 1e-12, "max_iter": 10**6}
    model = Lasso(positive=bool(nonnegative), **settings) if columns == 1 else MultiTaskLasso(**settings)
    theirs = model.fit(s / weights, y).coef_.T.reshape(80, columns) / weights[:, None]

    def objective(x):
        return np.sum((y - s @ x) ** 2) / 2 + penalty * weights @ np.linalg.norm(x, axis=1)

    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-4)
    assert not nonnegative or (ours >= 0).all()


@pytest.mark.parametrize("method", ["lasso", "admm"])
def test_without_a_penalty_the_answer_is_least_squares(tmp_path, method):
    arrays = PROBLEMS["dense-tall"].draw(1, 0)
    found = solve(tmp_path, blind(arrays), f"--method {method} --set lambda=0")[0]
    assert relative(found["X_hat"][0], np.linalg.lstsq(arrays["S"], arrays["Y"][0])[0]) < 1e-3


@pytest.mark.parametrize("method", ["auto", "fista-gs", "admm"])
def test_a_nonnegative_signal_behind_a_complex_matrix_comes_out_real(tmp_path, method):
    arrays = PROBLEMS["short-pilots"].draw(4, 0)
    noise = arrays["Y"] - arrays["S"] @ arrays["X"]
    arrays["X"] = np.abs(arrays["X"])
    arrays["Y"] = arrays["S"] @ arrays["X"] + noise
    free = solve(tmp_path, arrays, f"--method {method}")[1]
    found, summary = solve(tmp_path, arrays, f"--method {method} --set nonnegative=true")
    assert (found["X_hat"].real >= 0).all() and not found["X_hat"].imag.any()
    assert summary["nmse_db"] < free["nmse_db"] - 2


def test_sbl_is_the_numpy_one(tmp_path):
    arrays = PROBLEMS["short-pilots"].draw(3, 0)
    for options in ("", "--no-fusion"):
        found = solve(tmp_path, blind(arrays), f"--method msbl --iterations 12 {options}")[0]
        assert relative(found["X_hat"], survey.numpy_sbl(arrays["S"], arrays["Y"], steps=12)) < 0.01


def test_a_matrix_called_x_is_not_also_the_truth(tmp_path):
    s, y, _ = regression()
    summary = solve(tmp_path, {"X": s, "y": y[:, 0]}, "--matrix X --method lasso")[1]
    assert summary["nmse_db"] is None and summary["residual"] < 0.5


def test_bad_weights_are_refused(tmp_path):
    s, y, _ = regression()
    np.savez(tmp_path / "in.npz", S=s, Y=y)
    for weights, words in (("[1,2]", "80 rows"), (f"[{'1,' * 79}-1]", "row_weights[79]"), ("no.npy", "no.npy")):
        done = run(tmp_path, f"solve in.npz --out out.npz --method admm --set row_weights={weights}")
        assert done.returncode == 2 and words in done.stderr
