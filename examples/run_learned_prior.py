"""Run an exported lvamp-gmm, lvamp-gmm-diag or lvamp-net with NumPy alone.

proxfold export model.safetensors --out model.npz
python run_learned_prior.py model.npz data.npz estimate.npz

One sample is solved at a time. Y is divided by its root mean square, and a variance is that of a whole entry.
"""

import sys
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Model = Mapping[str, Array]

FLOOR = 1e-12
# The powers of a strong and of a weak white row, and the first probabilities of a learned, a strong and a weak row.
LEVELS = np.array([[1.0], [0.1]])
FIRST_SHARES = 0.15 * np.array([0.95, 0.0485, 0.0015])
VAMP = {"layers": np.array(30), "damping": np.full(30, 0.05)} | {
    name: np.ones(30) for name in ["ridge", "caution", "odds", "onsager"]
}


def square(values: Array) -> Array:
    return np.asarray(np.abs(values) ** 2)


def softmax(logits: Array) -> Array:
    weights = np.exp(np.maximum(logits - logits.max(-1, keepdims=True), -40))
    return np.asarray(weights / weights.sum(-1, keepdims=True))


def joined(planes: Array) -> Array:
    """Matrices from their planes, [..., P, M, M]."""
    return np.asarray(planes[..., 0, :, :] + (1j * planes[..., 1, :, :] if planes.shape[-3] == 2 else 0))


@dataclass
class Layer:
    """A layer's estimate, with the share of its active rows that look white, and its residual check."""

    x: Array
    probability: Array
    white: float
    check: float = np.inf


class Sample:
    """Y in some axes and in the singular basis of S, with the guard that scores each layer."""

    def __init__(self, s: Array, y: Array, axes: Array) -> None:
        u, singular, _ = np.linalg.svd(s, full_matrices=False)
        (self.length, self.devices), self.axes, y = s.shape, axes, y @ axes.T
        self.a, self.eigenvalues, self.y = u.conj().T @ s, singular[:, None] ** 2, u.conj().T @ y
        self.unexplained, self.energy = square(y - u @ self.y).sum(), square(y).sum()
        self.half = 1.0 if np.iscomplexobj(y) else 0.5
        self.best = self.kept = Layer(np.zeros((self.devices, y.shape[1])), np.zeros(self.devices), 1.0)
        self.pace, self.checks = 1.0, [np.inf]

    def refit(self, power: Array, v: Array, noise: float) -> tuple[Array, float]:
        """The variances of the message's errors and of the noise, from the power of the residual."""
        share = 1 / (self.eigenvalues * v / noise + 1)
        surprise = (power * share**2 * self.eigenvalues).sum(0) / noise / (self.eigenvalues * share).sum(0)
        freedom = share.sum() + len(v) * (self.length - len(self.y))
        noise = ((power * share**2).sum() + self.unexplained) / freedom + FLOOR
        return v * np.sqrt(np.maximum(surprise, FLOOR)) + FLOOR, noise

    def linear_step(self, e: Array, v: Array, noise: float) -> tuple[Array, Array, Array]:
        """The correction for a residual, the variance that it should leave, and the factor measured on that."""
        weights = 1 / (self.eigenvalues + noise / v)
        seen = (self.eigenvalues * weights).sum(0)
        variance = v * (weights.sum(0) * noise / v + self.devices - len(e)) / seen
        correction = self.a.conj().T @ (e * weights * self.devices / seen)
        return correction, variance, square(correction).mean(0) / (variance + v)

    def run(self, layers: Iterator[tuple[Layer, float]], steady: float) -> Layer:
        """The last layer if its check is within `steady` times the best, and otherwise the best."""
        for layer, divergence in layers:
            misfit = square(self.y - self.a @ layer.x).sum() + self.unexplained
            layer.check = misfit / max(1 - divergence * self.devices / self.length, 0.05) ** 2
            if misfit <= self.energy and layer.check <= self.best.check:
                self.best = layer
            self.kept = layer if misfit <= self.energy and layer.check <= steady * self.best.check else self.best
            self.pace = np.clip(self.pace * (0.5 if layer.check > 1.02 * self.checks[-1] else 1.15), 0.1, 1)
            self.checks.append(layer.check)
        return Layer(self.kept.x @ self.axes.conj(), self.kept.probability, self.kept.white, self.kept.check)


