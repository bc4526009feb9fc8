"""The contract of a one-channel filter with a cheap determinant (Section 3.2 of the paper)."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dgmrf.kernels.network import Offsets


@dataclass(frozen=True)
class Role:
    """What the stack asks of a filter."""

    first: bool = False  # the first layer starts as a smoothness prior, the others near the identity
    intrinsic: bool = False  # the taps must sum to zero
    orientation: int = 0  # 0 to 7, for filters that have a direction


class Filter(nn.Module):
    """out[i, j] = Σ taps[t] · x[i + dy, j + dx] over (dy, dx) = offsets[t], with zeros outside the grid."""

    offsets: Offsets

    def taps(self) -> Tensor:
        """One float64 weight for each offset."""
        raise NotImplementedError

    def log_det(self, rows: int, columns: int) -> Tensor:
        """log |det| of the filter's matrix on a grid of this size."""
        raise NotImplementedError

    def damp(self, amount: float) -> None:
        """Move this share of the way to a stable filter, in place. By default, do nothing."""


def jitter(count: int) -> Tensor:
    """Noise for initial values: layers that start out equal would get equal gradients for ever."""
    return 0.01 * torch.randn(count, dtype=torch.float64)
