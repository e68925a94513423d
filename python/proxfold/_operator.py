"""S in all its forms, and the arrays that go with it."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from . import _native
from ._arrays import Array, Numbers, as_array, given, is_sparse
from ._call import silent

# An array, a SciPy sparse matrix, a SciPy `LinearOperator` or an `Operator`.
Sensing: TypeAlias = Any


class Operator:
    """An S of shape ``[L, N]`` that is never formed, such as a scenario's partial Fourier transform.

    ``S @ X`` and ``S.H @ R`` take a vector, a matrix or a stack of matrices. It works as S in every call, and
    SciPy's ``aslinearoperator`` accepts it. It is made from the ``S_...`` arrays of an array file.
    """

    def __init__(self, arrays: Mapping[str, Numbers], *, adjoint: bool = False) -> None:
        self._arrays = given(**{name: array for name, array in arrays.items() if name.startswith("S_")})
        self._adjoint = adjoint
        self._operator = _native.Operator.from_arrays(silent(), self._arrays)

    def __getstate__(self) -> tuple[dict[str, Array], bool]:
        return self._arrays, self._adjoint

    def __setstate__(self, state: tuple[dict[str, Array], bool]) -> None:
        Operator.__init__(self, state[0], adjoint=state[1])

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = map(int, self._arrays["S_shape"].flat)
        return (columns, rows) if self._adjoint else (rows, columns)

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.dtype(np.complex64 if self._operator.is_complex else np.float32)

    @cached_property
    def H(self) -> "Operator":
        """The conjugate transpose."""
        return Operator(self._arrays, adjoint=not self._adjoint)

    def __matmul__(self, other: Numbers) -> Array:
        array, (rows, columns) = as_array(other, "the operand"), self.shape
        block = array[:, None] if array.ndim == 1 else array
        if block.ndim < 2 or block.shape[-2] != columns or block.size == 0:
            raise ValueError(f"an operator of shape {self.shape} cannot multiply an array of shape {array.shape}")
        stack = block.reshape(-1, *block.shape[-2:]).astype(np.result_type(block, self.dtype), copy=False)
        image = self._operator.apply(silent(), stack, self._adjoint)
        return image.reshape(rows) if array.ndim == 1 else image.reshape(*block.shape[:-2], rows, -1)

    def matvec(self, x: Numbers) -> Array:
        """S x."""
        return self.__matmul__(x)

    def rmatvec(self, r: Numbers) -> Array:
        """Sᴴ r."""
        return self.H.matvec(r)

    matmat, rmatmat = matvec, rmatvec

    def toarray(self) -> Array:
        """The matrix, ``[L, N]``."""
        rows, columns = self.shape
        if rows < columns:
            return np.ascontiguousarray((self.H @ np.eye(rows, dtype=np.float32)).conj().T)
        return self @ np.eye(columns, dtype=np.float32)

    def __repr__(self) -> str:
        return f"<proxfold.Operator of shape {self.shape}, {self.dtype}>"


def sensing_in(arrays: Mapping[str, Array]) -> Array | Operator | None:
    """The S that some named arrays hold or describe."""
    return Operator(arrays) if "S_shape" in arrays else arrays.get("S")


def _sparse(matrix: Any) -> Operator:
    if matrix.ndim != 2:
        raise ValueError(f"S has shape {matrix.shape}; a sparse S must be [L, N]")
    entries = matrix.tocoo()
    values = as_array(entries.data, "S")
    return Operator({"S_shape": matrix.shape, "S_rows": entries.row, "S_columns": entries.col, "S_values": values})


def _block_map(S: Any, prefix: str, rows: int, probe: Array) -> tuple[Callable[[Array], Array], bool]:
    """One direction of an operator as a function of blocks, and whether it gives complex numbers."""
    name = f"what S.{prefix}matvec returns"

    def column(vector: Array) -> Array:
        image = as_array(getattr(S, prefix + "matvec")(vector), name)
        if image.size != rows:
            raise ValueError(f"{name} has shape {image.shape}, and S of shape {S.shape} needs {rows} entries")
        return image.reshape(rows)

    def by_columns(block: Array) -> Array:
        return np.stack([column(vector) for vector in block.T.astype(np.result_type(block, probe), order="C")], 1)

    def at_once(block: Array) -> Array:
        return as_array(getattr(S, prefix + "matmat")(block.astype(np.result_type(block, probe))), name)

    expected, chosen = by_columns(probe), by_columns
    # SciPy's own `matmat` hands `matvec` columns of shape [N, 1], which many functions mistake or refuse.
    with suppress(Exception):
        found = at_once(probe)
        if found.shape == expected.shape and np.linalg.norm(found - expected) <= 1e-4 * np.linalg.norm(expected):
            chosen = at_once
    return chosen, bool(np.iscomplexobj(expected) and expected.imag.any())


def _functions(S: Any) -> _native.Operator:
    shape = tuple(map(int, getattr(S, "shape", ())))
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"S has shape {shape}; an operator must be [L, N], and not empty")
    dtype = np.result_type(getattr(S, "dtype", None) or np.float64, np.float32)
    x, r = (np.random.default_rng(0).standard_normal((size, 2)).astype(dtype) for size in shape[::-1])
    apply, is_complex = _block_map(S, "", shape[0], x)
    refusal = "S has no adjoint, which every method needs; give it `rmatvec`"
    if not hasattr(S, "rmatvec"):
        raise ValueError(refusal)
    try:
        adjoint, _ = _block_map(S, "r", shape[1], r)
    except NotImplementedError as error:
        raise ValueError(refusal) from error
    return _native.Operator.from_functions(shape, is_complex or dtype.kind == "c", apply, adjoint)


def is_operator(S: Sensing) -> bool:
    return is_sparse(S) or hasattr(S, "matvec")


def dataset(S: Sensing, Y: Numbers, model: _native.Model | None = None, **others: Numbers) -> _native.Dataset:
    """Checks arrays against each other. Without S, the model's is taken."""
    if others.get("probabilities") is not None and others.get("alphabet") is None:
        raise ValueError("`probabilities` are those of the symbols of an `alphabet`; pass that too")
    arrays, operator = given(**others), None
    arrays["Y"] = as_array(Y, "Y")
    if is_sparse(S):
        S = _sparse(S)
    if isinstance(S, Operator) and not S._adjoint:
        operator = S._operator
    elif hasattr(S, "matvec"):
        operator = _functions(S)
    elif S is not None or model is None:
        arrays["S"] = as_array(S, "S")
    return _native.Dataset(arrays, operator, model)
