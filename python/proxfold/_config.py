"""Configs from names, files and dictionaries."""

import json
import math
import os
from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol, TypeAlias

from . import _checks, _native
from ._arrays import Numbers
from ._checks import PathLike
from ._operator import Sensing, dataset

_DEEPEST = 16


class _Fitted(Protocol):
    @property
    def _model(self) -> _native.Model: ...


# A built-in name, a TOML or JSON file, a dictionary of the same keys, or a model, which stands for its scenario.
Config: TypeAlias = PathLike | Mapping[str, Any] | _Fitted
Settings: TypeAlias = Mapping[str, Any]


class Method(NamedTuple):
    kind: str
    summary: str


def methods() -> dict[str, Method]:
    """The built-in methods by name, each with its ``kind`` and a ``summary``."""
    return {name: Method(kind, summary) for name, kind, summary in _native.methods()}


def configs() -> dict[str, str]:
    """The TOML text of each built-in config, by name."""
    return dict(_native.configs())


def _tree(value: Any, key: str, depth: int) -> Any:
    if depth > _DEEPEST:
        raise ValueError(f"the value of `{key}` is nested too deeply")
    if hasattr(value, "tolist") and hasattr(value, "shape"):
        value = value.tolist()
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, Mapping):
        return {_checks.text(name, f"a key in `{key}`"): _tree(item, name, depth + 1) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_tree(item, key, depth + 1) for item in value]
    if isinstance(value, complex) or not hasattr(value, "__float__"):
        raise _checks.wrong_type(f"`{key}`", "a real number, a string, a Boolean, a list or a dictionary", value)
    # As in a TOML file, a whole float is a whole number, and infinity is a word.
    number = float(value)
    if math.isnan(number):
        raise ValueError(f"`{key}` is NaN; give it a number")
    if math.isinf(number):
        return str(number)
    return int(number) if number.is_integer() and abs(number) < 1e15 else number


def encoded(settings: Settings | None) -> list[tuple[str, str]]:
    """Each dotted key with its value as JSON."""
    if settings is None:
        return []
    if not isinstance(settings, Mapping):
        raise _checks.wrong_type("set", 'a dictionary, such as {"scenario.snr_db": 20}', settings)
    for key in settings:
        if _checks.text(key, "a key of `set`").count(".") >= _DEEPEST:
            raise ValueError(f"the key `{key[:40]}...` is nested too deeply")
    return [(key, json.dumps(_tree(value, key, 0))) for key, value in settings.items()]


def keywords(options: Settings, prefix: str = "") -> dict[str, Any]:
    """Keyword arguments as keys. Those that are ``None`` are left out, and ``lambda_`` stands for ``lambda``."""
    return {prefix + key.removesuffix("_"): value for key, value in options.items() if value is not None}


def changed(config: _native.Config, *changes: Settings | None) -> _native.Config:
    for settings in changes:
        for key, value in encoded(settings):
            config = config.set(key, value)
    return config


def opened(config: Config | None) -> _native.Config:
    if config is None or isinstance(config, Mapping):
        return changed(_native.Config.parse(""), config)
    if isinstance(config, str | os.PathLike):
        return _native.Config.load(_checks.path(config, "config"))
    if not isinstance(getattr(config, "_model", None), _native.Model):
        raise _checks.wrong_type("config", "a name, a path, a dictionary or a Model", config)
    return config._model.config()


def with_arrays(config: Config | None, S: Sensing, X: Numbers, Y: Numbers, **others: Numbers) -> _native.Config:
    """The config, with the arrays in place of its scenario if there are any."""
    if all(array is None for array in (S, X, Y, *others.values())):
        if config is None:
            raise ValueError('there are no samples; name a config, such as config="reference", or pass S, X and Y')
        return opened(config)
    if missing := [name for name, array in (("S", S), ("X", X), ("Y", Y)) if array is None]:
        raise ValueError(f"fitting and scoring on arrays need S, X and Y; pass {' and '.join(missing)} too")
    return opened(config).with_data(dataset(S, Y, X=X, **others))
