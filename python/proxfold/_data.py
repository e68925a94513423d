"""Samples of a scenario."""

from dataclasses import dataclass

from . import _checks, _native
from ._arrays import Array
from ._call import silent
from ._config import Config, Settings, changed, keywords, opened
from ._operator import Sensing, sensing_in

_SPLITS = ("train", "validation", "test")


@dataclass(eq=False, repr=False)
class Data:
    """T samples of Y = S X + Z.

    Attributes:
        S: ``[L, N]``; ``[T, L, N]`` or ``[T, M, L, N]`` where it varies; an `Operator` if it is never formed; and
            ``None`` for an array of antennas.
        X: ``[T, N, M]``.
        Y: ``[T, L, M]``.
        noise_var: The variance of one entry of Z: a number, or ``[T]`` if it differs by sample.
        R: The covariance of each active row, ``[N, M, M]``, if the scenario has them.
        alphabet: The values of a discrete X, ``[Q]``, with their ``probabilities``, ``[Q]``.
        arrays: All that ``proxfold generate`` writes, by name. ``numpy.savez(path, **data.arrays)`` makes that file.
    """

    S: Sensing
    X: Array
    Y: Array
    noise_var: float | Array | None
    R: Array | None
    alphabet: Array | None
    probabilities: Array | None
    arrays: dict[str, Array]

    def __repr__(self) -> str:
        shapes = (f"{name} {array.shape}" for name, array in self.arrays.items() if array.ndim)
        return f"<proxfold.Data: {', '.join(shapes)}>"


def stream(config: Config, split: str, seed: int | None, set: Settings | None) -> tuple[_native.Config, int]:
    """The config with its changes, and the number of the split."""
    if config is None:
        raise _checks.wrong_type("config", "a name, a path, a dictionary or a Model", config)
    if _checks.text(split, "split") not in _SPLITS:
        raise ValueError(f"split is {split!r}; choose from {', '.join(map(repr, _SPLITS))}")
    return changed(opened(config), set, keywords({"seed": seed})), _SPLITS.index(split)


def generate(
    config: Config,
    samples: int | None = None,
    *,
    split: str = "test",
    seed: int | None = None,
    set: Settings | None = None,
) -> Data:
    """Draws the first samples of a config's scenario.

    Args:
        config: A name from `configs`, a TOML or JSON file, a dictionary of the same keys, or a `Model`.
        samples: T, by default the config's ``evaluate.samples``.
        split: ``"train"``, ``"validation"`` or ``"test"``, which share S and no sample. `compare` scores on the last.
        seed: Replaces the config's seed, from which random pilots are drawn too.
        set: Keys of the config, such as ``{"scenario.snr_db": 20}``.
    """
    count = None if samples is None else _checks.count(samples, "samples")
    arrays = _native.Samples.first(silent(), *stream(config, split, seed, set), count)
    noise = arrays.get("noise_var")
    return Data(
        S=sensing_in(arrays),
        X=arrays["X"],
        Y=arrays["Y"],
        noise_var=float(noise) if noise is not None and noise.ndim == 0 else noise,
        R=arrays.get("R"),
        alphabet=arrays.get("alphabet"),
        probabilities=arrays.get("probabilities"),
        arrays=arrays,
    )
