"""The nearest earlier points, on which Vecchia's approximation conditions each point."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.thinning import evenly

# Stands where a point has fewer earlier neighbours than were asked for.
NO_NEIGHBOUR = -1

# Each of the first points is compared with all the others, since few of its nearest come before it. The
# cost of that grows with the square of this number, which was set by judgement.
_FIRST_POINTS = 512
# Neighbours are sought for about this many points at a time, to bound the memory.
_POINTS_AT_ONCE = 50_000


class NeighbourBatch(NamedTuple):
    """Some points and their earlier neighbours, as indices into all the points."""

    points: np.ndarray  # (points,)
    neighbours: np.ndarray  # (points, count), the nearest first, and `NO_NEIGHBOUR` after the last


def earlier_neighbours(places: np.ndarray, count: int, most: int | None = None) -> Iterator[NeighbourBatch]:
    """Yield the points in batches, each point with up to `count` of the nearest that come before it.

    `places` is (points, dimensions), and should be in a random order. After the first few hundred, the points
    are taken in levels that each double their number. If `most` is given, only so many of each such level are
    yielded, though any point can still be a neighbour.
    """
    stop = min(len(places), _FIRST_POINTS)
    if stop == 0:
        return
    yield from _level_neighbours(places[:stop], np.arange(stop), count, candidates=max(stop, count))

    while stop < len(places):
        start = stop
        stop = min(2 * start, len(places))
        points = np.arange(start, stop)
        if most:
            points = evenly(points, most)
        # At least half of the places up to `stop` come before any of these points.
        yield from _level_neighbours(places[:stop], points, count, candidates=2 * count)


def _level_neighbours(
    places: np.ndarray, points: np.ndarray, count: int, candidates: int
) -> Iterator[NeighbourBatch]:
    """Find each point's nearest `candidates` among the places, and keep the first `count` earlier ones."""
    tree = KDTree(places, balanced_tree=False, compact_nodes=False)  # the quickest to build
    for batch in np.array_split(points, len(points) // _POINTS_AT_ONCE + 1):
        _, nearest = tree.query(places[batch], candidates)
        is_later = nearest >= batch[:, None]
        earlier_first = np.argsort(is_later, axis=1, kind="stable")
        kept = np.take_along_axis(nearest, earlier_first[:, :count], axis=1)
        yield NeighbourBatch(batch, np.where(kept < batch[:, None], kept, NO_NEIGHBOUR))
