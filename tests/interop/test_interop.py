"""Other programs against the binary: NumPy, SciPy, onnxruntime and Octave."""

import importlib.util
import shutil
import subprocess

import numpy as np
import onnxruntime
import pytest
import scipy.io
from conftest import ROOT, proxfold, relative

QUICK = "--set train.steps=10 --set train.validation=32 --set search.points=3 --set search.refinements=0"


def users_file(folder, options="", scale=1e-3, name="mine.npz"):
    """Data in odd units, with unnormalised columns."""
    proxfold(folder, f"generate small --samples 200 --out raw.npz {options}")
    raw = np.load(folder / "raw.npz")
    norms = np.linspace(0.5, 4, raw["S"].shape[1])
    arrays = {"S": raw["S"] * norms, "Y": raw["Y"].astype(np.result_type(raw["Y"], float)) * scale}
    arrays["X"] = raw["X"] / norms[:, None] * scale
    np.savez(folder / name, **arrays)
    return arrays


CASES = {
    "alpgm-mm": ("alpgm-mm", "", ""),
    "plain rule": ("alpgm-mm", "--set method.alpgm-mm.guard=false --set method.alpgm-mm.ridge=0", ""),
    "coherent": ("alpgm-mm", "--set method.alpgm-mm.step=4", "--set scenario.pilots=fourier"),
    "constrained": (
        "alpgm-mm",
        f"--set method.alpgm-mm.nonnegative=true --set method.alpgm-mm.row_weights=[{'0.7,1,1.3,' * 20}]",
        "--set scenario.channels=positive",
    ),
    "parts apart": ("alpgm", "--set method.alpgm.grouping=part", ""),
    "real": ("alista-gs", "", "--set scenario.field=real --set scenario.pilots=gaussian --set scenario.antennas=1"),
    "real matrix": ("step-lpgm", "", "--set scenario.pilots=binary"),
    "learned matrices": ("lpgm-cp", "", ""),
    "adaptive": ("lpgm-at", "--set method.lpgm-at.grouping=part", ""),
    "nesterov": ("fista-gs", "", ""),
}


@pytest.fixture(scope="module", params=CASES)
def solved(request, tmp_path_factory):
    method, options, scenario = CASES[request.param]
    folder = tmp_path_factory.mktemp("case")
    arrays = users_file(folder, scenario)
    proxfold(folder, f"train --data mine.npz --method {method} --layers 6 --out model {QUICK} {options}")
    proxfold(folder, "solve mine.npz --model model --out solved.npz")
    return folder, arrays["Y"], np.load(folder / "solved.npz")


def test_numpy_reproduces_solve(solved):
    folder, y, expected = solved
    proxfold(folder, "export model --out model.npz")
    spec = importlib.util.spec_from_file_location("run_exported", ROOT / "examples/run_exported.py")
    example = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(example)
    assert relative(example.run(dict(np.load(folder / "model.npz")), y), expected["X_hat"]) < 1e-4


def test_onnxruntime_reproduces_solve_at_any_batch_size(solved):
    folder, y, expected = solved
    proxfold(folder, "export model --out model.onnx")
    runtime = onnxruntime.InferenceSession(folder / "model.onnx", providers=["CPUExecutionProvider"])
    for batch in (1, len(y)):
        real = np.stack([y.real, y.imag], -1) if np.iscomplexobj(y) else y
        x, active = runtime.run(None, {"Y": real[:batch].astype(np.float32)})
        x = x[..., 0] + 1j * x[..., 1] if np.iscomplexobj(y) else x
        assert relative(x, expected["X_hat"][:batch]) < 1e-4
        assert np.mean(active != expected["active"][:batch]) < 1e-3


@pytest.mark.skipif(shutil.which("octave-cli") is None, reason="Octave is not installed")
def test_octave_reproduces_solve(solved):
    folder, y, expected = solved
    proxfold(folder, "export model --out model.mat")
    shutil.copy(ROOT / "examples/run_exported.m", folder)
    scipy.io.savemat(folder / "y.mat", {"Y": y[:20].transpose(1, 2, 0)})
    script = "load y.mat; X = run_exported(load('model.mat'), Y); save -v7 x.mat X"
    subprocess.run(["octave-cli", "--norc", "--eval", script], cwd=folder, check=True)
    assert relative(scipy.io.loadmat(folder / "x.mat")["X"].transpose(2, 0, 1), expected["X_hat"][:20]) < 1e-4


