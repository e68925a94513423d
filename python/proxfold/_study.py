"""Comparisons and sweeps."""

import json
from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from . import _checks, _native
from ._arrays import Array, Numbers
from ._call import Progress, silent, watched
from ._checks import PathLike
from ._config import Config, Settings, changed, with_arrays
from ._custom import Custom, contenders, key_of
from ._errors import respelt, warn
from ._operator import Sensing
from ._report import Parts, Report, frame
from ._scratch import scratch

if TYPE_CHECKING:
    import pandas


class Results(Report):
    """The figures of every method at every point. It prints as a table, and a notebook adds the main figure."""

    __module__ = "proxfold"

    def __init__(self, results: _native.Results) -> None:
        self._results = results

    def __getstate__(self) -> str:
        return self._results.json()

    def __setstate__(self, state: str) -> None:
        self._results = _native.Results.from_json(state)

    @classmethod
    def load(cls, path: PathLike) -> "Results":
        """Reads a ``results.json``, or the one in a folder."""
        file = _checks.path(path, "path")
        return cls(_native.Results.load(silent(), file / "results.json" if file.is_dir() else file))

    @cached_property
    def _parts(self) -> Parts:  # type: ignore[override]
        return Parts(*self._results.parts(silent()))

    @property
    def failures(self) -> list[str]:
        """One line for each method or point that failed. One that fails costs no other."""
        return [respelt(line) for line in self._results.failures()]

    def to_dict(self) -> dict[str, Any]:
        """Everything, as in ``results.json``."""
        return dict(json.loads(self._results.json()))

    def to_pandas(self, by_layer: bool = False) -> "pandas.DataFrame":
        """The columns of ``results.csv``, with a row for each metric of each method at each point.

        With ``by_layer`` they are those of ``by-layer.csv``, with a row for each layer too.
        """
        if not by_layer:
            return frame(self._parts.csv)
        if self._parts.csv_by_layer is None:
            raise ValueError('no method was scored after each layer; run with set={"evaluate.by_layer": True}')
        return frame(self._parts.csv_by_layer)

    def metric(self, method: str, metric: str = "nmse") -> float | Array:
        """A method's figure, such as ``"nmse"`` in dB, ``"missed"`` or ``"false_alarm"``.

        For a sweep it is an array with an axis for each of the sweep's. It is NaN where nothing was measured.
        """
        tree = self.to_dict()
        values = np.full([len(axis["values"]) for axis in tree["axes"]], np.nan)
        known: dict[str, dict[str, None]] = {}
        for point in tree["points"]:
            for outcome in point["outcomes"]:
                for score in outcome["scores"]:
                    known.setdefault(outcome["name"], {})[score["key"]] = None
                    if (outcome["name"], score["key"]) == (key_of(method), metric) and score["measured"]:
                        values[tuple(point["position"])] = score["measured"]["value"]
        if key_of(method) not in known:
            raise ValueError(f"there is no method {method!r}; choose from {', '.join(known)}")
        if metric not in (keys := known[key_of(method)]):
            raise ValueError(f"there is no metric {metric!r}; choose from {', '.join(keys)}")
        return values if values.ndim else float(values)

    def write(self, folder: PathLike) -> None:
        """Writes ``report.html``, ``results.csv``, ``results.json``, ``table.tex`` and each figure as SVG and PNG."""
        self._results.write(silent(), _checks.path(folder, "folder"))


def _listed(methods: object) -> list[str]:
    if not isinstance(methods, Iterable):
        raise _checks.wrong_type("methods", "a list of names", methods)
    return [methods] if isinstance(methods, str) else [_checks.text(name, "each of `methods`") for name in methods]


