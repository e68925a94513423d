"""proxfold's networks as PyTorch modules, and its scenarios as PyTorch datasets."""

try:
    import torch  # noqa: F401
except ImportError as error:
    raise ImportError("proxfold.torch needs PyTorch: pip install torch") from error

from ._dataset import ScenarioDataset
from ._unrolled import Unrolled

__all__ = ["ScenarioDataset", "Unrolled"]
