"""Run an exported proximal-gradient model with NumPy alone.

proxfold export model.safetensors --out model.npz
python run_exported.py model.npz data.npz estimate.npz
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def group_norms(x: Array, parts_apart: bool) -> Array:
    """The norms of the real and the imaginary part of each row, or of the whole row: [G, T, N, 1]."""
    groups = np.stack([x.real, x.imag]) if parts_apart else x[None]
    return np.asarray(np.linalg.norm(groups, axis=-1, keepdims=True))


def inner(a: Array, b: Array) -> Array:
    """The real inner product of each sample: [T, 1, 1]."""
    return np.asarray((a.conj() * b).real.sum((1, 2), keepdims=True))


def run(model: Mapping[str, Array], y: Array) -> Array:
    """Estimate X, [T, N, M], from Y, [T, L, M]."""
    s, weights = model["S"], model["B"]
    apart = bool(model["parts_apart"]) and np.iscomplexobj(y)
    y = y.astype(np.result_type(s, y, float))
    x = previous = shrunk = np.zeros((len(y), s.shape[1], y.shape[2]), y.dtype)
    for k in range(int(model["layers"])):
        b = weights[k] if weights.ndim == 3 else weights
        if "leverage" in model:  # LPGM-AT: the coefficients follow each sample's state.
            gamma, update = 1.0, b @ (y - s @ x)
            errors = group_norms(update, apart) * model["leverage"][:, None]
            groups = (group_norms(shrunk, apart) > 0).sum((0, 2), keepdims=True)[0]
            theta = model["c_threshold"][k] * errors.sum((0, 2), keepdims=True)[0]
            kappa = 2 * (groups > 0) / (model["c_concavity"][k] * np.maximum(groups, 1))
            kappa = np.minimum(kappa, model["kappa_cap"])
            beta = np.minimum(model["c_momentum"][k] * groups, model.get("beta_cap", np.inf))
            v = x + beta * (x - previous) + update
        else:
            gamma, theta, kappa = model["gamma"][k], model["theta"][k], model["kappa"][k]
            ahead = x + model["beta"][k] * (x - previous)
            update = b @ (y - s @ (ahead if model["nesterov"] else x))
            v = ahead + gamma * update
        if "nonnegative" in model:
            v = np.maximum(v.real, 0).astype(v.dtype)
        if "row_weights" in model:
            theta = theta * model["row_weights"][:, None]
        factor = np.clip((1 - theta / np.maximum(group_norms(v, apart), 1e-300)) / (1 - kappa), 0, 1)
        shrunk = factor[0] * v.real + 1j * factor[1] * v.imag if apart else factor[0] * v
        previous, x = x, shrunk
        if "reach" in model:  # The guard shortens a move on which the step is too long.
            move = shrunk - previous
            length = inner(move, move) + 1e-10 * inner(previous, previous) + 1e-15 * model["scale"] ** 2
            allowed = 2 * model["reach"][k] * np.maximum(length / gamma, inner(move, update))
            excess = inner(move, b @ (s @ move)) / allowed
            x = shrunk - (1 - 1 / np.maximum(excess, 1)) * move
    return np.asarray(x / model["column_norms"][:, None])


if __name__ == "__main__":
    model_path, data_path, out_path = sys.argv[1:]
    np.savez(out_path, X_hat=run(dict(np.load(model_path)), np.load(data_path)["Y"]))