def full_layers(model: Model, s: Sample) -> Iterator[tuple[Layer, float]]:
    """lvamp-gmm."""
    used = model["weights"] > 0
    weights, covariances = model["weights"][used], joined(model["covariances"][used])
    rows, eye = s.devices, np.eye(s.y.shape[1])
    mean = s.y.T @ s.y.conj() / s.eigenvalues.sum()
    level = np.trace(mean).real / len(eye)
    errors, noise, shares, z = (mean + level * eye) / 2, 0.05, FIRST_SHARES, np.zeros((rows, len(eye)))
    gain = power = level / 0.15 + FLOOR
    for k in range(int(model["layers"])):
        v, q = np.linalg.eigh(errors)
        v, e = np.maximum(v, 1e-6 * v[-1]) + FLOOR, (s.y - s.a @ z) @ q.conj()
        noise = s.refit(square(e), v, noise)[1] if k else noise
        correction, tau, surprise = s.linear_step(e, v, noise)
        r, tau = z + correction @ q.T, tau * surprise.mean() + FLOOR
        sigma = (q * tau) @ q.conj().T

        totals = sigma + np.concatenate([[0 * eye], power * LEVELS[..., None] * eye, gain * covariances])
        precisions = np.linalg.inv(totals)
        u = r @ precisions.transpose(0, 2, 1)
        priors = np.maximum([1 - shares.sum(), shares[1], shares[2], shares[0]], 1e-6)
        priors = np.concatenate([priors[:3], priors[3] * weights])
        priors[1:] *= model["odds"][k]
        costs = (u * r.conj()).real.sum(2).T + np.linalg.slogdet(totals)[1]
        pi = softmax(np.log(priors) - s.half * model["sharpness"][k] * costs)
        p, counts, pull = pi[:, 1:].sum(1), pi.sum(0), np.einsum("nk,knm->nm", pi, u)
        x = r - pull @ sigma.T

        gap = (u[0] - pull) * (np.sqrt(pi[:, 0] / np.maximum(p, 1e-5)) * (p > 1e-5))[:, None]
        curvature, root = (np.tensordot(counts, precisions, 1) - gap.T @ gap.conj()) / rows, q * np.sqrt(tau)
        slopes, w = np.linalg.eigh(eye - root.conj().T @ curvature @ root)
        alpha, b = np.clip(slopes, 1e-6, 0.95), root @ w
        step = max(1 - model["damping"][k], 0.01) * s.pace
        z = (1 - step) * z + step * model["stretch"][k] * (r - pull @ ((b / (1 - alpha)) @ b.conj().T).T)
        errors = (1 - step) * errors + step * (b * alpha / (1 - alpha)) @ b.conj().T

        learned, white, g = counts[3:].sum(), counts[1:3], power * LEVELS / (power * LEVELS + tau)
        second = g**2 * (pi[:, 1:3].T @ square(r @ q.conj())) + white[:, None] * g * tau
        power = ((second / LEVELS).mean(1).sum() + power) / (white.sum() + 1)
        found = square(x).sum(1) @ (pi[:, 3:].sum(1) / np.maximum(p, 1e-5))
        found += rows * (square(b) * alpha).sum() * learned / max(p.sum(), 1e-5)
        gain = (found / len(eye) + gain) / (learned + 1)
        shares = (np.array([learned, *white]) + shares) / (rows + 1)
        yield Layer(x, p, white.sum() / p.sum()), slopes.mean()


# A learned class takes the energies E, the noise over its own power, and P/2. It gives each row's log-likelihood
# against silence, the means of the gain G and of G² in that class, and what G adds to the divergence.
Judgement = tuple[Array, Array, Array, Array]
Class = Callable[[Model, Array, Array, float], Judgement]


def diagonal_class(model: Model, energy: Array, level: Array, half: float) -> Judgement:
    ratio = np.exp(model["log_variances"]) / level
    gains, priors = ratio / (1 + ratio), model["log_weights"] - np.logaddexp.reduce(model["log_weights"])
    logits = priors + half * (energy @ gains.T - np.log1p(ratio).sum(1))
    return np.logaddexp.reduce(logits, 1), softmax(logits) @ gains, softmax(logits) @ gains**2, 0 * energy


def neural_class(model: Model, energy: Array, level: Array, half: float) -> Judgement:
    def linear(name: str, values: Array) -> Array:
        return np.asarray(values @ model[f"denoiser.{name}.weight"] + model.get(f"denoiser.{name}.bias", 0))

    noise = np.exp(np.clip(np.log(level), -8, 3))
    smoothed = energy * noise + noise + 0.01
    hidden = np.maximum(linear("row", np.log(smoothed)) + linear("level", np.log(noise + 0.01)), 0)
    ratio = np.exp(np.clip(linear("out", hidden) - np.log(level), -20, 20))
    gains = ratio / (1 + ratio)
    likelihood = half * (energy * gains - np.log1p(ratio)).sum(1) + linear("logit", hidden)[:, 0]
    slope = (hidden > 0) @ (model["denoiser.out.weight"] * model["denoiser.row.weight"].T)
    return likelihood, gains, gains**2, slope * energy * noise / smoothed * gains * (1 - gains) / half


def no_class(model: Model, energy: Array, level: Array, half: float) -> Judgement:
    return np.full(len(energy), -1e30), 0 * energy, 0 * energy, 0 * energy


def classify(energy: Array, ratio: Array, likelihood: Array, odds: Array, half: float) -> tuple[Array, Array]:
    """The gains of the white classes, and each row's probabilities of being learned, strong and weak."""
    gains = ratio * LEVELS / (1 + ratio * LEVELS)
    white = half * (energy @ gains.T - np.log1p(ratio * LEVELS).sum(1))
    logits = np.column_stack([likelihood, white]) + np.log(odds)
    return gains, softmax(np.column_stack([np.zeros(len(energy)), logits]))[:, 1:]


