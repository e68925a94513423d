"""Dense PyTorch versions of proxfold's proximal networks.

Signals are real tensors [T, M, P, rows], so each product with a complex matrix is one real matrix
product, which is faster than PyTorch's complex kernels.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import torch
from harness import Array, Arrays, Timer, seconds
from torch import Tensor

Network = Callable[[Tensor], Tensor]
# Wraps a layer: `torch.compile`, or nothing.
Compiler = Callable[[Any], Any]
COMPILERS: dict[str, Compiler] = {
    "eager": lambda layer: layer,
    "compiled": lambda layer: torch.compile(layer, dynamic=False),
}


def to_tensor(signal: Array) -> Tensor:
    parts = [signal.real, signal.imag] if np.iscomplexobj(signal) else [signal]
    return torch.from_numpy(np.ascontiguousarray(np.stack(parts).transpose(1, 3, 0, 2), dtype=np.float32))


def to_array(signal: Tensor) -> Array:
    parts = signal.numpy().transpose(2, 0, 3, 1)
    return np.asarray(parts[0] + 1j * parts[1] if len(parts) == 2 else parts[0])


def real_form(matrix: Array) -> Tensor:
    """The matrix as it multiplies signals from the right."""
    if np.iscomplexobj(matrix):
        matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
    return torch.from_numpy(np.ascontiguousarray(matrix.T, dtype=np.float32))


def multiply(signal: Tensor, form: Tensor) -> Tensor:
    return (signal.reshape(-1, len(form)) @ form).view(*signal.shape[:3], -1)


def residual(y: Tensor, x: Tensor, s: Tensor) -> Tensor:
    return torch.addmm(y.view(-1, s.shape[1]), x.view(-1, len(s)), s, alpha=-1).view_as(y)


def row_energy(signal: Tensor) -> Tensor:
    return (signal * signal).sum((1, 2), keepdim=True)


def shrink(v: Tensor, theta: Tensor, kappa: Tensor) -> Tensor:
    return v * ((1 - theta * row_energy(v).clamp_min(1e-24).rsqrt()) / (1 - kappa)).clamp(0, 1)


def inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum((1, 2, 3), keepdim=True)


def guarded_layer(
    y: Tensor, x: Tensor, previous: Tensor, u: Tensor, s: Tensor, b: Tensor, row: Tensor
) -> tuple[Tensor, Tensor]:
    """Takes X and U = B (Y - S X) to their next values."""
    ahead = shrink(torch.addcmul(torch.lerp(x, previous, -row[3]), u, row[0]), row[1], row[2])
    move, image = ahead - x, u - multiply(residual(y, ahead, s), b)
    length = inner(move, move) + 1e-10 * inner(x, x).detach() + 1e-15
    allowed = 2 * row[4] * torch.maximum(length / row[0], inner(move, u))
    share = (inner(move, image) / allowed).clamp_min(1).reciprocal()
    return torch.addcmul(ahead, move, share - 1), torch.addcmul(u, image, -share)


class Proximal:
    """Rows of `table` are gamma, theta, kappa, beta and the guard's reach."""

    def __init__(self, model: Arrays, compiler: Compiler) -> None:
        self.s, self.b = real_form(model["S"]), real_form(model["B"])
        columns = [model[name] for name in ("gamma", "theta", "kappa", "beta", "reach")]
        self.table = torch.tensor(np.stack(columns, 1)).float()
        self.layer = compiler(guarded_layer)

    def __call__(self, y: Tensor, rows: Iterable[Tensor] | None = None) -> Tensor:
        u = multiply(y, self.b)
        x = previous = torch.zeros_like(u)
        for row in self.table if rows is None else rows:
            (x, u), previous = self.layer(y, x, previous, u, self.s, self.b, row), x
        return x


def fastest(build: Callable[[Compiler], Network], y: Tensor) -> tuple[str, Timer, Array]:
    """Picks the best batch size in eager mode, and then the better of eager and compiled.

    Returns that choice, its timer, and its output.
    """

    def run(network: Network, batch: int, inputs: Tensor = y) -> list[Tensor]:
        with torch.inference_mode():
            return [network(part) for part in torch.split(inputs, batch)]

    def cost(network: Network, batch: int) -> float:
        part = y[: max(batch, len(y) // 4)]
        run(network, batch, y[:batch])
        return min(seconds(lambda: run(network, batch, part), len(part)) for _ in range(2))

    torch.compiler.reset()
    networks = {name: build(compiler) for name, compiler in COMPILERS.items()}
    batch = min((size for size in (4, 16, 64, 256) if size <= len(y)), key=lambda size: cost(networks["eager"], size))
    mode = min(networks, key=lambda name: cost(networks[name], batch))
    output = to_array(torch.cat(run(networks[mode], batch)))
    return f"PyTorch ({mode}, batch {batch})", lambda: seconds(lambda: run(networks[mode], batch), len(y)), output


def floor(model: Arrays, y: Tensor) -> Timer:
    """Only the matrix products of the dense network, in NumPy's OpenBLAS."""
    s, b = real_form(model["S"]).numpy(), real_form(model["B"]).numpy()
    part = y[:256]
    r = part.numpy().reshape(-1, len(b))
    x, fitted = r @ b, np.empty_like(r)

    def products() -> None:
        for layer in range(int(model["layers"])):
            if layer > 0:
                np.matmul(x, s, out=fitted)
            np.matmul(r, b, out=x)

    return lambda: seconds(products, len(part))
