"""The regular lattice on which the field behind scattered points is solved for."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, sparse
from scipy.spatial import KDTree

from dgmrf.core.thinning import evenly

# Where no source is given, a tuned number here was set by judgement.

_SPARE_NODES = 4  # along each axis, so that a place at the very edge still has all four of its nodes

# A lattice has this many steps between neighbouring points, but its side stays between these numbers of
# steps. Fewer would show in a map, and more would only cost time.
_STEPS_A_SPACING = 3
_LEAST_STEPS = 150
_MOST_STEPS = 600
# With very many points the spacing is not measured. There is a node for each, up to this many steps a side.
_VERY_MANY_POINTS = 1_000_000
_MOST_STEPS_OF_VERY_MANY = 2000
_MOST_ASPECT = 4  # a narrower box of points counts as this narrow
_MEASURED_POINTS = 2000


@dataclass(frozen=True)
class Lattice:
    """Nodes `step` apart. Rows run along y."""

    corner: np.ndarray  # x and y of the first node
    step: float
    shape: tuple[int, ...]

    @classmethod
    def around(cls, low: np.ndarray, high: np.ndarray, step: float, margin: np.ndarray) -> "Lattice":
        """Cover the box from `low` to `high`, and a margin on each side, with sizes that suit the FFT."""
        steps = (high - low + 2 * margin) / step
        columns, rows = (fft.next_fast_len(int(count) + _SPARE_NODES, real=True) for count in steps)
        return cls(low - step * (margin // step + 1), step, (rows, columns))

    def holds(self, places: np.ndarray) -> np.ndarray:
        """Return which places lie among the nodes."""
        position = self._position(places)
        last_node = np.array(self.shape[::-1]) - 1
        return ((position >= 0) & (position < last_node)).all(axis=1)

    def read(self, field: np.ndarray, places: np.ndarray) -> np.ndarray:
        """Return `bilinear(places) @ field`, with no matrix to hold."""
        column, row = self._position(places).T
        return ndimage.map_coordinates(field.reshape(self.shape), (row, column), order=1)

    def bilinear(self, places: np.ndarray) -> sparse.csr_array:
        """Return the weight of each node in the value at each place, as (places, nodes)."""
        shares, cells = np.modf(self._position(places))
        across, down = shares.T
        column, row = cells.T
        width = self.shape[1]
        weights = np.stack([a * b for a in (1 - down, down) for b in (1 - across, across)], axis=1)
        first_node = (row * width + column).astype(np.int32)
        nodes = first_node[:, None] + np.array([0, 1, width, width + 1], np.int32)
        row_starts = np.arange(0, weights.size + 1, 4, dtype=np.int32)
        return sparse.csr_array(
            (weights.ravel(), nodes.ravel(), row_starts), (len(places), np.prod(self.shape))
        )

    def _position(self, places: np.ndarray) -> np.ndarray:
        return (places - self.corner) / self.step


def usual_step(places: np.ndarray) -> float:
    """Return a step that resolves what these points can tell. It is also a map's default resolution."""
    extent = np.sort(np.ptp(places, axis=0))[-2:]  # places on the globe have a third side
    side = max(np.sqrt(extent.prod()), extent.max() / _MOST_ASPECT)
    points_a_side = np.sqrt(len(places))
    if len(places) > _VERY_MANY_POINTS:
        return float(side / min(points_a_side, _MOST_STEPS_OF_VERY_MANY))
    measured = evenly(np.arange(len(places)), _MEASURED_POINTS)
    spacings, _ = KDTree(places, balanced_tree=False).query(places[measured], [2])
    finest = side / max(_MOST_STEPS, points_a_side)
    return float(np.clip(np.median(spacings) / _STEPS_A_SPACING, finest, side / _LEAST_STEPS))
