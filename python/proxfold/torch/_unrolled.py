"""A model as a PyTorch module."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .. import _checks, _native
from .._arrays import Array
from .._call import Call
from .._checks import PathLike
from .._errors import DivergedError
from .._model import Model, as_model


def call() -> Call:
    """Follows PyTorch's thread count, which is 1 in a ``DataLoader`` worker."""
    return torch.get_num_threads(), None


def _array(tensor: Tensor) -> Array:
    return tensor.detach().to("cpu", torch.float32).resolve_neg().contiguous().numpy()


def _planes(tensor: Tensor, is_complex: bool, name: str) -> Tensor:
    """The tensor with a last axis for its real and imaginary parts."""
    if tensor.is_complex() and not is_complex:
        raise ValueError(f"{name} is complex, and the model is real; train one on complex data")
    if not is_complex:
        return tensor.to(torch.float32).unsqueeze(-1)
    return torch.view_as_real(tensor.to(torch.complex64).resolve_conj())


def _tensor(value: object, name: str) -> Tensor:
    if not isinstance(value, Tensor):
        raise _checks.wrong_type(name, "a tensor, such as `torch.as_tensor` makes", value)
    return value


class _Pass(torch.autograd.Function):
    """All layers as one node of the graph. Signals are ``[T, M, P, rows]``, and S is ``[K, P, L, N]``."""

    @staticmethod
    def forward(ctx: Any, network: _native.Network, recording: bool, noise: Array | None, *inputs: Any) -> Tensor:
        parameters, y, s = (None if tensor is None else _array(tensor) for tensor in inputs)
        assert parameters is not None and y is not None
        if not np.isfinite(y).all():
            raise ValueError("Y holds a NaN or an infinity, in single precision; remove or replace such values")
        wanted = tuple(ctx.needs_input_grad[4:]) if recording else None
        signal, ctx.tape = network.forward(call(), parameters, y, s, noise, wanted)
        if not np.isfinite(signal).all():
            raise DivergedError("the network diverged; check the units of Y, or train at a lower rate")
        ctx.network, ctx.noise, ctx.wanted = network, noise, wanted
        ctx.save_for_backward(*inputs)
        return torch.from_numpy(signal)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        inputs, upstream = ctx.saved_tensors, _array(gradient)
        slopes = ctx.tape.backward(call(), upstream)
        if slopes is None:
            # A graph that is retained needs the forward pass again.
            arrays = (None if tensor is None else _array(tensor) for tensor in inputs)
            slopes = ctx.network.forward(call(), *arrays, ctx.noise, ctx.wanted)[1].backward(call(), upstream)
        pairs = zip(slopes, inputs, strict=True)
        return None, None, None, *(None if slope is None else torch.from_numpy(slope).to(of) for slope, of in pairs)


class Unrolled(torch.nn.Module):
    """An unrolled network as a module that takes Y, ``[T, L, M]``, to X̂, ``[T, N, M]``, in the model's units.

    The proximal networks run as one fused op, forward and backward. Other trainable methods run as tensor code. Both
    work on the CPU in single precision, with PyTorch's number of threads; tensors elsewhere are copied there and back.
    A model's refit and detection threshold are no part of the module, and apply again after `to_model`.

    Args:
        model: A `proxfold.Model`, from `train`, `load` or `untrained`, or the path of one.

    Attributes:
        names: The names of the scalars of a layer.
        scalars: The parameter ``[layers, len(names)]``. Each scalar is in a free form, such as its logarithm, so that
            any step of an optimiser is valid. ``to_model().parameters`` has the values themselves.
        weights: All learned matrices and modules as one flat parameter, or ``None`` if the method has none.
    """

    weights: torch.nn.Parameter | None

    def __init__(self, model: Model | PathLike) -> None:
        super().__init__()
        self._source = as_model(model)
        self._network = _native.Network(call(), self._source._model)
        self.names = tuple(self._source.parameters)
        flat = torch.from_numpy(self._network.parameters())
        count = self._source.layers * max(len(self.names), 1)
        self.scalars = torch.nn.Parameter(flat[:count].reshape(self._source.layers, -1).clone())
        self.register_parameter("weights", torch.nn.Parameter(flat[count:].clone()) if len(flat) > count else None)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_network"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[no-untyped-call]
        self._network = _native.Network(call(), self._source._model)

    def extra_repr(self) -> str:
        return repr(self._source).removeprefix("<proxfold.Model ").removesuffix(">")

    def _flat(self) -> Tensor:
        scalars = self.scalars.reshape(-1)
        return scalars if self.weights is None else torch.cat([scalars, self.weights])

    def _sensing(self, S: Tensor | None) -> Tensor | None:
        if S is None:
            return None
        rows, devices, _ = self._source.shape
        if _tensor(S, "S").shape[-2:] != (rows, devices) or S.numel() == 0:
            raise ValueError(f"S has shape {tuple(S.shape)}; the model takes [{rows}, {devices}], or a stack of those")
        is_complex = self._source.is_complex and S.is_complex()
        return _planes(S.reshape(-1, rows, devices), is_complex, "S").permute(0, 3, 1, 2)

    def forward(self, Y: Tensor, S: Tensor | None = None, noise_var: Tensor | float | None = None) -> Tensor:
        """X̂, with gradients for the parameters, Y and S.

        Args:
            Y: ``[..., L, M]``, or ``[..., L]`` if M is 1. X̂ has the same form, with N in place of L.
            S: Takes the place of the model's: ``[L, N]``, or ``[T, L, N]`` for a model whose S varies. The network then
                runs as tensor code.
            noise_var: A number or ``[T]``, for the methods that use it. It gets no gradient.
        """
        (rows, devices, columns), shape = self._source.shape, tuple(_tensor(Y, "Y").shape)
        if shape[-2:] == (rows, columns) and Y.numel():
            shape = (*shape[:-2], devices, columns)
        elif columns == 1 and shape[-1:] == (rows,) and Y.numel():
            shape = (*shape[:-1], devices)
        else:
            raise ValueError(f"Y has shape {shape}; the model takes [T, {rows}, {columns}], with T at least 1")
        y = _planes(Y.reshape(-1, rows, columns), self._source.is_complex, "Y").permute(0, 2, 3, 1)
        noise = None if noise_var is None else _array(torch.as_tensor(noise_var)).reshape(-1, 1, 1, 1)
        if noise is not None and not (len(noise) in (1, len(y)) and np.all(np.isfinite(noise) & (noise >= 0))):
            raise ValueError(f"noise_var must be one number or {len(y)} of them, finite and at least 0")
        inputs = (self._flat(), y, self._sensing(S))
        recording = torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in inputs)
        signal = _Pass.apply(self._network, recording, noise, *inputs)
        parts = signal.permute(0, 3, 1, 2).contiguous()
        X_hat = torch.view_as_complex(parts) if self._source.is_complex else parts
        dtype = X_hat.dtype
        if Y.dtype in (torch.float64, torch.complex128):
            dtype = torch.promote_types(dtype, torch.float64)
        return X_hat.reshape(shape).to(Y.device, dtype)

    def to_model(self, S: Tensor | None = None) -> Model:
        """The model with the present parameters, to solve with, save or export.

        Args:
            S: The matrix, ``[L, N]``, if the module was trained with one of its own.
        """
        planes = self._sensing(S)
        return Model(self._network.to_model(call(), _array(self._flat()), None if planes is None else _array(planes)))
