"""The library's errors and warnings in Python's terms."""

import os
import re
import sys
import warnings
from types import FrameType


class ProxfoldWarning(UserWarning):
    """Something that may make a result wrong."""

    __module__ = "proxfold"


class DivergedError(RuntimeError):
    """A method or a training run left the finite numbers."""

    __module__ = "proxfold"


class MissingFileError(FileNotFoundError, ValueError):
    """A path leads nowhere, which is bad input like any other."""


# Where a file has no part in it, the library's advice needs other words.
_PHRASES = {
    "supply it, in a file with option `truth = FILE:NAME`": "pass it as `X`",
    "name it with option `matrix = FILE:NAME`": "pass it as `S`",
    "train one with option `data`": "train one on these arrays with `proxfold.train`",
    "store it with the data, or give option `noise_var`": "pass `noise_var`",
    "option `antennas = 8x8`": "`antennas=(8, 8)`",
    "option `sketch`": "`B`",
    "`Inputs::with_sensing`": "`S=`",
    "the file does not describe the array": "the antenna array is not described",
    "pass it with the data": "pass it as `S`",
    " in the file;": " as an argument;",
}
_SWITCHES = {"one_based", "rescale", "resume"}
# These describe the files of a config's scenario.
_FILE_KEYS = {"covariances", "layout", "matrix", "measurements", "probabilities", "truth"}
_OPTION = re.compile(r"option `(\w+)(?: = ([^`]*))?`")
_PACKAGE = os.path.dirname(__file__) + os.sep


def _argument(match: re.Match[str]) -> str:
    name, value = match.groups()
    if name in _FILE_KEYS:
        return f'`set={{"scenario.data.{name}": "{value or "..."}"}}`'
    if value is None:
        return f"`{name}=True`" if name in _SWITCHES else f"`{name}`"
    return f"`{name}={value}`" if value.isdigit() else f'`{name}="{value}"`'


def respelt(message: str) -> str:
    """The message with its options as keyword arguments."""
    for phrase, ours in _PHRASES.items():
        message = message.replace(phrase, ours)
    return _OPTION.sub(_argument, re.sub(r"^(config: |the data: )+", "", message))


def translate(kind: str, message: str) -> Exception:
    """The exception for one of the library's errors."""
    message = respelt(message)
    if kind == "Input":
        return MissingFileError(message) if "no such file" in message.lower() else ValueError(message)
    return DivergedError(message) if kind == "Diverged" else RuntimeError(message)


def warn(message: str) -> None:
    """Warns at the line that called the package."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(respelt(message), ProxfoldWarning, stacklevel=level)
