"""How alike slices are: the correlation of their fine detail, over the cells that both observe."""

from dataclasses import dataclass

import numpy as np

# Where no source is given, a tuned number here was set by judgement.

SIGNATURE_CELLS = 4096  # of each slice, to judge likeness by; a correlation is then good to about 0.02
_CELLS_OF_DOUBT = 100  # a correlation from this many cells is halved


@dataclass(frozen=True)
class PairSums:
    """For each pair of slices, sums over the cells that both know. Those of a raster's parts add up."""

    counts: np.ndarray
    squares: np.ndarray  # of the first slice of the pair
    products: np.ndarray

    @classmethod
    def of(cls, details: np.ndarray) -> "PairSums":
        """Take the sums of details, (slices, cells), which are NaN where unknown."""
        known = (~np.isnan(details)).astype(float)
        details = np.nan_to_num(details)
        return cls(known @ known.T, details**2 @ known.T, details @ details.T)

    def __add__(self, other: "PairSums") -> "PairSums":
        return PairSums(
            self.counts + other.counts, self.squares + other.squares, self.products + other.products
        )

    def likeness(self) -> np.ndarray:
        """Return the correlations, shrunk towards zero where few cells show them."""
        norms = np.sqrt(self.squares) * np.sqrt(self.squares.T)
        correlations = self.products / np.where(norms > 0, norms, np.inf)
        return correlations * self.counts / (self.counts + _CELLS_OF_DOUBT)
