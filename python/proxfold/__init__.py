"""Deep unfolding for sparse recovery: solve Y = S X + Z, train unrolled networks, and compare methods fairly.

S is ``[L, N]``, Y is ``[T, L, M]`` and X is ``[T, N, M]``, for T samples of M columns. Start with `solve`, `train`
and `compare`. `proxfold.torch` has the networks as PyTorch modules, and is imported when it is first used.
"""

import importlib
from typing import TYPE_CHECKING

from . import _native
from ._call import set_threads
from ._config import configs, methods
from ._data import Data, generate
from ._errors import DivergedError, ProxfoldWarning
from ._model import Model, load, solve
from ._operator import Operator
from ._report import Figure
from ._solution import Solution
from ._study import Results, compare, sweep
from ._track import Run, Tracking, track
from ._train import train, untrained

__version__: str = _native.VERSION
__all__ = [
    "Data",
    "DivergedError",
    "Figure",
    "Model",
    "Operator",
    "ProxfoldWarning",
    "Results",
    "Run",
    "Solution",
    "Tracking",
    "compare",
    "configs",
    "generate",
    "load",
    "methods",
    "set_threads",
    "solve",
    "sweep",
    "track",
    "train",
    "untrained",
]

if TYPE_CHECKING:
    from . import torch as torch
else:

    def __getattr__(name):
        if name == "torch":
            return importlib.import_module(".torch", __name__)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