def prior_odds(shares: Array) -> Array:
    return np.asarray(np.maximum(shares, 1e-6) / max(1 - shares.sum(), 1e-6))


def axial_layers(model: Model, s: Sample, learned: Class) -> Iterator[tuple[Layer, float]]:
    """lvamp-gmm-diag and lvamp-net, or vamp if there is no learned class."""
    v, noise, z = square(s.y).sum(0) / s.eigenvalues.sum() + FLOOR, 0.01, np.zeros((s.devices, s.y.shape[1]))
    power, gain = v / 0.15, v.mean() / 0.15
    shares = 0.15 * np.array([0, 0.97, 0.03]) if learned is no_class else FIRST_SHARES
    for k in range(int(model["layers"])):
        e = s.y - s.a @ z
        v, noise = s.refit(square(e), v, noise) if k else (v, noise)
        correction, tau, surprise = s.linear_step(e, v, noise * model["ridge"][k])
        tau = tau * (surprise if learned is no_class else np.sqrt(surprise * surprise.mean())) + FLOOR
        r, assumed = z + correction, tau * model["caution"][k]
        energy = square(r) / assumed

        likelihood, first, second, slope = learned(model, energy, assumed / gain, s.half)
        gains, pi = classify(energy, power / assumed, likelihood, prior_odds(shares), s.half)
        counts, precision = pi.sum(0)[1:, None], (gains / gains[0]) ** 2
        total = ((pi[:, 1:].T @ energy - counts) / LEVELS * precision).sum(0) + power / assumed
        power = np.maximum(total / ((precision * counts).sum(0) + 1), 0.1) * assumed
        shares = (pi.sum(0) + shares) / (s.devices + 1)
        gains, pi = classify(energy, power / assumed, likelihood, prior_odds(shares) * model["odds"][k], s.half)

        own, white = pi[:, :1], pi[:, 1:]
        factor = own * first + white @ gains
        spread = np.maximum((energy * (own * second + white @ gains**2 - factor**2)).sum(0), 0)
        divergence = ((factor + own * slope).sum(0) + spread) / s.devices
        gain = (((own * (energy * second + first)).sum(0) * assumed).mean() + gain) / (own.sum() + 1)
        gain = max(gain, 0.25 * assumed.mean()) if learned is neural_class else gain

        alpha = np.clip(divergence * model["onsager"][k], 1e-6, 0.95)
        step = max(1 - model["damping"][k], 0.01) * s.pace
        z = (1 - step) * z + step * r * (factor - alpha) / (1 - alpha)
        v = ((1 - step) * np.sqrt(v) + step * np.sqrt(tau * alpha / (1 - alpha))) ** 2
        yield Layer(r * factor, pi.sum(1), white.sum() / pi.sum()), divergence.mean()


def solve(model: Model, y: Array) -> tuple[Array, Array]:
    """X and the probabilities of activity, for one Y of unit mean square."""
    pilots, eye = model["S"].astype(y.dtype), np.eye(y.shape[1])
    s = Sample(pilots, y, joined(model["axes"]) if "axes" in model else eye)
    learned = diagonal_class if "log_weights" in model else neural_class
    own = s.run(axial_layers(model, s, learned) if "axes" in model else full_layers(model, s), 1.5)
    if own.white <= 0.25 and s.checks[-2] <= 1.1 * s.checks[-1] and own.check >= 0.005 * s.energy:
        return own.x, own.probability
    # The prior may not suit this sample, so it is blended with vamp.
    s = Sample(pilots, y, np.linalg.eigh(y.conj().T @ y)[1].T if model["decorrelate"] else eye)
    blind = s.run(axial_layers(VAMP, s, no_class), 1.0)
    trust = np.clip(1.5 - 2 * own.white, 0, 1)
    trust = trust and trust / (1 + ((own.check + FLOOR) / (blind.check + FLOOR)) ** 5)
    return trust * own.x + (1 - trust) * blind.x, trust * own.probability + (1 - trust) * blind.probability


def run(model: Model, y: Array) -> tuple[Array, Array]:
    """Estimate X, [T, N, M], and the probabilities of activity, [T, N], from Y, [T, L, M]."""
    planes = model["axes" if "axes" in model else "covariances"]
    y = y.astype(complex if planes.shape[-3] == 2 else float)
    devices = model["S"].shape[1]
    x, probability = np.zeros((len(y), devices, y.shape[2]), y.dtype), np.zeros((len(y), devices))
    for t, scale in enumerate(np.sqrt(square(y).mean((1, 2)))):
        if scale > 0:
            x[t], probability[t] = solve(model, y[t] / scale)
            x[t] *= scale / model["column_norms"][:, None]
    return x, probability


if __name__ == "__main__":
    model_path, data_path, out_path = sys.argv[1:]
    estimate, activity = run(dict(np.load(model_path)), np.load(data_path)["Y"])
    np.savez(out_path, X_hat=estimate, probability=activity)
