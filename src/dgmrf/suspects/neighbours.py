"""The values of the nearest observed neighbours, for any kind of data."""

import math

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.data import Data, Nodes, Points, Records
from dgmrf.core.likeness import unit_changes

NEIGHBOURS = 8  # as many as a cell has
_LEAST_REACH = 3  # cells; on a sparser grid it is further
_MOST_REACH = 24
_RINGS = 4  # of a graph; a chain needs them all
_NODES_A_RING = 2 * NEIGHBOURS
_NEARBY_STEPS = np.array([-1, 1, -2, 2, -3, 3, -4, 4])
_FIRST_STEPS = 4  # of those come before the other stations
_LIKEST_STATIONS = 8
_VALUES_AT_ONCE = 4_000_000  # so that memory does not grow with the data


class Neighbours:
    """Looks up the neighbours of observed values, which are named by their flat indices."""

    def __init__(self, data: Data) -> None:
        self.values = data.known_values
        observed = ~np.isnan(self.values)
        if isinstance(data, Points):
            self._observed = np.flatnonzero(observed)
            self._places, self._reach_of_a_date = _with_further_axes(data)
            self._tree = KDTree(self._places[self._observed], balanced_tree=False)
            self._around, self._width = self._around_points, NEIGHBOURS
        elif isinstance(data, Records):
            self._likest = _likest_stations(self.values[0])
            self._around, self._width = self._around_readings, len(_NEARBY_STEPS) + self._likest.shape[1]
        elif isinstance(data, Nodes):
            self._graph = data.weights
            self._around, self._width = self._around_nodes, _RINGS * _NODES_A_RING
        else:
            offsets = _nearest_offsets(density=observed.sum() / max(data.domain.sum(), 1))
            self._reach = int(offsets.max())
            margins = ((0, 0), (self._reach, self._reach), (self._reach, self._reach))
            self._padded = np.pad(self.values, margins, constant_values=np.nan)
            self._offsets = offsets @ [self._padded.shape[2], 1]
            self._around, self._width = self._around_cells, len(self._offsets)

    def of(self, indices: np.ndarray) -> np.ndarray:
        """Return (indices, NEIGHBOURS) values, the nearest first, and NaN at the end if there are too few."""
        tables = [np.empty((0, NEIGHBOURS))]
        at_once = _VALUES_AT_ONCE // self._width
        for first in range(0, len(indices), at_once):
            around = self._around(indices[first : first + at_once])
            is_known = ~np.isnan(around)
            ranks = is_known.cumsum(axis=1, dtype=np.int16)
            row, column = np.nonzero(is_known & (ranks <= NEIGHBOURS))
            table = np.full((len(around), NEIGHBOURS), np.nan)
            table[row, ranks[row, column] - 1] = around[row, column]
            tables.append(table)
        return np.concatenate(tables)

    def _around_cells(self, indices: np.ndarray) -> np.ndarray:
        layer, row, column = np.unravel_index(indices, self.values.shape)
        centres = np.ravel_multi_index((layer, row + self._reach, column + self._reach), self._padded.shape)
        return self._padded.take(centres[:, None] + self._offsets)

    def _around_points(self, indices: np.ndarray) -> np.ndarray:
        _, nearest = self._tree.query(
            self._places[indices], NEIGHBOURS + 1, distance_upper_bound=self._reach_of_a_date
        )
        nearest = np.append(self._observed, -1)[nearest]  # the tree gives its size where it has too few
        return self._values_of_others(nearest, indices)

    def _around_readings(self, indices: np.ndarray) -> np.ndarray:
        """The station's own readings just before and after, and the likest stations' at the same time."""
        _, steps, stations = self.values.shape
        step, station = np.divmod(indices, stations)
        nearby = step[:, None] + _NEARBY_STEPS
        in_time = np.where((nearby >= 0) & (nearby < steps), nearby * stations + station[:, None], -1)
        at_once = step[:, None] * stations + self._likest[station]
        return self._values_of_others(
            np.hstack([in_time[:, :_FIRST_STEPS], at_once, in_time[:, _FIRST_STEPS:]]), indices
        )

    def _around_nodes(self, indices: np.ndarray) -> np.ndarray:
        """One edge away, then two, and so on. A node that is reached in several ways counts once."""
        reached = np.full((len(indices), _RINGS, _NODES_A_RING), -1)
        reached[:, 0, :NEIGHBOURS] = self._adjacent(indices)
        rows = np.arange(len(indices))
        for ring in range(1, _RINGS):
            seen = reached[rows, :ring].reshape(len(rows), ring * _NODES_A_RING)
            lacks_some = (~np.isnan(self._values_of_others(seen, indices[rows]))).sum(axis=1) < NEIGHBOURS
            rows, seen = rows[lacks_some], seen[lacks_some]
            frontier = reached[rows, ring - 1, :NEIGHBOURS]
            further = np.sort(self._adjacent(frontier.ravel()).reshape(len(rows), NEIGHBOURS**2), axis=1)
            is_old = (np.diff(further, axis=1, prepend=-1) == 0) | (further == indices[rows, None])
            for earlier in seen.T:
                is_old |= further == earlier[:, None]
            reached[rows, ring] = -np.sort(np.where(is_old, 1, -further), axis=1)[:, :_NODES_A_RING]
        return self._values_of_others(reached.reshape(len(indices), -1), indices)

    def _adjacent(self, nodes: np.ndarray) -> np.ndarray:
        """The first few nodes at the other end of each one's edges, and -1 for none."""
        starts = self._graph.indptr
        positions = starts[nodes, None] + np.arange(NEIGHBOURS)
        exists = (nodes[:, None] >= 0) & (positions < starts[nodes + 1, None])
        return np.where(exists, np.append(self._graph.indices, -1)[np.where(exists, positions, -1)], -1)

    def _values_of_others(self, others: np.ndarray, indices: np.ndarray) -> np.ndarray:
        return np.where((others < 0) | (others == indices[:, None]), np.nan, self.values.ravel()[others])


