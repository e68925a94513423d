"""Running proxfold, timing its peers, and printing ratios."""

import json
import statistics
import subprocess
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = dict[str, Array]
# Runs once and returns the seconds that it took for each unit of work.
Timer = Callable[[], float]


def seconds(work: Callable[[], object], units: int = 1) -> float:
    start = time.perf_counter()
    work()
    return (time.perf_counter() - start) / units


def nmse_db(estimate: Array, truth: Array) -> float:
    return float(20 * np.log10(np.linalg.norm(estimate - truth) / np.linalg.norm(truth)))


def require_agreement(name: str, ours: float, theirs: float, tolerance: float = 0.05) -> None:
    if not abs(ours - theirs) <= tolerance:
        raise SystemExit(f"{name}: proxfold has {ours:.3f} dB and its peer {theirs:.3f} dB")


def shown(value: float) -> str:
    scale, unit = (1e6, "us") if value < 1e-3 else (1e3, "ms") if value < 1 else (1, "s")
    return f"{value * scale:.3g} {unit}"


@dataclass
class Bench:
    binary: Path
    folder: Path
    rounds: int
    matrix: Path | None
    earlier: Path | None

    def proxfold(self, line: str, threads: int = 1) -> Any:
        command = [str(self.binary), *line.split(), "--json", "--quiet", f"--threads={threads}"]
        return json.loads(subprocess.run(command, cwd=self.folder, check=True, stdout=subprocess.PIPE).stdout)

    def outcome(self, line: str, threads: int = 1) -> Any:
        """The first method's part of the results of `eval` or `compare`."""
        return self.proxfold(line, threads)["points"][0]["outcomes"][0]

    def load(self, name: str) -> Arrays:
        return dict(np.load(self.folder / name))

    def race(self, title: str, timers: dict[str, Timer], rounds: int | None = None) -> None:
        """Runs the timers in turn, and prints each one's median and its median ratio to the first."""
        times = [[timer() for timer in timers.values()] for _ in range(rounds or self.rounds)]
        cells = []
        for at, name in enumerate(timers):
            ratio = statistics.median(row[at] / row[0] for row in times)
            cells.append(
                f"{name} {shown(statistics.median(row[at] for row in times))}" + (f" ({ratio:.2f}x)" * (at > 0))
            )
        print(f"{title}: {', '.join(cells)}", flush=True)
