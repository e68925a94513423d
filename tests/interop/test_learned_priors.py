"""The networks that learn the channels, against their NumPy script."""

import importlib.util
import sys

import numpy as np
import pytest
from conftest import ROOT, proxfold, relative, run

SIZES = "--set scenario.devices=48 --set scenario.activity=0.12 --set scenario.snr_db=10"
QUICK = "--layers 8 --set train.steps=2 --set train.validation=8 --set method.lvamp-net.pretraining=100"
SCENARIOS = {
    "planar": "channels=clustered antennas=8 array=[2,4] clusters=1 pilot_length=11",
    "real, with the rotation of vamp": "field=real pilots=gaussian antennas=2 pilot_length=24",
}


def example():
    spec = importlib.util.spec_from_file_location("run_learned_prior", ROOT / "examples/run_learned_prior.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@pytest.mark.parametrize("scenario", SCENARIOS)
@pytest.mark.parametrize("method", ["lvamp-gmm", "lvamp-gmm-diag", "lvamp-net"])
def test_numpy_reproduces_solve_on_a_users_file(tmp_path, method, scenario):
    keys = " ".join(f"--set scenario.{key}" for key in SCENARIOS[scenario].split())
    proxfold(tmp_path, f"generate small --samples 100 --out raw.npz {SIZES} {keys}")
    raw, norms = np.load(tmp_path / "raw.npz"), np.linspace(0.5, 4, 48)
    s, y = raw["S"] * norms, raw["Y"] * 1e-3
    np.savez(tmp_path / "mine.npz", S=s, Y=y, X=raw["X"] / norms[:, None] * 1e-3)
    proxfold(tmp_path, f"train --data mine.npz --method {method} --out model {QUICK}")
    proxfold(tmp_path, "export model --out model.npz")

    # White rows at a high SNR, which go to vamp, follow the samples of the scenario.
    y = np.concatenate([y[-6:], s[:, 3:6] @ np.random.default_rng(0).standard_normal((2, 3, y.shape[2]))])
    y[-2:] += 0.03 * np.random.default_rng(1).standard_normal(y[-2:].shape)
    np.savez(tmp_path / "new.npz", Y=y)
    proxfold(tmp_path, "solve new.npz --model model --out solved.npz")
    expected = np.load(tmp_path / "solved.npz")
    x, probability = example().run(dict(np.load(tmp_path / "model.npz")), y)
    assert max(relative(*pair) for pair in zip(x, expected["X_hat"], strict=True)) < 1e-3
    assert np.abs(probability - expected["probability"]).max() < 1e-2

    np.savez(tmp_path / "narrow.npz", Y=y[..., :1])
    refused = run(tmp_path, "solve narrow.npz --model model --out solved.npz")
    assert refused.returncode == 2 and "M=" in refused.stderr