def _run(
    setting: _native.Config,
    methods: Iterable[str] | None,
    custom: Custom | None,
    S: Sensing,
    set: Settings | None,
    out: PathLike | None,
    progress: Progress,
    is_sweep: bool,
) -> Results:
    tree = json.loads(changed(setting, set).json())
    listed = _listed(tree.get("methods", []) if methods is None else methods)
    tables = tree["method"].values() if isinstance(tree.get("method"), dict) else ()
    own = contenders(custom, S, listed + [table.get("base", "") for table in tables if isinstance(table, dict)])
    setting = changed(setting, *(contender.settings() for contender in own), set)
    keys = {contender.label: contender.key for contender in own}
    names = [keys.get(name, name) for name in listed]
    setting = changed(setting, {"methods": names + [key for key in keys.values() if key not in names]})
    place = scratch() if out is None else nullcontext(_checks.path(out, "out"))
    with place as folder, watched(progress) as call:
        results = Results(_native.study(call, setting, [(one.key, one) for one in own], folder, is_sweep))
    if out is not None:
        results.write(folder)
    for line in results.failures:
        warn(f"failed: {line}")
    return results


def compare(
    config: Config | None = None,
    methods: Iterable[str] | None = None,
    *,
    custom: Custom | None = None,
    set: Settings | None = None,
    S: Sensing = None,
    X: Numbers = None,
    Y: Numbers = None,
    noise_var: Numbers = None,
    R: Numbers = None,
    alphabet: Numbers = None,
    probabilities: Numbers = None,
    out: PathLike | None = None,
    progress: Progress = None,
) -> Results:
    """Trains or tunes each method, and scores them all on the same test samples.

    Args:
        config: A name from `configs`, a TOML or JSON file, a dictionary of the same keys, or a `Model`.
        methods: Replaces the config's methods.
        custom: Your own methods by name, each a `Model` or a function ``f(S, Y) -> X_hat``. A function runs on the
            calling thread and is given NumPy arrays, batch by batch: S is ``[L, N]`` or as in `Data`, and Y is
            ``[T, L, M]``. It returns ``[T, N, M]``, whose non-zero rows count as active. It never sees X.
        set: Keys of the config, such as ``{"scenario.snr_db": 20}``.
        S: With X, ``[T, N, M]``, and Y, ``[T, L, M]``, it replaces the config's scenario. In order, 80% of the samples
            are for training, 10% for validation and 10% for testing. `solve` describes the other arrays.
        out: A folder for the report and the models, which later calls reuse and resume. Without it, models are kept
            until Python ends.
        progress: As for `train`.
    """
    setting = with_arrays(config, S, X, Y, noise_var=noise_var, R=R, alphabet=alphabet, probabilities=probabilities)
    return _run(setting, methods, custom, S, set, out, progress, False)


def sweep(
    config: Config | None = None,
    axes: Mapping[str, Iterable[Any]] | None = None,
    *,
    methods: Iterable[str] | None = None,
    custom: Custom | None = None,
    set: Settings | None = None,
    S: Sensing = None,
    X: Numbers = None,
    Y: Numbers = None,
    noise_var: Numbers = None,
    R: Numbers = None,
    alphabet: Numbers = None,
    probabilities: Numbers = None,
    out: PathLike | None = None,
    progress: Progress = None,
) -> Results:
    """Runs `compare` at every point of some axes. A sweep that was stopped goes on where it was.

    Args:
        axes: Replaces the config's axes with the values of each key, such as ``{"scenario.snr_db": [10, 20, 30]}``.
            The other arguments are those of `compare`.
    """
    setting = with_arrays(config, S, X, Y, noise_var=noise_var, R=R, alphabet=alphabet, probabilities=probabilities)
    if axes is not None:
        if not isinstance(axes, Mapping) or any(isinstance(v, str) or not np.iterable(v) for v in axes.values()):
            raise TypeError('axes must be a dictionary of lists, such as {"scenario.snr_db": [10, 20, 30]}')
        setting = changed(setting, {"sweep.axis": [{"key": key, "values": list(axes[key])} for key in axes]})
    elif "sweep" not in json.loads(changed(setting, set).json()):
        raise ValueError('the config has no [sweep] table; pass `axes`, such as {"scenario.snr_db": [10, 20, 30]}')
    return _run(setting, methods, custom, S, set, out, progress, True)
