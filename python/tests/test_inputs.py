"""Every form of array is taken, and bad input is refused in Python's terms."""

import pickle
import re
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from conftest import QUICK, relative
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import proxfold as pf


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


FORMS = {
    "fortran": np.asfortranarray,
    "strided": lambda a: np.repeat(a[::-1], 2, -1)[::-1, ::2],
    "big-endian": lambda a: a.astype(a.dtype.newbyteorder()),
    "read-only": read_only,
    "unaligned": unaligned,
    "masked": np.ma.array,
    "list": lambda a: a.tolist(),
    "pandas": pd.DataFrame,
    "objects": lambda a: np.vectorize(Fraction, [object])(a),
    "tensor": lambda a: torch.tensor(a, requires_grad=True),
    "bfloat16": lambda a: torch.tensor(a).bfloat16(),
    "tensors": lambda a: list(torch.tensor(a, requires_grad=True)),
} | {kind: lambda a, kind=kind: a.astype(kind) for kind in ("i1", "i8", "f2", "f4", "longdouble")}


@pytest.mark.parametrize("form", FORMS)
def test_real_forms(form):
    S = np.random.default_rng(1).integers(-5, 6, (12, 20)).astype(float)
    X = np.zeros((20, 2))
    X[3], X[11] = (2, -1), (1, 3)
    found = pf.solve(FORMS[form](S), FORMS[form](S @ X), "somp")
    assert found.X_hat.dtype == np.float32 and relative(found.X_hat, X) < 1e-4


def test_complex_forms_and_shapes(model, data):
    expected = model.solve(data.Y).X_hat
    conjugated = torch.from_numpy(data.Y.conj()).conj()
    for Y in (data.Y.astype(">c16"), data.Y.astype(np.clongdouble), np.asfortranarray(data.Y), conjugated):
        np.testing.assert_array_equal(model.solve(Y).X_hat, expected)
    np.testing.assert_array_equal(model.solve(data.Y[3]).X_hat, expected[3])
    assert pf.solve(data.S, data.Y[0, :, 0]).X_hat.shape == (60,)
    assert pf.solve(data.S, data.Y[:3, :, 0]).X_hat.shape == (3, 60)
    assert relative(pf.solve(np.broadcast_to(data.S, (2, 31, 60)), data.Y[:2]).X_hat, data.X[:2]) < 0.1


def only_vectors(S):
    def apply(matrix, vector):
        return (matrix * vector).sum(1)

    return LinearOperator(S.shape, lambda x: apply(S, x), lambda r: apply(S.conj().T, r), dtype=S.dtype)


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_matrix, scipy.sparse.coo_array, scipy.sparse.lil_array, aslinearoperator, only_vectors]
)
def test_sparse_matrices_and_operators(form, data, real):
    for S, X, Y in (real, (data.S, data.X, data.Y)):
        assert relative(pf.solve(form(S), Y[:2]).X_hat, X[:2]) < 0.1


def test_a_model_keeps_its_operator_until_it_is_stored(real):
    S, X, Y = real
    operator = aslinearoperator(S / np.linalg.norm(S, axis=0))
    model = pf.train("fista-gs", S=operator, X=X[:40], Y=np.stack([operator @ x for x in X[:40]]), layers=10)
    expected, stored = model.solve(Y[:2]).X_hat, pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(stored.solve(Y[:2], S=operator).X_hat, expected)
    with pytest.raises(ValueError, match="pass it as `S`"):
        stored.solve(Y[:2])


def test_the_operator_of_a_scenario():
    data = pf.generate(
        "small", 2, set={"scenario.pilots": "partial-dct", "scenario.matrix_free": True, "scenario.snr_db": 60}
    )
    S = pickle.loads(pickle.dumps(data.S))
    assert isinstance(S, pf.Operator) and relative(S @ data.X, data.Y) < 1e-2
    assert relative(aslinearoperator(S).H @ data.Y[0], S.toarray().conj().T @ data.Y[0]) < 1e-5
    assert relative(pf.solve(S, data.Y).X_hat, data.X) < 0.05


