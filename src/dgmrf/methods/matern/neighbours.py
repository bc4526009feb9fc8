"""The nearest earlier points, on which Vecchia's approximation conditions each point."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial import KDTree

from dgmrf.core.thinning import evenly

_FIRST_POINTS = 512


def earlier_neighbours(
    places: np.ndarray, count: int, most: int | None = None
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Some points at a time, and for each the nearest of those before it, with −1 for none.

    After the first few hundred, only the `most` of each doubling of their number are taken.
    """
    start, stop = 0, min(len(places), _FIRST_POINTS)
    while start < stop:
        tree = KDTree(places[:stop], balanced_tree=False, compact_nodes=False)
        level = evenly(np.arange(start, stop), most if start and most else stop)
        for rows in np.array_split(level, len(level) // 50_000 + 1):
            near = tree.query(places[rows], 2 * count if start else max(stop, count))[1]
            near = np.take_along_axis(near, np.argsort(near >= rows[:, None], 1, kind="stable")[:, :count], 1)
            yield rows, np.where(near < rows[:, None], near, -1)
        start, stop = stop, min(2 * stop, len(places))