def _with_further_axes(points: Points) -> tuple[np.ndarray, float]:
    """The places with any depth, stretched to the same size, and with the dates far apart.

    The number is a distance that reaches all the points of a date, and none of another.
    """
    side = float(np.ptp(points.places, axis=0).max()) or 1.0
    depths = [covariate.values.ravel() for covariate in points.covariates if covariate.is_axis]
    further = [side * np.nan_to_num(depth) / (np.ptp(np.nan_to_num(depth)) or 1) for depth in depths]
    if points.days is None:
        return np.column_stack([points.places, *further]) if further else points.places, np.inf
    reach = side * (points.places.shape[1] + len(further))
    _, date = np.unique(points.days, return_inverse=True)
    return np.column_stack([points.places, *further, 2 * reach * date]), reach


def _likest_stations(table: np.ndarray) -> np.ndarray:
    """For each station, a few others, the likest first. It may be among them itself."""
    signals = unit_changes(table)
    blocks = np.array_split(signals, len(signals) ** 2 // _VALUES_AT_ONCE + 1)
    return np.concatenate(
        [np.argsort(-block @ signals.T, axis=1)[:, : 1 + _LIKEST_STATIONS] for block in blocks]
    )


def _nearest_offsets(density: float) -> np.ndarray:
    """The steps to the cells of a square that usually holds twice the neighbours, the shortest first."""
    side = math.sqrt(2 * NEIGHBOURS / max(density, 1e-9))
    reach = int(np.clip(math.ceil(side / 2), _LEAST_REACH, _MOST_REACH))
    offsets = np.indices((2 * reach + 1,) * 2).reshape(2, -1).T - reach
    return offsets[np.argsort((offsets**2).sum(axis=1), kind="stable")[1:]]
