"""Which slices have the same gaps, as the bands under one cloud do.

Such a slice is "blind" to the other's gaps, though it sees the cells that a hold-out hides. Unless it is left
out, or hidden there too, it helps on the hold-outs and not in the gaps, and so makes the sd too small.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dgmrf.core.data import Covariate, Data, in_any_cell
from dgmrf.core.thinning import evenly

# Where no source is given, a tuned number here was set by judgement.

_BLIND_BELOW = 0.75  # of the gaps that a helper would see by chance; unrelated clouds seldom fall so low
_COMPARED_CELLS = 16_384  # enough that a few hundred fall in the gaps


class CloudGroups(NamedTuple):
    """The slices of a stack, in groups that share their clouds."""

    leaders: np.ndarray  # the first slice of each group
    of_slices: np.ndarray  # the group of each slice


@dataclass(frozen=True)
class Sight:
    """What helpers see of the gaps of slices, in counts of cells. Those of a raster's parts add up."""

    gaps_seen: np.ndarray
    gaps: np.ndarray
    cells_seen: np.ndarray
    cells: np.ndarray

    @classmethod
    def of_covariate(cls, covariate: Covariate, data: Data) -> "Sight":
        """Count for each slice of the data."""
        seen = data.domain & ~np.isnan(covariate.on_slices_of(data))
        gaps = data.gaps
        return cls(_count(seen & gaps), _count(gaps), _count(seen), _count(data.domain))

    def __add__(self, other: "Sight") -> "Sight":
        return Sight(
            self.gaps_seen + other.gaps_seen,
            self.gaps + other.gaps,
            self.cells_seen + other.cells_seen,
            self.cells + other.cells,
        )

    def is_blind(self) -> np.ndarray:
        """Return whether each helper sees far fewer of the gaps than it would by chance."""
        by_chance = self.gaps * self.cells_seen / self.cells.clip(1)
        return self.gaps_seen < _BLIND_BELOW * by_chance


def _count(cells: np.ndarray) -> np.ndarray:
    return cells.sum(axis=(1, 2))


def covariate_is_blind(covariate: Covariate, one_slice: Data) -> bool:
    """Return whether a covariate is blind to the gaps of data that have one slice."""
    if covariate.blind_for is not None:
        return one_slice.numbers[0] in covariate.blind_for
    return bool(Sight.of_covariate(covariate, one_slice).is_blind().item())


def blind_covariate_warning(covariate: Covariate) -> str:
    """Return the warning for a covariate that was left out of a slice's fill."""
    return f"{covariate.name} has the same gaps as the data, so it was left out."


def blind_slices(observed: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Return, for each slice of a stack, which of the others are blind to its gaps.

    A sample of cells decides.
    """
    cells = evenly(np.flatnonzero((observed | gaps).any(axis=0)), _COMPARED_CELLS)
    seen = observed.reshape(len(observed), -1)[:, cells].astype(np.float32)
    unseen = gaps.reshape(len(gaps), -1)[:, cells].astype(np.float32)
    sight = Sight(
        gaps_seen=unseen @ seen.T,
        gaps=unseen.sum(axis=1, keepdims=True),
        cells_seen=seen.sum(axis=1),
        cells=(seen + unseen).sum(axis=1),
    )
    return sight.is_blind()


def group_by_clouds(observed: np.ndarray, gaps: np.ndarray, times: np.ndarray | None) -> CloudGroups:
    """Group the slices that share their clouds, and so must share their hidden cells."""
    blind = blind_slices(observed, gaps)
    together = blind & blind.T
    itself = np.eye(len(observed), dtype=bool)
    if times is not None:
        # What the cloudy dates show of their bands holds for the clear ones too.
        same_date = times[:, None] == times
        is_cloudy = in_any_cell(observed) & in_any_cell(gaps)
        evidence = together[same_date & ~itself & is_cloudy & is_cloudy[:, None]]
        bands_share_clouds = 2 * evidence.sum() > evidence.size
        together = same_date & bands_share_clouds

    leader = (together | itself).argmax(axis=1)
    while (leader[leader] != leader).any():
        leader = leader[leader]
    return CloudGroups(*np.unique(leader, return_inverse=True))
