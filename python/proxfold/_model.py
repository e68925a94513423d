"""Models, and solving with or without one."""

import threading
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from . import _checks, _native
from ._arrays import Array, Numbers, as_array
from ._call import Progress, silent, watched
from ._checks import PathLike
from ._config import Settings, encoded, keywords
from ._errors import respelt, warn
from ._operator import Sensing, dataset
from ._solution import Solution

# One sample of a model with up to so many products, layers × L × N × M, is over before Ctrl-C could matter.
_BRIEF = 2e8


class Model:
    """A trained network or a tuned solver, from `train` or `load`. It can be pickled and shared by threads.

    Attributes:
        method: The name of the method.
        layers: The number of layers or iterations.
        shape: ``(L, N, M)``.
        is_complex: Whether the problem is complex.
        verdict: After `train`, the validation scores in dB: ``model_db``, ``oracle_db`` and ``default_solver_db``.
    """

    __module__ = "proxfold"

    def __init__(self, model: _native.Model, verdict: dict[str, Any] | None = None) -> None:
        if not isinstance(model, _native.Model):
            raise TypeError("a Model comes from `proxfold.train` or `proxfold.load`")
        self._model = model
        self.method, self.layers, rows, devices, columns, parts = model.describe()
        self.shape = (rows, devices, columns)
        self.is_complex = parts == 2
        self.verdict = verdict
        self._is_brief = self.layers * rows * devices * columns <= _BRIEF and self.S is not None
        self._sample_size = rows * columns
        # Those that are idle, or None once the model is known to have none.
        self._receivers: list[_native.Receiver] | None = []

    def __getstate__(self) -> tuple[bytes, dict[str, Any] | None]:
        return self._model.to_bytes(silent()), self.verdict

    def __setstate__(self, state: tuple[bytes, dict[str, Any] | None]) -> None:
        Model.__init__(self, _native.Model.from_bytes(silent(), state[0]), state[1])

    def __repr__(self) -> str:
        field = "complex" if self.is_complex else "real"
        return "<proxfold.Model {}: {} layers, L={}, N={}, M={}, {}>".format(
            self.method, self.layers, *self.shape, field
        )

    @cached_property
    def S(self) -> Array | None:
        """The matrix that the model was fitted to, ``[L, N]``, unless that varies or is an operator."""
        return self._model.matrix()

    @property
    def parameters(self) -> dict[str, Array]:
        """Each scalar parameter by name, with its value in every layer, ``[layers]``."""
        return {name: np.array(values) for name, values in self._model.scalars(silent())}

    def solve(
        self, Y: Numbers, *, S: Sensing = None, rescale: bool = False, progress: Progress = None, **options: Any
    ) -> Solution:
        """Recovers X from Y, which is ``[T, L, M]``, or ``[L, M]`` for one sample.

        Args:
            Y: The measurements. If M is 1 they may also be ``[T, L]`` or ``[L]``.
            S: Needed only if the model does not hold it, as when it differs by sample, ``[T, L, N]``.
            rescale: Y is in other units than the model's training data, so their power is to be matched.
            progress: As for `train`.
            **options: The other arguments of `proxfold.solve`, such as ``noise_var`` or ``refit``.
        """
        if self._is_brief and S is None and not (options or rescale):
            Y = as_array(Y, "Y")
            if Y.size == self._sample_size and (solution := self._solve_one(Y)):
                return solution
        return solve(S, Y, model=self, rescale=rescale, progress=progress, **options)

    def _solve_one(self, Y: Array) -> Solution | None:
        """The answer of `solve`, from the calling thread."""
        if (idle := self._receivers) is not None:
            try:
                receiver: _native.Receiver | None = idle.pop()
            except IndexError:
                receiver = _native.Receiver.of(silent(), self._model)
            if receiver is None:
                self._receivers = None
            else:
                fields = receiver.solve(Y)
                idle.append(receiver)
                if fields is not None:
                    return Solution(*fields)
        # A thread that solves by itself keeps some memory for good, so short-lived ones leave it to the workers.
        if threading.current_thread() is not threading.main_thread():
            return None
        data = _native.Dataset({"Y": Y}, None, self._model)
        solution = _solution(_native.solve_data(None, data, "", self._model, [], False))
        for message in solution.warnings:
            warn(message)
        return solution

    def save(self, path: PathLike) -> None:
        """Writes the model as one safetensors file, atomically. `load` and the command line read it."""
        self._model.save(silent(), _checks.path(path, "path"))

    def export(self, path: PathLike) -> list[Path]:
        """Writes the weights as ``.npz``, ``.mat``, ``.json``, ``.safetensors`` or ``.onnx``, and returns the files."""
        return self._model.export(silent(), _checks.path(path, "path"))


