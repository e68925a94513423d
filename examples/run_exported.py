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


def run(model: Mapping[str, Array], y: Array) -> Array:
    """Estimate X, [T, N, M], from Y, [T, L, M]."""
    s, weights = model["S"], model["B"]
    apart = bool(model["parts_apart"]) and np.iscomplexobj(y)
    x = previous = np.zeros((len(y), s.shape[1], y.shape[2]), np.result_type(s, y))
    for k in range(int(model["layers"])):
        b = weights[k] if weights.ndim == 3 else weights
        if "leverage" in model:  # LPGM-AT: the coefficients follow each sample's state.
            update = b @ (y - s @ x)
            errors = group_norms(update, apart) * model["leverage"][:, None]
            groups = (group_norms(x, apart) > 0).sum((0, 2), keepdims=True)[0]
            theta = model["c_threshold"][k] * errors.sum((0, 2), keepdims=True)[0]
            kappa = 2 * (groups > 0) / (model["c_concavity"][k] * np.maximum(groups, 1))
            kappa = np.minimum(kappa, model["kappa_cap"])
            v = x + model["c_momentum"][k] * groups * (x - previous) + update
        else:
            theta, kappa = model["theta"][k], model["kappa"][k]
            ahead = x + model["beta"][k] * (x - previous)
            v = ahead + model["gamma"][k] * (b @ (y - s @ (ahead if model["nesterov"] else x)))
        factor = np.clip((1 - theta / np.maximum(group_norms(v, apart), 1e-30)) / (1 - kappa), 0, 1)
        previous, x = x, factor[0] * v.real + 1j * factor[1] * v.imag if apart else factor[0] * v
    return np.asarray(x / model["column_norms"][:, None])


if __name__ == "__main__":
    model_path, data_path, out_path = sys.argv[1:]
    np.savez(out_path, X_hat=run(dict(np.load(model_path)), np.load(data_path)["Y"]))
