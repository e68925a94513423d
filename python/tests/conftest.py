"""The installed package is tested against the binary that PROXFOLD_BIN names."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import proxfold as pf

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("PROXFOLD_BIN", ROOT / "target/release/proxfold")).resolve()
QUICK = {"train.steps": 5, "train.polish": 0, "train.validation": 32}


def pytest_configure(config):
    config.addinivalue_line("filterwarnings", "ignore::proxfold.ProxfoldWarning")


def command(line):
    done = subprocess.run([BINARY, *line.split()], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


def flags(settings):
    return " ".join(f"--set {key}={value}" for key, value in settings.items())


def relative(found, expected):
    assert found.shape == expected.shape
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def ridge(S, Y):
    return np.linalg.solve(S.conj().T @ S + 0.1 * np.eye(S.shape[1]), S.conj().T @ Y)


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def data():
    return pf.generate("small", 24)


@pytest.fixture(scope="session")
def model():
    return pf.train("alpgm-mm", "small", layers=8, set=QUICK)


@pytest.fixture(scope="session")
def real():
    """S, X and Y of a real problem in units far from 1, with M = 1."""
    random = np.random.default_rng(5)
    S = random.standard_normal((30, 50)) * random.uniform(20, 60, 50)
    X = 1e-4 * random.standard_normal((300, 50, 1)) * (random.random((300, 50, 1)) < 0.08)
    X[:, 0] = 2e-4
    return S, X, S @ X + 1e-5 * random.standard_normal((300, 30, 1))