S, Y = np.eye(4, 6) + 0.1, np.ones((4, 2))
BAD = [
    (lambda m: pf.solve(S, np.ones((5, 2))), ValueError, "L = 4"),
    (lambda m: pf.solve(S, np.ones((0, 4, 2))), ValueError, "empty"),
    (lambda m: pf.solve(S, []), ValueError, "empty"),
    (lambda m: pf.solve(S, 1.0), ValueError, "Y has shape"),
    (lambda m: pf.solve(S, Y * np.nan), ValueError, "NaN"),
    (lambda m: pf.solve(S * np.inf, Y), ValueError, "infinite"),
    (lambda m: pf.solve(S * 0, Y), ValueError, "zero"),
    (lambda m: pf.solve(S, [[1, 2], [3]]), ValueError, "rectangular"),
    (lambda m: pf.solve(S, np.ma.masked_equal(Y, 1)), ValueError, "masked"),
    (lambda m: pf.solve(None, Y), TypeError, "S must be"),
    (lambda m: pf.solve(S, "y.npy"), TypeError, "Y must be"),
    (lambda m: pf.solve(S, [None] * 4), TypeError, "NoneType"),
    (lambda m: pf.solve(S, ["1"] * 4), TypeError, "dtype"),
    (lambda m: pf.solve(S, Y, "fista"), ValueError, "did you mean"),
    (lambda m: pf.solve(S, Y, 3), TypeError, "method"),
    (lambda m: pf.solve(S, Y, "alpgm"), ValueError, "`model`"),
    (lambda m: pf.solve(S, Y, "oracle-mmse"), ValueError, "pass it as `X`"),
    (lambda m: pf.solve(S, Y, iterations=-1), ValueError, "iterations"),
    (lambda m: pf.solve(S, Y, iterations=2.5), TypeError, "iterations"),
    (lambda m: pf.solve(S, Y, "pgm", lamda=1), ValueError, "lambda"),
    (lambda m: pf.solve(S, Y, noise_var=-1), ValueError, "noise_var"),
    (lambda m: pf.solve(LinearOperator((4, 6), S.dot), Y), ValueError, "rmatvec"),
    (lambda m: pf.solve(LinearOperator((4, 6), S.dot, (2 * S.T).dot), Y), ValueError, "adjoint is wrong"),
    (lambda m: pf.solve(scipy.sparse.csr_array(S * np.nan), Y), ValueError, "NaN"),
    (lambda m: m.solve(np.ones((31, 3))), ValueError, "proxfold.train"),
    (lambda m: m.solve(np.ones((4, 31))), ValueError, "M=4"),
    (lambda m: m.solve(np.full((31, 4), np.nan)), ValueError, "NaN"),
    (lambda m: m.export("model.txt"), ValueError, "onnx"),
    (lambda m: m.save(3), TypeError, "path"),
    (lambda m: pf.load("absent.safetensors"), FileNotFoundError, "absent"),
    (lambda m: pf.load(__file__), ValueError, "not a proxfold model"),
    (lambda m: pf.train("alpgm"), ValueError, "config"),
    (lambda m: pf.train("alpgm", S=S, Y=Y), ValueError, "pass X"),
    (lambda m: pf.train("alpgm", "small", out=f"{__file__}/model"), ValueError, "`out`"),
    (lambda m: pf.generate("smal"), ValueError, "did you mean `small`"),
    (lambda m: pf.generate(3), TypeError, "config"),
    (lambda m: pf.generate("small", 0), ValueError, "samples"),
    (lambda m: pf.generate("small", 10**13), ValueError, "memory"),
    (lambda m: pf.generate("small", split="dev"), ValueError, "validation"),
    (lambda m: pf.generate("small", set=["seed=1"]), TypeError, "dictionary"),
    (lambda m: pf.generate("small", set={"scenario.snr": 1}), ValueError, "snr_db"),
    (lambda m: pf.generate("small", set={"seed": object()}), TypeError, "seed"),
    (lambda m: pf.compare("small", custom=print), TypeError, "dictionary"),
    (lambda m: pf.compare("small", ["vamp"], custom={"vamp": print}), ValueError, "built-in"),
    (lambda m: pf.compare("small", [], custom={"f": lambda S, Y: Y}), ValueError, r"\[T, N, M\]"),
    (lambda m: pf.compare("small", [], custom={"f": lambda S, Y: None}), TypeError, "returns"),
    (lambda m: pf.sweep("small"), ValueError, "`axes`"),
    (lambda m: pf.track(np.ones((9, 4)), noise_var=0), ValueError, r"`antennas=\(8, 8\)`"),
    (lambda m: pf.track(np.ones((9, 4)), antennas=4), ValueError, "`noise_var`"),
    (lambda m: pf.track(np.ones((9, 2)), antennas=4, selected=[1, 4], noise_var=0), ValueError, "`one_based=True`"),
    (lambda m: pf.track(np.full((9, 4), np.nan), antennas=4, noise_var=0), ValueError, "NaN"),
    (lambda m: pf.set_threads(0), ValueError, "threads"),
]


@pytest.mark.parametrize(("call", "kind", "words"), BAD)
def test_bad_input(model, call, kind, words):
    with pytest.raises(kind, match=words) as caught:
        call(model)
    assert isinstance(caught.value, ValueError | TypeError)
    assert not re.search(r"--\w|option `|FILE", str(caught.value))


def test_warnings_point_at_the_caller(model, data):
    for Y in (100 * data.Y, 100 * data.Y[0]):
        with pytest.warns(pf.ProxfoldWarning) as caught:
            solution = model.solve(Y)
        assert [str(warning.message) for warning in caught] == list(solution.warnings)
        assert "`rescale=True`" in solution.warnings[0] and caught[0].filename == __file__


def test_configs_in_every_form(tmp_path, model, data):
    (tmp_path / "mine.toml").write_text(pf.configs()["small"])
    scenario = {"devices": np.int32(60), "pilot_length": 31.0, "antennas": 4, "pilots": "qpsk", "snr_db": 30}
    for config in (tmp_path / "mine.toml", {"scenario": scenario}, model):
        np.testing.assert_array_equal(pf.generate(config, 24).Y, data.Y)
    assert pf.train("alpgm", {"scenario": scenario}, layers=2, seed=3, set=QUICK).layers == 2


def test_numpy_is_all_that_is_imported():
    script = "import sys, proxfold as pf; pf.solve([[1, 0], [0, 1]], [1, 0]); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    assert not {"torch", "scipy", "pandas", "IPython"} & set(loaded)
