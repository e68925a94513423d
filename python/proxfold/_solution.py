"""What solving gives."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ._arrays import Array


@dataclass(slots=True, eq=False, repr=False)
class Solution:
    """The estimates of T samples and their fit, in the units of S and Y.

    Attributes:
        X_hat: The estimate in single precision and in the form of Y: ``[T, N, M]``, ``[N, M]``, ``[T, N]`` or ``[N]``.
        active: Which rows were detected, ``[T, N]``. For one sample T is 1.
        probability: How likely each row is to be active, ``[T, N]``, from the methods that know.
        residual: ‖Y − S X̂‖ / ‖Y‖, ``[T]``.
        noise_var: The variance of one entry of the noise, as given or as found, ``[T]``.
        converged: Whether the method came to rest, ``[T]``.
        iterations: The iterations that it took, ``[T]``.
        symbols: ``X_hat`` rounded to the alphabet, if there is one.
        nmse_db: The NMSE over all samples, if X was given.
        warnings: What may be wrong with the estimates. Each was also raised as a `ProxfoldWarning`.
    """

    X_hat: Array
    active: NDArray[np.bool_]
    probability: NDArray[np.float32] | None
    residual: NDArray[np.float64]
    noise_var: NDArray[np.float64]
    converged: NDArray[np.bool_]
    iterations: NDArray[np.int64]
    symbols: Array | None
    nmse_db: float | None
    warnings: tuple[str, ...]

    def __repr__(self) -> str:
        nmse = "" if self.nmse_db is None else f", NMSE {self.nmse_db:.2f} dB"
        return (
            f"<proxfold.Solution: X_hat {self.X_hat.shape}, {self.active.sum(1).mean():.1f} active rows, "
            f"median residual {np.median(self.residual):.2e}, "
            f"{self.converged.sum()} of {len(self.converged)} converged{nmse}>"
        )
