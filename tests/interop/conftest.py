"""Running the binary, which PROXFOLD_BIN names."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

ROOT = Path(__file__).resolve().parents[2]
BINARY = Path(os.environ.get("PROXFOLD_BIN", ROOT / "target/release/proxfold")).resolve()
sys.path.insert(0, str(ROOT / "benches/survey"))


def run(folder, line):
    return subprocess.run([BINARY, *line.split(), "--json"], cwd=folder, capture_output=True, text=True, check=False)


def proxfold(folder, line):
    done = run(folder, line)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def relative(found, expected):
    assert found.shape == expected.shape and np.linalg.norm(expected) > 0
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)
