"""A scenario as a PyTorch dataset."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import IterableDataset, get_worker_info

from .. import _checks, _native
from .._config import Config, Settings
from .._data import stream
from .._operator import Operator, sensing_in
from ._unrolled import call

# Single samples are drawn so many at a time.
_BLOCK = 32


class ScenarioDataset(IterableDataset[dict[str, Tensor]]):
    """Streams the samples that `proxfold.generate` gives, without holding them in memory.

    Each item is a dictionary with ``"Y"``, ``[L, M]``, ``"X"``, ``[N, M]``, ``"noise_var"`` and whatever else differs
    by sample, such as ``"S"``. The workers of a ``DataLoader`` share the stream out, so no sample comes twice. Each
    pass gives the same samples.

    Args:
        config: A name from `proxfold.configs`, a file, a dictionary of the same keys, or a `proxfold.Model`.
        samples: How many. By default the stream never ends, unless it comes from a file.
        batch_size: Makes each item a batch, with T as a first axis. With ``DataLoader(dataset, batch_size=None)`` that
            is faster, and the order does not depend on the number of workers.
        start: The index of the first sample, which gives each epoch or each rank samples of its own.
        split: ``"train"``, ``"validation"`` or ``"test"``.
        seed: Replaces the config's seed, from which random pilots are drawn too.
        set: Keys of the config, such as ``{"scenario.snr_db": 20}``.

    Attributes:
        S: The S that all samples share, as a tensor ``[L, N]`` or a `proxfold.Operator`, or else ``None``.
    """

    def __init__(
        self,
        config: Config,
        samples: int | None = None,
        *,
        batch_size: int | None = None,
        start: int = 0,
        split: str = "train",
        seed: int | None = None,
        set: Settings | None = None,
    ) -> None:
        setting, self._split = stream(config, split, seed, set)
        self._config = setting.json()
        self._source = _native.Samples(call(), setting, self._split)
        self.batch_size = None if batch_size is None else _checks.count(batch_size, "batch_size")
        self.start = _checks.count(start, "start", least=0)
        self.samples = None if samples is None else _checks.count(samples, "samples")
        if (available := self._source.available) is not None:
            if self.start >= available:
                raise ValueError(f"start is {self.start}, and the {split} split has {available} samples")
            self.samples = min(available - self.start, self.samples or available)
        # An array belongs to the samples if it grows with their number.
        one, two = (self._source.draw(call(), [self.start] * count) for count in (1, 2))
        self._names = [name for name in one if one[name].shape[:1] == (1,) and two[name].shape[:1] == (2,)]
        if "covariance_from" in self._names:
            self._names.remove("covariance_from")
        shared = None if "S" in self._names else sensing_in(one)
        self.S: Tensor | Operator | None = torch.from_numpy(shared) if isinstance(shared, np.ndarray) else shared

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_source"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._source = _native.Samples(call(), _native.Config.parse(self._config), self._split)

    def __len__(self) -> int:
        if self.samples is None:
            raise TypeError("the stream never ends, so it has no length; pass `samples`")
        return -(-self.samples // (self.batch_size or 1))

    def _batch(self, indices: range) -> dict[str, Tensor]:
        arrays = self._source.draw(call(), indices)
        batch = {name: arrays[name] for name in self._names}
        if "noise_var" in arrays:
            batch["noise_var"] = np.full(len(indices), arrays["noise_var"], np.float32)
        return {name: torch.from_numpy(array) for name, array in batch.items()}

    def __iter__(self) -> Iterator[dict[str, Tensor]]:
        worker, size = get_worker_info(), self.batch_size or _BLOCK
        index, workers = (0, 1) if worker is None else (worker.id, worker.num_workers)
        end = None if self.samples is None else self.start + self.samples
        for first in itertools.count(self.start + index * size, workers * size):
            indices = range(first, first + size if end is None else min(first + size, end))
            if not indices:
                return
            batch = self._batch(indices)
            if self.batch_size is None:
                # A view would take its whole block along to another process.
                yield from ({name: batch[name][at].clone() for name in batch} for at in range(len(indices)))
            else:
                yield batch
