"""The exact diagonal of GᵀG for a chain of steps, at a cost that does not grow with the grid.

A cell's entry depends only on which borders are within the filters' reach, and on the cell's place within
the prior's period. So a small grid, with both borders and one period between them, holds every value.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dgmrf.methods.deep.activation import Values
from dgmrf.methods.deep.steps import SQUEEZE, Step


class _Reach(NamedTuple):
    """How a chain behaves along one axis, in cells of its input."""

    before: int  # how far an impulse spreads towards the first border, rounded up to whole periods
    after: int  # and towards the last border
    period: int  # the chain repeats every so many cells


def column_norms(
    steps: Sequence[Step], shape: tuple[int, ...], linear: Callable[[np.ndarray], Values]
) -> Values:
    """Return the squared norm of each column of G, which is diag(GᵀG), as a field of `shape`.

    `shape` is (channels, rows, columns). `linear` applies G to a batch of fields of any size, and `steps`
    tell how far it reaches. If `linear` returns a tensor then so does this, and it can be differentiated.
    """
    channels, rows, columns = shape
    small_rows = _small_grid_positions(_reach(steps, axis=0), rows)
    small_columns = _small_grid_positions(_reach(steps, axis=1), columns)
    small_shape = (channels, int(small_rows[-1]) + 1, int(small_columns[-1]) + 1)

    impulses = np.eye(math.prod(small_shape)).reshape(-1, *small_shape)
    small_norms = (linear(impulses) ** 2).sum((1, 2, 3)).reshape(small_shape)
    return small_norms[:, :, small_columns][:, small_rows]


def _reach(steps: Sequence[Step], axis: int) -> _Reach:
    """Add up the reach of the steps along an axis. After a squeeze, one cell spans two of the input's."""
    before = 0
    after = 0
    period = 1
    for step in steps:
        if step is SQUEEZE:
            period *= 2
            continue
        shifts = [offset[axis] for offset in step.offsets]
        before += period * max(0, *shifts)
        after -= period * min(0, *shifts)
    return _Reach(period * math.ceil(before / period), period * math.ceil(after / period), period)


def _small_grid_positions(reach: _Reach, length: int) -> np.ndarray:
    """Return, for each position along an axis, the position in the small grid that sees the same borders."""
    positions = np.arange(length)
    left_out = length - (reach.before + reach.period + reach.after)
    if left_out <= 0:
        return positions
    near_start = positions < reach.before
    near_end = positions >= length - reach.after
    in_the_middle = reach.before + (positions - reach.before) % reach.period
    return np.select([near_start, near_end], [positions, positions - left_out], in_the_middle)
