"""The user's own functions as methods."""

import re
import uuid
from collections.abc import Callable, Collection, Mapping
from typing import Any, TypeAlias

from . import _checks, _native
from ._arrays import Array, as_array
from ._model import Model
from ._operator import Sensing, is_operator, sensing_in
from ._solution import Solution

Function: TypeAlias = Callable[[Any, Array], Any] | Model
Custom: TypeAlias = Mapping[str, Function]


def key_of(label: str) -> str:
    """A method's name also names files, so only its label may hold any text."""
    return re.sub(r"[^\w+-]+", "-", label[:25] if len(label.encode()) > 100 else label) or "custom"


class Contender:
    """A function under a name, as the library calls it."""

    def __init__(self, label: str, function: Function, S: Sensing) -> None:
        if not (callable(function) or isinstance(function, Model)):
            raise _checks.wrong_type(f"custom[{label!r}]", "a function of S and Y, or a Model", function)
        self.label, self.key, self.function = label, key_of(label), function
        # The user's own operator reaches the function as it was given.
        self.operator = S if is_operator(S) else None

    def settings(self) -> dict[str, str]:
        # A sweep must not take up the points of an earlier call, since the function may have changed.
        return {f"method.{self.key}.label": self.label, f"method.{self.key}.revision": uuid.uuid4().hex}

    def __call__(self, arrays: dict[str, Array], Y: Array) -> Array:
        S = sensing_in(arrays) if self.operator is None else self.operator
        assert S is not None
        due = (Y.shape[0], S.shape[-1], Y.shape[2])
        is_complex = Y.dtype.kind == "c"
        if isinstance(self.function, Model):
            answer: Any = self.function.solve(Y, S=S, progress=False)
        else:
            answer = self.function(S, Y)
        name = f"what custom[{self.label!r}] returns"
        X_hat = as_array(answer.X_hat if isinstance(answer, Solution) else answer, name)
        if X_hat.shape != due and (due[2] != 1 or X_hat.shape != due[:2]):
            raise ValueError(f"{name} has shape {X_hat.shape}; it must be [T, N, M], which is {due} for this batch")
        if not is_complex and X_hat.dtype.kind == "c" and X_hat.imag.any():
            raise ValueError(f"{name} is complex, and the problem is real; return the real part")
        return X_hat.reshape(due)


def contenders(custom: Custom | None, S: Sensing, used: Collection[str]) -> list[Contender]:
    """A function may take the name of a built-in method, unless that is among those `used`."""
    if custom is None:
        return []
    if not isinstance(custom, Mapping):
        raise _checks.wrong_type("custom", 'a dictionary, such as {"mine": function}', custom)
    found = [Contender(_checks.text(label, "a key of `custom`"), function, S) for label, function in custom.items()]
    taken = {name: "a built-in method that is compared too" for name, _, _ in _native.methods() if name in used}
    for contender in found:
        if contender.key in taken:
            raise ValueError(f"custom[{contender.label!r}] has the name of {taken[contender.key]}; choose another")
        taken[contender.key] = f"custom[{contender.label!r}]"
    return found
