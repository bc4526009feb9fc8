"""Sequential filters: triangular in some scan order of the cells (Section 3.2.2)."""

import torch
from torch import Tensor, nn

from dgmrf.core.geometry import ORIENTATIONS, SEQ_SIZES, seq_offsets
from dgmrf.errors import InputError
from dgmrf.prior.layers.filter import Filter, Role, jitter


class SeqFilter(Filter):
    """Free taps on half of a `size` × `size` window, so that det = (centre tap) ^ cells.

    A first layer starts by predicting each cell as `smoothing` times the mean of its two nearest neighbours.
    """

    def __init__(self, role: Role, size: int = 5, smoothing: float = 0.96) -> None:
        super().__init__()
        if size not in SEQ_SIZES:
            raise InputError(f"A seq filter cannot have size {size!r}; choose from {str(SEQ_SIZES)[1:-1]}.")
        if role.orientation not in range(ORIENTATIONS):
            raise InputError(f"There is no orientation {role.orientation!r}; choose from 0 to 7.")
        self.offsets = seq_offsets(size, role.orientation)
        self.intrinsic = role.intrinsic
        self.weights = nn.Parameter(self._pattern(smoothing if role.first else 0) + jitter(len(self.offsets)))

    def taps(self) -> Tensor:
        if not self.intrinsic:
            return self.weights
        centre, others = self.weights[:1], self.weights[1:]
        return torch.cat([centre, others - self.weights.sum() / len(others)])

    def log_det(self, rows: int, columns: int) -> Tensor:
        return rows * columns * self.weights[0].abs().log()

    @torch.no_grad()
    def damp(self, amount: float) -> None:
        stable = self.weights[0] * self._pattern(1 if self.intrinsic else 0).to(self.weights)
        self.weights.copy_(torch.lerp(self.taps(), stable, amount))

    def _pattern(self, smoothing: float) -> Tensor:
        by_distance = {0: 1.0, 1: -smoothing / 2}
        taps = [by_distance.get(abs(dy) + abs(dx), 0.0) for dy, dx in self.offsets]
        return torch.tensor(taps, dtype=torch.float64)