def test_training_does_not_depend_on_the_units(tmp_path):
    figures = []
    for scale in (1e-9, 1.0, 1e7):
        arrays = users_file(tmp_path, scale=scale)
        proxfold(tmp_path, f"train --data mine.npz --method alpgm-mm --layers 6 --out model {QUICK}")
        proxfold(tmp_path, "solve mine.npz --model model --out solved.npz")
        figures.append(20 * np.log10(relative(np.load(tmp_path / "solved.npz")["X_hat"], arrays["X"])))
        reported = proxfold(tmp_path, "eval model --data mine.npz")["points"][0]["outcomes"][0]["scores"][0]
        assert reported["measured"]["value"] == pytest.approx(figures[-1], abs=0.01)
    assert max(figures) < -15 and np.ptp(figures) < 0.05


def test_oracle_ls_is_numpys_least_squares_in_matlabs_order(tmp_path):
    arrays = users_file(tmp_path)
    s, y, x = arrays["S"], arrays["Y"][:5], arrays["X"][:5]
    scipy.io.savemat(tmp_path / "mine.mat", {"Phi": s, "y": y.transpose(1, 2, 0), "x": x.transpose(1, 2, 0)})
    proxfold(tmp_path, "solve mine.mat --method oracle-ls --out solved.mat")
    expected = np.zeros_like(x)
    for t in range(5):
        rows = np.abs(x[t]).sum(1) > 0
        expected[t, rows] = np.linalg.lstsq(s[:, rows], y[t], rcond=None)[0]
    assert relative(scipy.io.loadmat(tmp_path / "solved.mat")["X_hat"].transpose(2, 0, 1), expected) < 1e-5


def test_the_verdict_is_in_the_users_units_when_one_column_dwarfs_the_rest(tmp_path):
    proxfold(tmp_path, "generate small --samples 1000 --out raw.npz")
    raw = np.load(tmp_path / "raw.npz")
    s, x = raw["S"].copy(), raw["X"]
    s[:, 7] *= 100
    y = s @ x + (raw["Y"] - raw["S"] @ x)
    np.savez(tmp_path / "mine.npz", S=s, Y=y, X=x)
    np.savez(tmp_path / "validation.npz", S=s, Y=y[800:900])
    trained = proxfold(tmp_path, f"train --data mine.npz --method alpgm-mm --layers 8 --out model {QUICK}")
    proxfold(tmp_path, "solve validation.npz --model model --out solved.npz")
    count = trained["verdict"]["samples"]
    found = relative(np.load(tmp_path / "solved.npz")["X_hat"][:count], x[800 : 800 + count])
    assert trained["validation_db"] == pytest.approx(20 * np.log10(found), abs=0.01)


def test_a_corrupt_validation_sample_does_not_mislead_the_search(tmp_path):
    arrays = users_file(tmp_path, "--set scenario.active=4", scale=1.0)
    np.savez(tmp_path / "test.npz", **arrays)
    figures = []
    for factor in (1, -300):
        x = arrays["X"].copy()
        x[140] *= factor
        np.savez(
            tmp_path / "mine.npz",
            **(arrays | {"X": x, "Y": arrays["Y"] * np.where(np.arange(200) == 140, abs(factor), 1)[:, None, None]}),
        )
        keys = "--set scenario.split=[0.5,0.5,0] --set method.fista-gs.fit=search"
        proxfold(tmp_path, f"train --data mine.npz --method fista-gs --out model {keys}")
        figures.append(proxfold(tmp_path, "eval model --data test.npz")["points"][0]["outcomes"][0]["scores"][0])
    clean, corrupt = (figure["measured"]["value"] for figure in figures)
    assert corrupt < clean + 1
