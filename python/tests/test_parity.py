"""Python and the command line give the same arrays, and open each other's files."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import QUICK, ROOT, command, flags

import proxfold as pf

FIELDS = ("X_hat", "active", "residual", "noise_var", "converged", "iterations")


def assert_as_in(path, solution):
    with np.load(path) as written:
        for name in FIELDS + (("probability",) if "probability" in written else ()):
            np.testing.assert_array_equal(getattr(solution, name), written[name], name)
        assert solution.X_hat.dtype == written["X_hat"].dtype
        assert (solution.probability is None) == ("probability" not in written)


@pytest.mark.parametrize("config", ["small", "correlated/reference", "discrete/fig1", "noma/uncoded", "subspace/gamma"])
def test_generate(config):
    command(f"generate {config} --samples 3 --split train --seed 4 --out data.npz")
    arrays, written = pf.generate(config, 3, split="train", seed=4).arrays, np.load("data.npz")
    assert set(arrays) == set(written)
    for name, array in arrays.items():
        np.testing.assert_array_equal(array, written[name], name)


@pytest.mark.parametrize(
    ("line", "arguments"),
    [
        ("", {}),
        ("--method fista-gs --iterations 500", {"method": "fista-gs", "iterations": 500}),
        ("--method pgm --set lambda=0.05 --refit", {"method": "pgm", "lambda_": 0.05, "refit": True}),
        ("--method vamp --noise-var 0.001", {"method": "vamp", "noise_var": 1e-3}),
    ],
)
def test_solve(data, line, arguments):
    np.savez("data.npz", S=data.S, Y=data.Y)
    command(f"solve data.npz --out solved.npz {line}")
    assert_as_in("solved.npz", pf.solve(data.S, data.Y, **arguments))


def test_training_gives_the_same_file(model):
    command(f"train small --method alpgm-mm --layers 8 --out theirs.safetensors {flags(QUICK)}")
    model.save(Path("ours.safetensors"))
    assert Path("ours.safetensors").read_bytes() == Path("theirs.safetensors").read_bytes()


def test_each_opens_the_others_models_from_arrays(real):
    S, X, Y = real
    np.savez("data.npz", S=S, X=X, Y=Y)
    command(f"train --data data.npz --method alpgm --layers 4 --out theirs.safetensors {flags(QUICK)}")
    ours = pf.train("alpgm", S=S, X=X, Y=Y, layers=4, set=QUICK, out="ours.safetensors")
    command("solve data.npz --model ours.safetensors --out solved.npz")
    assert_as_in("solved.npz", ours.solve(Y, S=S))
    assert_as_in("solved.npz", pf.load("theirs.safetensors").solve(Y, S=S))
    np.testing.assert_allclose(ours.S, S, rtol=1e-5)


@pytest.mark.parametrize("name", ["alpgm-mm", "lpgm-at", "alista-gs", "lvamp"])
def test_one_sample(name):
    path = ROOT / f"models/{name}.safetensors"
    model = pf.load(path)
    Y = pf.generate(model, 1).Y[0]
    np.savez("data.npz", Y=Y)
    command(f"solve data.npz --model {path} --out solved.npz")
    assert_as_in("solved.npz", model.solve(Y))


@pytest.mark.parametrize("method", ["alpgm-mm", "lpgm-at"])
def test_one_sample_in_any_units_is_solved_as_by_the_general_call(real, method):
    S, X, Y = real
    model = pf.train(method, S=S, X=X, Y=Y, set=QUICK, layers=12)
    for y in [*Y[:20], Y[0, :, 0], Y[:1], Y[:1, :, 0], 0 * Y[0], 100 * Y[0], Y[0].astype("f4")]:
        quick, general = model.solve(y), pf.solve(None, y, model=model)
        for name in (*FIELDS, "warnings"):
            np.testing.assert_array_equal(getattr(quick, name), getattr(general, name), name, strict=True)


def test_models_pickle_and_export(model, data):
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        np.testing.assert_array_equal(twin.solve(data.Y).X_hat, model.solve(data.Y).X_hat)
        assert twin.verdict == model.verdict
    model.save("model.safetensors")
    command("export model.safetensors --out theirs.onnx")
    assert model.export("ours.onnx") == [Path("ours.onnx")]
    assert Path("ours.onnx").read_bytes() == Path("theirs.onnx").read_bytes()


@pytest.mark.parametrize("kind", ["compare", "sweep"])
def test_reports(kind):
    settings = QUICK | {"evaluate.samples": 64, "method.alpgm.layers": 3}
    axis = '--set sweep.axis=[{key="scenario.snr_db",values=[10,20]}]' if kind == "sweep" else ""
    command(f"{kind} small --out theirs --set methods=[alpgm,oracle-mmse] {flags(settings)} {axis}")
    axes = {"axes": {"scenario.snr_db": np.array([10.0, 20.0])}} if axis else {}
    results = getattr(pf, kind)("small", methods=["alpgm", "oracle-mmse"], set=settings, out="ours", **axes)
    ours, theirs = results.to_pandas(), pd.read_csv("theirs/results.csv")
    assert list(ours) == list(theirs)
    timed = [column for column in theirs if "seconds" in column]
    pd.testing.assert_frame_equal(ours.drop(columns=timed), theirs.drop(columns=timed))
    assert {file.name for file in Path("ours").iterdir()} == {file.name for file in Path("theirs").iterdir()}
    assert results.figure.svg == Path(f"theirs/{results.figure.name}.svg").read_text()
    due = theirs.query("method == 'alpgm' and metric == 'nmse'").value.tolist()
    for twin in (results, pickle.loads(pickle.dumps(results)), pf.Results.load("theirs")):
        assert np.ravel(twin.metric("alpgm")).tolist() == pytest.approx(due, rel=1e-12)


def test_track():
    random = np.random.default_rng(2)
    selected = np.array([random.permutation(16)[:6] for _ in range(60)])
    Y = np.exp(1j * (0.9 * selected + random.uniform(0, 7, (60, 1)))) + 0.05 * random.standard_normal((60, 6))
    np.savez("data.npz", Y=Y, selected=selected)
    command("track data.npz --antennas 16 --noise-var 0.0025 --window 20 --every 10 --out theirs")
    found = pf.track(Y, selected=selected, antennas=16, noise_var=0.0025, window=20, every=10, out="ours")
    assert {file.name for file in Path("ours").iterdir()} == {file.name for file in Path("theirs").iterdir()}
    assert {f"{name}.npy" for name in found.arrays} == {file.name for file in Path("theirs").glob("*.npy")}
    for name, array in pickle.loads(pickle.dumps(found)).arrays.items():
        np.testing.assert_array_equal(array, np.load(f"theirs/{name}.npy"), name)
    assert abs(np.exp(-0.9j * np.arange(16)) @ found.subspace[-1, :, 0]) > 0.98 * 4
    assert found.to_pandas()["Estimates"].tolist() == [6] and "<img" in found._repr_html_()


def test_track_generated_snapshots_with_several_methods():
    config = {"scenario": {"kind": "subspace", "snapshots": 20}, "methods": ["fbs-nesterov", "petrels"]}
    generated = pf.track(config, length=40)
    assert [run.method for run in generated.runs] == config["methods"]
    assert all(run.gamma.shape == (2,) for run in generated.runs)
    assert 0 < pf.track(pf.generate(config, 2), restart=True).gamma[-1] <= 1


def test_the_command_comes_with_the_package():
    def run(*arguments):
        return subprocess.run([sys.executable, "-m", "proxfold", *arguments], capture_output=True, text=True)

    assert run("methods").stdout == command("methods")
    refused = run("compare", "no-such-config")
    assert refused.returncode == 2 and refused.stderr.startswith("error: ")
