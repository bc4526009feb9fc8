"""What a module remembers of a training grid, to shape its q, export a model, and know the grid again."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor, nn

# Data that were generated or decoded on another machine may differ by rounding.
_SAME_WITHIN = 1e-6


class GridSummary(nn.Module):
    """A few numbers about one grid. They are buffers, so that they travel in a state dict."""

    shape: Tensor  # (channels, rows, columns), with the frame
    trend_terms: Tensor
    observed: Tensor  # the number of cells
    # For each band, in the data's units:
    centres: Tensor  # its mean
    scales: Tensor  # what it is divided by
    steps: Tensor  # the rms difference of neighbours

    FIELDS = ("shape", "trend_terms", "observed", "centres", "scales", "steps")

    def __init__(self, **fields: Tensor | Sequence[float] | int) -> None:
        super().__init__()
        for name in self.FIELDS:
            self.register_buffer(name, torch.as_tensor(fields[name], dtype=torch.float64).clone())

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape, in whole numbers."""
        return tuple(int(side) for side in self.shape)

    def is_same_grid(self, other: "GridSummary") -> bool:
        """Return whether the two are of the same data, as far as they can tell."""
        if (self.field_shape, int(self.observed)) != (other.field_shape, int(other.observed)):
            return False
        if int(self.trend_terms) != int(other.trend_terms):
            return False
        mine = torch.stack([self.centres, self.scales, self.steps]).cpu()
        theirs = torch.stack([other.centres, other.scales, other.steps]).cpu()
        return bool(((mine - theirs).abs() <= _SAME_WITHIN * mine.abs().amax(dim=0)).all())


def are_same_grids(first: Sequence[GridSummary], second: Sequence[GridSummary]) -> bool:
    """Return whether two lists are of the same grids, in the same order."""
    return len(first) == len(second) and all(map(GridSummary.is_same_grid, first, second))


def summaries_in(state: Mapping[str, Tensor], prefix: str) -> list[GridSummary]:
    """Read the summaries that a state dict has under PREFIX0., PREFIX1. and so on."""
    summaries: list[GridSummary] = []
    while f"{prefix}{len(summaries)}.shape" in state:
        fields = {name: state[f"{prefix}{len(summaries)}.{name}"] for name in GridSummary.FIELDS}
        summaries.append(GridSummary(**fields))
    return summaries


def largest_shape(summaries: Sequence[GridSummary]) -> tuple[int, ...]:
    """Return a shape that holds each of the grids. A prior that is stable on it is stable on them all."""
    return tuple(map(max, zip(*(summary.field_shape for summary in summaries), strict=True)))
