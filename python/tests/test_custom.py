"""The user's own functions beside the built-in methods."""

import threading
import traceback
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from conftest import ridge
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxfold as pf

FEW = {"evaluate.samples": 200}


def nmse_db(X_hat, X):
    return 10 * np.log10(np.sum(abs(X_hat - X) ** 2) / np.sum(abs(X) ** 2))


def test_it_is_scored_on_the_test_samples():
    seen = []

    def mine(*arguments):
        assert threading.current_thread() is threading.main_thread()
        seen.append(arguments)
        return ridge(*arguments)

    results = pf.compare("small", ["oracle-mmse"], custom={"mine": mine}, set=FEW)
    data = pf.generate("small", 200)
    assert results.metric("mine") == pytest.approx(nmse_db(ridge(data.S, data.Y), data.X), abs=1e-3)
    assert all(np.array_equal(S, data.S) for S, _ in seen)
    assert sorted(y.tobytes() for _, Y in seen for y in Y) == sorted(y.tobytes() for y in data.Y)
    assert results.to_pandas().method.unique().tolist() == ["oracle-mmse", "mine"]


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, aslinearoperator])
def test_it_works_in_the_users_units(real, form):
    S, X, Y = real
    given = form(S)

    def mine(sensing, Y):
        assert np.allclose(sensing, S, rtol=1e-5) if form is np.asarray else sensing is given
        return ridge(S, Y)[..., 0]

    results = pf.compare(S=given, X=X, Y=Y, custom={"mine": mine})
    assert results.metric("mine") == pytest.approx(nmse_db(ridge(S, Y[270:]), X[270:]), abs=1e-3)


@pytest.mark.parametrize("config", ["discrete/fig1", "noma/uncoded", "hard/partial-dct"])
def test_it_is_given_what_generate_gives(config):
    data, seen = pf.generate(config, 1), []

    def mine(S, Y):
        seen.append((S, Y))
        return np.zeros_like(data.X)

    pf.compare(config, [], custom={"mine": mine}, set={"evaluate.samples": 1})
    ((S, Y),) = seen
    np.testing.assert_array_equal(Y, data.Y)
    assert type(S) is type(data.S) and S.shape == data.S.shape
    assert isinstance(S, pf.Operator) or np.array_equal(S, data.S)


def test_it_may_call_the_package_or_be_a_model(model):
    custom = {"nested": lambda S, Y: model.solve(Y), "model": model}
    results, data = pf.compare("small", [], custom=custom, set=FEW), pf.generate("small", 200)
    due = nmse_db(model.solve(data.Y).X_hat, data.X)
    assert [results.metric(name) for name in custom] == pytest.approx([due, due], abs=1e-3)


def test_a_sweep_runs_a_changed_function_again():
    def run(gain):
        custom = {"mine": lambda S, Y: gain * ridge(S, Y)}
        return pf.sweep("small", {"scenario.snr_db": [0, 30]}, methods=[], custom=custom, set=FEW, out="kept")

    assert run(1).metric("mine")[1] < -1 and run(0).metric("mine") == pytest.approx([0, 0], abs=1e-6)


def test_it_may_take_the_name_of_a_method_that_is_not_compared():
    results = pf.compare("small", [], custom={"lista": ridge, "mine": ridge}, set=FEW)
    assert results.metric("lista") == results.metric("mine")


def test_nan_counts_as_divergence():
    results = pf.compare("small", [], custom={"mine": lambda S, Y: np.nan * ridge(S, Y)}, set=FEW)
    assert set(results.to_pandas().diverged) == {200} and np.isfinite(results.metric("mine"))


def test_a_name_stays_text():
    name = "<script>x</script> & ours (v2)"
    results = pf.compare("small", ["oracle-mmse"], custom={name: ridge}, set=FEW, out="report")
    for page in (results._repr_html_(), Path("report/report.html").read_text()):
        assert "<script" not in page and "&lt;script&gt;" in page
    assert name in str(results) and results.metric(name) < 0
    assert "<img" in results._repr_html_() and results.figure.png().startswith(b"\x89PNG")


class Mine(Exception):
    pass


def test_exceptions_keep_their_tracebacks(real):
    S, _, Y = real
    calls = []

    def faulty(*arguments):
        raise Mine("mine")

    def faulty_later(x):
        calls.append(x)
        return faulty() if len(calls) > 30 else S @ x

    for call in (
        lambda: pf.compare("small", ["oracle-mmse"], custom={"mine": faulty}),
        lambda: pf.sweep("small", {"seed": [1, 2]}, methods=[], custom={"mine": faulty}),
        lambda: pf.solve(LinearOperator(S.shape, faulty_later, S.T.dot, dtype=float), Y),
    ):
        with pytest.raises(Mine) as caught:
            call()
        assert traceback.extract_tb(caught.tb)[-1].name == "faulty"
    assert np.isfinite(pf.solve(S, Y[0]).X_hat).all()
