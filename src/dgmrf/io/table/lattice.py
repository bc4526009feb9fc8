"""The regular lattice that a list of coordinates lies on, though they be rounded and some be absent."""

from dataclasses import dataclass

import numpy as np

TOLERANCE = 0.25  # of a step
SPARSEST = 0.01  # any rounded points lie on a lattice that is fine enough; this share of it must be listed


@dataclass(frozen=True)
class Axis:
    index: np.ndarray  # of each point
    centres: np.ndarray

    def reversed(self) -> "Axis":
        return Axis(self.centres.size - 1 - self.index, self.centres[::-1])


def fit_lattice(x: np.ndarray, y: np.ndarray) -> tuple[Axis, Axis] | None:
    """The rows (y falling) and the columns (x rising), or None if the points lie on no lattice."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    # A point that is listed for many dates is no more evidence of a lattice than one that is listed once.
    points, which = np.unique(x + 1j * y, return_inverse=True)
    rows, columns = _fit_axis(points.imag), _fit_axis(points.real)
    if rows is None or columns is None or points.size < SPARSEST * rows.centres.size * columns.centres.size:
        return None
    return Axis(rows.index[which], rows.centres).reversed(), Axis(columns.index[which], columns.centres)


def _fit_axis(coordinates: np.ndarray) -> Axis | None:
    distinct, which = np.unique(coordinates, return_inverse=True)
    if distinct.size == 1:
        return Axis(which, distinct)
    gaps = np.diff(distinct)
    # Either every gap is whole steps, or those under a leap in size are one line rounded two ways.
    ranked = np.sort(gaps)
    leaps = ranked[1:][ranked[1:] > 4 * ranked[:-1]]
    for smallest in (ranked[0], *leaps[::-1]):
        step = gaps[(gaps >= smallest) & (gaps < 1.7 * smallest)].mean()
        index = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
        if np.unique(index).size < (0.1 if smallest == ranked[0] and not leaps.size else 0.3) * (
            index[-1] + 1
        ):
            continue
        step, start = np.polyfit(index, distinct - distinct[0], 1)
        misfit = np.abs(distinct[0] + start + step * index - distinct).max() / step
        if misfit < 1e-6:  # exact: keep the file's own numbers at the ends
            return Axis(index.astype(int)[which], np.linspace(distinct[0], distinct[-1], int(index[-1]) + 1))
        if misfit <= TOLERANCE and distinct.size < coordinates.size:
            return Axis(index.astype(int)[which], distinct[0] + start + step * np.arange(index[-1] + 1))
    return None
