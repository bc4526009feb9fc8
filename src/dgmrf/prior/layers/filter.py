"""The contract of a one-channel filter with a cheap determinant (Section 3.2), and how filters start."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from dgmrf.kernels.network import Offsets

# A first layer starts by predicting each cell as this share of its neighbours' mean. It is near one, for a
# smooth field, and under one, for a stable filter. The paper gives no initial values; this is by judgement.
INITIAL_SMOOTHING = 0.96
# The sd of the noise on initial values. It is small beside taps of about one, and was set by judgement.
_JITTER_SD = 0.01


@dataclass(frozen=True)
class Role:
    """What the stack asks of a filter.

    Attributes:
        first: Whether it is in the first layer, which starts as a smoothness prior. The other layers start
            near the identity.
        intrinsic: Whether its taps must sum to zero.
        orientation: Which way it faces, from 0 to 7, if it is a kind of filter that has a direction.
    """

    first: bool = False
    intrinsic: bool = False
    orientation: int = 0


class Filter(nn.Module):
    """A convolution of one channel, whose determinant is cheap to compute.

    It gives out[i, j] = Σ taps[t] · x[i + dy, j + dx] over (dy, dx) = offsets[t], with zeros outside the
    grid. A subclass is made from a `Role`. It sets `offsets`, and implements `taps` and `log_det`.
    """

    offsets: Offsets

    def taps(self) -> Tensor:
        """Return one float64 weight for each offset."""
        raise NotImplementedError

    def log_det(self, rows: int, columns: int) -> Tensor:
        """Return log |det| of the filter's matrix on a grid of this size."""
        raise NotImplementedError

    def damp(self, amount: float) -> None:
        """Move this share of the way to a stable filter, in place. By default, do nothing."""


def jitter(count: int) -> Tensor:
    """Return noise for initial values. Layers that started out equal would get equal gradients for ever."""
    return _JITTER_SD * torch.randn(count, dtype=torch.float64)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Draw torch's random numbers from this seed, and then give the CPU's generator its state back."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        yield
