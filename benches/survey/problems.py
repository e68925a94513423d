"""Fifteen sparse-recovery problems from different fields, each a function of a random generator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[Any]


def gaussian(random: Generator, *shape: int, complex_valued: bool = False) -> Array:
    if complex_valued:
        return np.asarray(random.normal(0, np.sqrt(0.5), (*shape, 2)) @ [1, 1j])
    return random.normal(size=shape)


def dct(size: int) -> Array:
    basis = np.cos(np.pi / size * np.outer(np.arange(size), np.arange(size) + 0.5))
    return np.asarray(basis / np.linalg.norm(basis, axis=1, keepdims=True))


def steering(directions: int) -> Array:
    return np.asarray(np.exp(1j * np.pi * np.outer(np.arange(20), np.sin(np.linspace(-1, 1, directions) * np.pi / 3))))


def wavelets(size: int) -> Array:
    phase = (0.1 * np.pi * np.subtract.outer(np.arange(size), np.arange(size))) ** 2
    return np.asarray((1 - 2 * phase) * np.exp(-phase))


def chirps(length: int, devices: int) -> Array:
    roots, shifts = np.divmod(np.arange(devices), length)
    time = (np.arange(length)[:, None] - shifts) % length
    return np.asarray(np.exp(-1j * np.pi / length * (roots + 1) * time * (time + 1)))


def subcarriers(random: Generator) -> Array:
    return np.asarray(np.exp(-1j * np.pi / 256 * np.outer(random.choice(256, 64, replace=False), np.arange(128))))


@dataclass
class Problem:
    matrix: Callable[[Generator], Array]
    active: int
    snr_db: float
    columns: int = 1
    separation: int = 1
    entries: str = "gaussian"

    def signal(self, random: Generator, rows: int, complex_valued: bool) -> Array:
        # Spreading out a draw from a shorter range keeps every allowed support equally likely.
        slack = (self.separation - 1) * np.arange(self.active)
        support = np.sort(random.choice(rows - slack[-1], self.active, replace=False)) + slack
        values = gaussian(random, self.active, self.columns, complex_valued=complex_valued)
        uniform = random.random(values.shape)
        x = np.zeros((rows, self.columns), values.dtype)
        x[support] = {
            "gaussian": values,
            "positive": uniform + 0.5,
            "signs": np.sign(values),
            "decades": np.sign(values) * 1e-3**uniform,
        }[self.entries]
        return x

    def draw(self, samples: int, seed: int) -> dict[str, Array]:
        """S, which no seed changes, with X, Y and the noise variance."""
        s, random = self.matrix(np.random.default_rng(2026)), np.random.default_rng(seed)
        x = np.stack([self.signal(random, s.shape[1], np.iscomplexobj(s)) for _ in range(samples)])
        variance = np.mean(np.abs(s @ x) ** 2) * 10 ** (-self.snr_db / 10)
        noise = gaussian(random, samples, len(s), self.columns, complex_valued=np.iscomplexobj(s))
        return {"S": s, "X": x, "Y": s @ x + noise * np.sqrt(variance), "noise_var": variance}


PROBLEMS = {
    "gaussian": Problem(lambda r: gaussian(r, 100, 256), 15, 30),
    "signs": Problem(lambda r: gaussian(r, 100, 200), 25, 35, entries="signs"),
    "wide-range": Problem(lambda r: gaussian(r, 100, 256), 20, 70, entries="decades"),
    "dense-tall": Problem(lambda r: gaussian(r, 100, 40), 40, 30),
    "tiny": Problem(lambda r: gaussian(r, 10, 20), 2, 40),
    "zero-one": Problem(lambda r: r.integers(0, 2, (100, 256)).astype(float), 15, 40, entries="positive"),
    "pooling": Problem(lambda r: (r.random((93, 400)).argsort(0) < 3).astype(float), 8, 30, entries="positive"),
    "partial-dct": Problem(lambda r: r.permutation(dct(256))[:100], 15, 30),
    "spikes-and-sines": Problem(lambda _: np.vstack([np.eye(128), dct(128)]).T, 20, 30),
    "deconvolution": Problem(lambda _: wavelets(200), 8, 30, separation=5),
    "directions": Problem(lambda _: steering(121), 3, 20, columns=10, separation=8),
    "directions-fine": Problem(lambda _: steering(241), 3, 30, columns=30, separation=16),
    "delays": Problem(subcarriers, 6, 20, columns=4, separation=3),
    "short-pilots": Problem(lambda _: chirps(23, 200), 12, 20, columns=8),
    "crowded": Problem(lambda r: gaussian(r, 20, 200, complex_valued=True), 25, 20, columns=64),
}
