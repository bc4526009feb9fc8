"""Values at scattered places, and their operator H on a lattice."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import fft, ndimage, sparse


@dataclass(frozen=True)
class Points:
    places: np.ndarray  # (points, 2)
    values: np.ndarray
    features: np.ndarray  # (points, covariates)
    noise: np.ndarray  # each one's known variance, besides the nugget

    def __getitem__(self, which: Any) -> "Points":
        return Points(self.places[which], self.values[which], self.features[which], self.noise[which])

    def merged(self, side: float) -> "Points":
        """Those in each square as one, at their centre. `noise` must be all of their variance."""
        cells = ((self.places - self.places.min(0)) / side).astype(np.int64)
        which, weights = np.unique(cells[:, 0] << 31 | cells[:, 1], return_inverse=True)[1], 1 / self.noise
        total = np.bincount(which, weights)
        columns = [
            np.bincount(which, weights * each) / total
            for each in (self.values, *self.places.T, *self.features.T)
        ]
        features = np.reshape(columns[3:], (-1, len(total))).T
        return replace(
            self, places=np.column_stack(columns[1:3]), values=columns[0], features=features, noise=1 / total
        )


@dataclass(frozen=True)
class Lattice:
    corner: np.ndarray  # x and y of the first node
    step: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, step: float, margin: np.ndarray) -> "Lattice":
        columns, rows = (fft.next_fast_len(int(n) + 4, True) for n in (high - low + 2 * margin) / step)
        return cls(low - step * (margin // step + 1), step, (rows, columns))

    def holds(self, places: np.ndarray) -> np.ndarray:
        at = (places - self.corner) / self.step
        return ((at >= 0) & (at < np.array(self.shape[::-1]) - 1)).all(1)

    def read(self, field: np.ndarray, places: np.ndarray) -> np.ndarray:
        """`bilinear(places) @ field`, with no matrix to hold."""
        return ndimage.map_coordinates(
            field.reshape(self.shape), ((places - self.corner) / self.step).T[::-1], order=1
        )

    def bilinear(self, places: np.ndarray) -> sparse.csr_array:
        """(places, nodes)"""
        shares, nodes = np.modf((places - self.corner) / self.step)
        first, (across, down) = (nodes[:, 1] * self.shape[1] + nodes[:, 0]).astype(np.int32), shares.T
        weights = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)], 1)
        columns = first[:, None] + np.array([0, 1, self.shape[1], self.shape[1] + 1], np.int32)
        starts = np.arange(0, weights.size + 1, 4, dtype=np.int32)
        return sparse.csr_array(
            (weights.ravel(), columns.ravel(), starts), (len(places), np.prod(self.shape))
        )
