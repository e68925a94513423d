"""proxfold's ADMM and IRW-ADMM in PyTorch, with the same Woodbury step and the same stored state."""

import numpy as np
import torch
from dense import Compiler, multiply, real_form, residual, row_energy
from harness import Arrays
from torch import Tensor

ROUND = 5


def layer(y: Tensor, point: Tensor, factor: Tensor, w: Tensor, back: Tensor, threshold: Tensor) -> list[Tensor]:
    point = multiply(residual(y, point * (2 * factor - 1), w), back) + point * factor
    length = row_energy(point).clamp_min(1e-24).sqrt()
    norms = (length - threshold).clamp_min(0)
    return [point, norms / length, norms]


class Admm:
    """The model must have `lambda` and `rho`, and `epsilon` if it reweights."""

    def __init__(self, model: Arrays, compiler: Compiler) -> None:
        s, rho = model["S"].astype(complex), model["rho"][0]
        values, vectors = np.linalg.eigh(s @ s.conj().T)
        w = vectors.conj().T @ s
        self.rotation, self.w, self.back = map(real_form, (vectors.conj().T, w, w.conj().T / (values + rho)))
        self.threshold, self.layers = float(model["lambda"][0] / rho), int(model["layers"])
        self.epsilon = float(model["epsilon"][0]) if "epsilon" in model else None
        self.layer = compiler(layer)

    def __call__(self, y: Tensor) -> Tensor:
        y = multiply(y, self.rotation)
        point = torch.zeros(*y.shape[:3], len(self.w) // 2)
        factor, norms = torch.zeros(2, len(y), 1, 1, point.shape[3]).unbind()
        threshold = torch.full_like(norms, self.threshold)
        for done in range(self.layers):
            if self.epsilon is not None and done % ROUND == 0:
                threshold = self.threshold * self.epsilon / (norms + self.epsilon)
            point, factor, norms = self.layer(y, point, factor, self.w, self.back, threshold)
        return point * factor
