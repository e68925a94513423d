"""Checks of arguments that are not arrays."""

import operator
import os
from pathlib import Path
from typing import Any, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


def wrong_type(name: str, due: str, value: object) -> TypeError:
    return TypeError(f"{name} must be {due}, not {type(value).__name__}")


def count(value: Any, name: str, least: int = 1) -> int:
    """A whole number. A float such as ``1e4`` will do."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise wrong_type(name, "a whole number", value)
    number = operator.index(value)
    if not least <= number < 2**63:
        raise ValueError(f"{name} is {number}; it must be at least {least}, and below 2**63")
    return number


def text(value: object, name: str) -> str:
    if not isinstance(value, str):
        raise wrong_type(name, "a string", value)
    return value


def path(value: object, name: str) -> Path:
    if not isinstance(value, str | bytes | os.PathLike):
        raise wrong_type(name, "a path", value)
    spelt = os.fsdecode(value)
    if not spelt or "\0" in spelt:
        raise ValueError(f"{name} is {spelt!r}, which is not a path")
    return Path(os.path.expanduser(spelt))


def writable(file: Path, name: str) -> Path:
    """Refuses a place that cannot be written, before any work is lost to it."""
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    if file.is_dir() or not folder.is_dir() or not os.access(folder, os.W_OK):
        raise ValueError(f"cannot write {file}; give `{name}` another path")
    return file