def load(path: PathLike) -> Model:
    """Reads a model that `Model.save` or ``proxfold train`` wrote."""
    return Model(_native.Model.load(silent(), _checks.path(path, "path")))


def as_model(model: Model | PathLike) -> Model:
    if isinstance(model, Model):
        return model
    if isinstance(model, str) or hasattr(model, "__fspath__"):
        return load(model)
    raise _checks.wrong_type("model", "a Model or the path of one", model)


def _solution(fields: tuple[Any, ...]) -> Solution:
    solution = Solution(*fields)
    if solution.warnings:
        solution.warnings = tuple(map(respelt, solution.warnings))
    return solution


def solve(
    S: Sensing,
    Y: Numbers,
    method: str | None = None,
    *,
    iterations: int | None = None,
    model: Model | PathLike | None = None,
    rescale: bool = False,
    noise_var: Numbers = None,
    X: Numbers = None,
    R: Numbers = None,
    alphabet: Numbers = None,
    probabilities: Numbers = None,
    set: Settings | None = None,
    progress: Progress = None,
    **options: Any,
) -> Solution:
    """Recovers a row-sparse X from Y = S X + Z, in any units.

    Args:
        S: ``[L, N]``, or ``[T, L, N]`` if it differs by sample; or a SciPy sparse matrix or ``LinearOperator``.
        Y: ``[T, L, M]``, or ``[L, M]`` or ``[L]`` for one sample. ``[T, L]`` is understood if T is not L.
        method: A solver from `methods`. The default, ``"auto"``, needs no tuning.
        iterations: By default convex solvers run to convergence.
        model: A trained model in place of a method; see `Model.solve`, also for ``rescale``.
        noise_var: The variance of one entry of Z: a number, or ``[T]``.
        X: The truth, in the form of Y. It gives ``nmse_db``, and only oracles see it.
        R: The covariance of each active row, ``[N, M, M]``.
        alphabet: The values that an entry of X can take, ``[Q]``, with their ``probabilities``, ``[Q]``.
        set: Keys of the method, such as ``{"lambda": 0.05}``.
        progress: As for `train`.
        **options: The same keys as arguments, such as ``refit=True``, ``nonnegative=True`` or ``lambda_=0.05``.

    Raises:
        ValueError: The arrays do not go together, or hold NaN, or a key is wrong.
        DivergedError: The method diverged on some sample.
    """
    if model is not None and method is not None:
        raise ValueError("a model has its own method; pass either `model` or `method`")
    if rescale and model is None:
        raise ValueError("`rescale` matches Y to a model's units, and a method needs none; drop it")
    fitted = None if model is None else as_model(model)._model
    name = "auto" if method is None else _checks.text(method, "method")
    if iterations is not None:
        options["iterations"] = _checks.count(iterations, "iterations")
    keys = encoded(set) + encoded(keywords(options))
    data = dataset(S, Y, fitted, X=X, noise_var=noise_var, R=R, alphabet=alphabet, probabilities=probabilities)
    with watched(progress, notes=False) as call:
        return _solution(_native.solve_data(call, data, name, fitted, keys, bool(rescale)))
