"""The regular lattice on which points lie, though their coordinates be rounded and some be absent."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

# Any rounded points lie on a lattice that is fine enough. These limits keep scattered points from being
# taken for a lattice with gaps. All were set by judgement.
LEAST_SHARE_OF_CELLS = 0.01  # that must have a point
_LEAST_SHARE_OF_LINES = 0.1  # along one axis, that must have a point
_LEAST_SHARE_IF_LEAPING = 0.3  # the same, where the gaps between lines come in very different sizes
_ROUNDED_MISFIT = 0.25  # of a step, by which a rounded coordinate may miss its line
_EXACT_MISFIT = 1e-6  # of a step, below which the coordinates were not rounded at all
_LEAP = 4  # the ratio of two sizes of gap, beyond which the smaller may be a difference in rounding
_SINGLE_STEP = 1.7  # times the smallest gap; a gap of two steps is wider, even after rounding


@dataclass(frozen=True)
class GridAxis:
    """One axis of a grid, and where along it each row of a listing lies."""

    index: np.ndarray  # for each row, into `centres`
    centres: np.ndarray

    def reversed(self) -> "GridAxis":
        """Return the same axis, running the other way."""
        return GridAxis(self.centres.size - 1 - self.index, self.centres[::-1])


class FittedLattice(NamedTuple):
    """The two axes of a lattice."""

    rows: GridAxis  # with y falling
    columns: GridAxis  # with x rising


def fit_lattice(x: np.ndarray, y: np.ndarray) -> FittedLattice | None:
    """Return the lattice on which the points lie, or None if there is none."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return None
    # A point that is listed for many dates is no more evidence of a lattice than one that is listed once.
    points, point_index = np.unique(x + 1j * y, return_inverse=True)
    rows = _fit_axis(points.imag)
    columns = _fit_axis(points.real)
    if rows is None or columns is None:
        return None
    if points.size < LEAST_SHARE_OF_CELLS * rows.centres.size * columns.centres.size:
        return None
    return FittedLattice(
        rows=GridAxis(rows.index[point_index], rows.centres).reversed(),
        columns=GridAxis(columns.index[point_index], columns.centres),
    )


def _fit_axis(coordinates: np.ndarray) -> GridAxis | None:
    """Return evenly spaced, rising lines such that each coordinate is on one, or None."""
    distinct, distinct_index = np.unique(coordinates, return_inverse=True)
    if distinct.size == 1:
        return GridAxis(distinct_index, distinct)

    # Either every gap is whole steps, or those below a leap in size come from one line rounded in two ways.
    gaps = np.diff(distinct)
    sizes = np.sort(gaps)
    sizes_after_leaps = sizes[1:][sizes[1:] > _LEAP * sizes[:-1]]
    least_share = _LEAST_SHARE_IF_LEAPING if sizes_after_leaps.size else _LEAST_SHARE_OF_LINES
    # Coordinates that never repeat would fit some lattice loosely by chance, so they must fit it exactly.
    may_be_rounded = distinct.size < coordinates.size

    for smallest_step in (sizes[0], *sizes_after_leaps[::-1]):
        step = gaps[(gaps >= smallest_step) & (gaps < _SINGLE_STEP * smallest_step)].mean()
        lines = np.concatenate([[0], np.cumsum(np.rint(gaps / step))])
        if np.unique(lines).size < least_share * (lines[-1] + 1):
            continue
        centres = _fitted_centres(distinct, lines, may_be_rounded)
        if centres is not None:
            return GridAxis(lines.astype(int)[distinct_index], centres)
    return None


def _fitted_centres(coordinates: np.ndarray, lines: np.ndarray, may_be_rounded: bool) -> np.ndarray | None:
    """Fit coordinate = start + step · line. Return that of every line, or None if the fit is poor."""
    count = int(lines[-1]) + 1
    step, shift = np.polyfit(lines, coordinates - coordinates[0], deg=1)
    start = coordinates[0] + shift
    misfit = np.abs(start + step * lines - coordinates).max() / step
    if misfit < _EXACT_MISFIT:  # keep the file's own numbers at the ends
        return np.linspace(coordinates[0], coordinates[-1], count)
    if may_be_rounded and misfit <= _ROUNDED_MISFIT:
        return start + step * np.arange(count)
    return None
