"""Sequential filters: triangular in some scan order of the cells (Section 3.2.2)."""

import torch
from torch import Tensor, nn

from dgmrf.core.geometry import ORIENTATIONS, SEQ_SIZES, seq_offsets
from dgmrf.errors import InputError
from dgmrf.prior.layers.filter import INITIAL_SMOOTHING, Filter, Role, jitter


class SeqFilter(Filter):
    """A filter with free taps on the centre and one half of a `size` × `size` window.

    The role's orientation picks the half. In a scan of the grid all those cells come after the centre, so the
    matrix is triangular, and its determinant is the centre tap to the power of the number of cells.

    A first layer starts by predicting each cell as `smoothing` times the mean of its two nearest neighbours.
    """

    def __init__(self, role: Role, size: int = 5, smoothing: float = INITIAL_SMOOTHING) -> None:
        super().__init__()
        if size not in SEQ_SIZES:
            choices = ", ".join(map(str, SEQ_SIZES))
            raise InputError(f"A seq filter cannot have size {size!r}; choose from {choices}.")
        if role.orientation not in range(ORIENTATIONS):
            raise InputError(f"There is no orientation {role.orientation!r}; choose from 0 to 7.")
        self.offsets = seq_offsets(size, role.orientation)
        self.intrinsic = role.intrinsic
        initial_taps = self._smoothing_taps(smoothing if role.first else 0)
        self.weights = nn.Parameter(initial_taps + jitter(len(self.offsets)))

    def taps(self) -> Tensor:
        """Return the taps, centre first. An intrinsic filter shifts all the others, so that they sum to 0."""
        if not self.intrinsic:
            return self.weights
        centre = self.weights[:1]
        others = self.weights[1:]
        return torch.cat([centre, others - self.weights.sum() / len(others)])

    def log_det(self, rows: int, columns: int) -> Tensor:
        """Return log |det| on a grid of this size, which is log |centre tap| for each cell."""
        return rows * columns * self.weights[0].abs().log()

    @torch.no_grad()
    def damp(self, amount: float) -> None:
        """Move this share of the way to a stable filter with the same centre tap.

        That filter is the centre alone or, if intrinsic, the centre less its two nearest neighbours' mean.
        """
        unit_taps = self._smoothing_taps(1 if self.intrinsic else 0)
        stable = self.weights[0] * unit_taps.to(self.weights)
        self.weights.copy_(torch.lerp(self.taps(), stable, amount))

    def _smoothing_taps(self, smoothing: float) -> Tensor:
        """Return the taps that take a cell less `smoothing` times the mean of its two nearest neighbours."""
        by_distance = {0: 1.0, 1: -smoothing / 2}
        taps = [by_distance.get(abs(dy) + abs(dx), 0.0) for dy, dx in self.offsets]
        return torch.tensor(taps, dtype=torch.float64)
