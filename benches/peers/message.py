"""proxfold's LVAMP in PyTorch, for complex data and a wide matrix of full rank.

It follows `src/method/vamp/adaptive.rs` and `src/penalty/statistical/mixture.rs` step by step.
Per-column quantities are [T, M, 1, 1]; the classes of the prior lie along the third axis.
"""

from typing import NamedTuple

import numpy as np
import torch
from dense import Compiler, multiply, real_form, residual
from harness import Arrays
from torch import Tensor

FLOOR = 1e-12
LEVELS = torch.tensor([1.0, 0.1]).view(1, 1, 2, 1)


class State(NamedTuple):
    z: Tensor
    misfit: Tensor
    variance: Tensor
    noise: Tensor
    shares: Tensor
    power: Tensor
    pace: Tensor
    last_check: Tensor
    best: Tensor
    best_check: Tensor


def classify(energy: Tensor, variance: Tensor, shares: Tensor, power: Tensor, favour: Tensor | float) -> list[Tensor]:
    ratio = power / variance * LEVELS
    gains = ratio / (ratio + 1)
    odds = favour * shares.clamp_min(1e-6) / (1 - shares.sum(2, keepdim=True)).clamp_min(1e-6)
    logits = (gains * energy).sum(1, keepdim=True) / 2 + odds.log() - ratio.log1p().sum(1, keepdim=True)
    top = logits.amax(2, keepdim=True).clamp_min(0)
    active, silent = (logits - top).clamp_min(-40).exp(), (-top).clamp_min(-40).exp()
    total = active.sum(2, keepdim=True) + silent
    return [gains, active / total, silent / total]


def denoise(noisy: Tensor, variance: Tensor, state: State, favour: Tensor) -> list[Tensor]:
    """Refits the prior, and returns it with the shrink factors and the divergence."""
    rows = noisy.shape[3]
    energy = (noisy * noisy).sum(2, keepdim=True) / variance
    gains, active, _ = classify(energy, variance, state.shares, state.power, 1.0)
    count = active.sum(3, keepdim=True)
    excess = ((active * energy).sum(3, keepdim=True) / 2 - count) / LEVELS
    precision = (gains / gains[:, :, :1]).square()
    total = (excess * precision).sum(2, keepdim=True) + state.power / variance
    power = (total / ((precision * count).sum(2, keepdim=True) + 1)).clamp_min(0.1) * variance
    shares = (count + state.shares) / (rows + 1)

    gains, active, silent = classify(energy, variance, shares, power, favour)
    factor = (gains * active).sum(2, keepdim=True)
    between = active[:, :, :1] * active[:, :, 1:] * (gains[:, :, :1] - gains[:, :, 1:]).square()
    spread = (active * silent * gains.square()).sum(2, keepdim=True) + between
    return [shares, power, factor, (factor + spread * energy / 2).mean(3, keepdim=True)]


def layer(y: Tensor, state: State, matrices: list[Tensor], row: Tensor, first: bool) -> State:
    forward, back, values = matrices
    damping, ridge, caution, favour, onsager = row.unbind()
    variance, noise, length, devices = state.variance, state.noise, y.shape[3], state.z.shape[3]
    power = state.misfit.square().mean(2, keepdim=True)
    if not first:
        share = (values * (variance / noise) + 1).reciprocal()
        weighted, signal = power * share, values * share
        surprise = (weighted * signal).sum(3, keepdim=True) / noise / signal.sum(3, keepdim=True).clamp_min(1e-20)
        variance = variance * surprise.clamp_min(FLOOR).sqrt() + FLOOR
        noise = (weighted * share).sum((1, 3), keepdim=True) / share.sum((1, 3), keepdim=True) + FLOOR

    ratio = noise * ridge / variance
    weights = (values + ratio).reciprocal()
    seen = (values * weights).sum(3, keepdim=True).clamp_min(1e-20)
    filtered = variance * (weights.sum(3, keepdim=True) * ratio + devices - length) / seen
    weights = weights * (devices / seen)
    noisy = multiply(state.misfit * weights, back) + state.z
    response = values * weights
    noisy_variance = (power * weights * response).sum(3, keepdim=True) / devices * filtered / (
        filtered + variance
    ) + FLOOR
    shares, prior_power, factor, divergence = denoise(noisy, noisy_variance * caution, state, favour)

    alpha = (divergence * onsager).clamp(1e-6, 0.95)
    step = (1 - damping).clamp_min(0.01) * state.pace
    reach = step / (1 - alpha)
    z = state.z * (1 - step) + noisy * ((factor - alpha) * reach)
    misfit = residual(y, z, forward)
    deviation = (noisy_variance * alpha / (1 - alpha)).sqrt() * step + variance.sqrt() * (1 - step)

    own = misfit / reach + state.misfit * (1 - 1 / reach - response * alpha)
    freedom = 1 - divergence.mean(1, keepdim=True) * devices / length
    check = own.square().sum((1, 2, 3), keepdim=True) / freedom.clamp_min(0.05).square()
    pace = torch.where(check > state.last_check * 1.02, state.pace * 0.5, state.pace * 1.15).clamp(0.1, 1)
    better = check <= state.best_check
    best, best_check = torch.where(better, noisy * factor, state.best), torch.where(better, check, state.best_check)
    return State(z, misfit, deviation.square(), noise, shares, prior_power, pace, check, best, best_check)


class Lvamp:
    def __init__(self, model: Arrays, compiler: Compiler) -> None:
        s = model["S"].astype(complex)
        rotation = np.linalg.eigh(s @ s.conj().T)[1].conj().T
        rotated = rotation @ s
        values = torch.tensor(np.linalg.norm(rotated, axis=1) ** 2).float().view(1, 1, 1, -1)
        self.rotation, self.matrices = (
            real_form(rotation),
            [real_form(rotated), real_form(rotated.conj().T), values],
        )
        self.table = torch.tensor(
            np.stack([model[name] for name in ("damping", "ridge", "caution", "odds", "onsager")], 1)
        ).float()
        self.layer = compiler(layer)

    def __call__(self, y: Tensor) -> Tensor:
        scale = y.square().mean((1, 2, 3), keepdim=True).sqrt()
        columns = torch.complex(y[:, :, 0], y[:, :, 1]) / scale[:, :, 0]
        axes = torch.linalg.eigh(columns @ columns.mH).eigenvectors
        y = multiply(torch.view_as_real(axes.mH @ columns).transpose(2, 3).contiguous(), self.rotation)
        variance = y.square().mean(2, keepdim=True).sum(3, keepdim=True) / self.matrices[2].sum() + FLOOR
        zero, one = torch.zeros(*y.shape[:3], self.matrices[1].shape[1] // 2), torch.ones_like(scale)
        shares = one * torch.tensor([0.97, 0.03]).view(1, 1, 2, 1) * 0.15
        state = State(
            zero, y.clone(), variance, one * 0.01, shares, variance / 0.15, one, one * 3e38, zero.clone(), one * 3e38
        )
        for index, row in enumerate(self.table):
            state = self.layer(y, state, self.matrices, row, index == 0)
        x = axes @ torch.complex(state.best[:, :, 0], state.best[:, :, 1])
        return torch.view_as_real(x).transpose(2, 3) * scale
