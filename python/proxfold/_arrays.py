"""Whatever holds numbers, as an array that the bindings take."""

import sys
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
# A NumPy array, a PyTorch tensor, a pandas table, nested lists or a number.
Numbers: TypeAlias = Any

_TAKEN = frozenset(map(np.dtype, (np.float32, np.float64, np.complex64, np.complex128)))


def is_sparse(value: object) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(value))


def _plain(value: Any) -> Any:
    """Tensors and sparse matrices, alone or in a list, as NumPy arrays."""
    torch = sys.modules.get("torch")
    if torch is not None and isinstance(value, torch.Tensor):
        tensor = value.detach().cpu().to_dense().resolve_conj().resolve_neg()
        # NumPy lacks some of PyTorch's narrow types.
        if tensor.is_floating_point() and tensor.element_size() < 4:
            tensor = tensor.float()
        elif tensor.dtype == torch.complex32:
            tensor = tensor.to(torch.complex64)
        return tensor.numpy()
    if isinstance(value, list | tuple) and value and hasattr(value[0], "shape"):
        return [_plain(item) for item in value]
    return value.toarray() if is_sparse(value) else value


def _from_objects(array: Array, name: str) -> Array:
    for item in array.flat:
        if not (hasattr(item, "__float__") or hasattr(item, "__complex__") or isinstance(item, complex)):
            raise TypeError(f"{name} must be an array of numbers, but holds {type(item).__name__}")
    try:
        numbers = array.astype(np.complex128)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} is not an array of numbers: {error}") from None
    return numbers if numbers.imag.any() else numbers.real


def as_array(value: Numbers, name: str) -> Array:
    """An aligned array in C order and native byte order, of single or double precision. It is copied only if needed."""
    if type(value) is np.ndarray and value.dtype in _TAKEN:
        flags = value.flags
        if flags.c_contiguous and flags.aligned:
            return value
    if value is None or isinstance(value, str | bytes | dict):
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__}")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill them, or leave those rows out")
    try:
        array = np.asarray(_plain(value))
    except ValueError as error:
        raise ValueError(f"{name} is not a rectangular array of numbers: {error}") from None
    if array.dtype.kind == "O":
        array = _from_objects(array, name)
    kind, size = array.dtype.kind, array.dtype.itemsize
    if kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, but has dtype {array.dtype}")
    single, double = ("c8", "c16") if kind == "c" else ("f4", "f8")
    is_single = (kind == "f" and size <= 4) or (kind == "c" and size <= 8)
    # What overflows a double is refused later, with its index.
    with np.errstate(over="ignore"):
        return np.require(array, single if is_single else double, ["C", "A", "E"])


def given(**arrays: Numbers) -> dict[str, Array]:
    """Those that are not ``None``, converted."""
    return {name: as_array(value, name) for name, value in arrays.items() if value is not None}
