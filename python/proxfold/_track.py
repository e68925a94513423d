"""Following an antenna array's subspace through a stream of snapshots."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from . import _checks, _native
from ._arrays import Array, Numbers, as_array, given
from ._call import Progress, watched
from ._checks import PathLike
from ._config import Config, Settings, changed, keywords, opened
from ._data import Data
from ._model import Model, as_model
from ._report import Parts, Report, frame

if TYPE_CHECKING:
    import pandas

_BESIDE = ("selected", "B", "noise_var", "covariance_true", "covariance_from")


@dataclass(eq=False)
class Run:
    """K estimates by one method, for M antennas and a grid of G directions. Each array is also an attribute.

    Attributes:
        method: The name of the method.
        place: The point of the sweep, in words.
        steady_gamma: The mean of Γ over full windows without a change, if the true covariance is known.
        arrays: ``window_end`` ``[K]``, ``subspace`` ``[K, M, rank]`` and ``angles_deg`` ``[G, 2]``; and, where they
            apply, ``power`` ``[K, G]``, ``covariance`` ``[K, M, M]``, ``eigenvalues`` ``[K, M]``, ``dominant``
            ``[K, rank]`` and ``gamma`` ``[K]``.
    """

    method: str
    place: str
    steady_gamma: float | None
    arrays: dict[str, Array] = field(repr=False)

    def __getattr__(self, name: str) -> Array:
        arrays: dict[str, Array] = vars(self).get("arrays", {})
        if name not in arrays:
            raise AttributeError(f"the run has no array {name!r}; it has {', '.join(arrays) or 'none'}")
        return arrays[name]


class Tracking(Report):
    """What `track` found. With one run, it has that run's attributes too, such as ``subspace`` and ``power``.

    Attributes:
        runs: A `Run` for each method at each point of the config's sweep.
    """

    __module__ = "proxfold"

    def __init__(self, parts: Parts, summary: str, arrays: list[dict[str, Array]]) -> None:
        self._parts, self._summary = parts, summary
        self.runs = [
            Run(run["method"], run["place"], run["steady_gamma"] and run["steady_gamma"]["value"], own)
            for run, own in zip(self.to_dict()["runs"], arrays, strict=True)
        ]

    def __getattr__(self, name: str) -> Any:
        runs = vars(self).get("runs", [])
        if len(runs) != 1 or name.startswith("_"):
            raise AttributeError(f"Tracking has no attribute {name!r}; its arrays are in each of its {len(runs)} runs")
        return getattr(runs[0], name)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the arrays, as in ``track.json``."""
        return dict(json.loads(self._summary))

    def to_pandas(self) -> "pandas.DataFrame":
        """The columns of ``track.csv``, with a row for each run."""
        return frame(self._parts.csv)


def _snapshots(source: Any) -> dict[str, Array] | None:
    """The named arrays of a source, unless it is a config."""
    if isinstance(source, Data):
        source = source.arrays
    if isinstance(source, Mapping) and "Y" in source:
        return given(**{name: source[name] for name in source if name in ("Y", *_BESIDE) or name.startswith("array_")})
    return None if isinstance(source, str | os.PathLike | Mapping) else {"Y": as_array(source, "Y")}


def track(
    Y: Numbers = None,
    *,
    config: Config | None = None,
    method: str | None = None,
    model: Model | PathLike | None = None,
    antennas: int | tuple[int, int] | None = None,
    spacing: float | None = None,
    noise_var: Numbers = None,
    selected: Numbers = None,
    B: Numbers = None,
    one_based: bool = False,
    snapshots_in: str | None = None,
    set: Settings | None = None,
    out: PathLike | None = None,
    progress: Progress = None,
    **options: Any,
) -> Tracking:
    """Follows an array's angular power, covariance and dominant subspace through a stream of snapshots.

    Args:
        Y: The snapshots, ``[snapshots, m]`` or ``[windows, m, T]``; or a `Data` or an open ``.npz`` file that holds
            them with their description; or a config, whose generated snapshots are tracked.
        config: Gives the methods and the settings for snapshots of your own.
        method: Replaces the config's methods. The default is ``"fbs-nesterov"``.
        model: A trained model in place of a method.
        antennas: M for a linear array, or two counts for a rectangular one.
        spacing: The distance between antennas in wavelengths, 0.5 by default.
        noise_var: The variance of one entry of the noise, or 0: a number, or one for each row of Y.
        selected: The antenna of each entry, ``[m]`` or shaped like Y. With ``one_based`` they count from 1.
        B: Sketch matrices in place of a selection, ``[m, M]`` or ``[snapshots, m, M]``.
        snapshots_in: ``"rows"`` or ``"columns"``, for a Y that fits either way.
        set: Keys of the config.
        out: A folder for the report and an npy file for each array.
        progress: As for `train`.
        **options: The keys of ``[track]``: ``window``, ``every``, ``iterations``, ``restart``, ``whole``, ``rank``,
            ``simplified``, ``length`` and ``trials``. Also the arrays ``array_positions``, ``[M, 3]``, and for Γ
            ``covariance_true``, ``[C, M, M]``, with ``covariance_from``, ``[C]``.
    """
    arrays = None if Y is None else _snapshots(Y)
    if arrays is None and (Y is None) == (config is None):
        raise ValueError('pass the snapshots Y, or one config such as "subspace/fig7"')
    if model is not None and method is not None:
        raise ValueError("a model has its own method; pass either `model` or `method`")
    if snapshots_in not in (None, "rows", "columns"):
        raise ValueError(f"snapshots_in is {snapshots_in!r}; choose 'rows' or 'columns'")
    named = {name: options.pop(name) for name in list(options) if name in _BESIDE or name.startswith("array_")}
    beside = given(noise_var=noise_var, selected=selected, B=B, **named)
    if arrays is None and beside:
        raise ValueError(f"`{next(iter(beside))}` describes snapshots of your own; pass Y too, or change `set`")
    setting = changed(
        opened(Y if arrays is None and config is None else config),
        set,
        None if method is None else {"methods": [_checks.text(method, "method")]},
        keywords(options, "track."),
        keywords({"antennas": antennas, "spacing": spacing}, "scenario.array."),
    )
    fitted = None if model is None else as_model(model)._model
    folder = None if out is None else _checks.writable(_checks.path(out, "out") / "track.json", "out").parent
    in_columns = None if snapshots_in is None else snapshots_in == "columns"
    with watched(progress) as call:
        parts, summary, runs = _native.track(
            call, setting, (arrays or {}) | beside, bool(one_based), in_columns, fitted, folder
        )
    return Tracking(Parts(*parts), summary, runs)
