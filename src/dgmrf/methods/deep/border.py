"""How smooth fields meet the zero padding, for the preconditioner.

Some borders pin a field to zero. At others a thin boundary layer satisfies the filters, and the field behind
it is free. Coarse corrections must have the shape of that layer, or they cost far more than they should.
The layer is found by experiment: the prior is applied to a small grid of test fields.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dgmrf.core.prior import Border

# Multiplies a batch of fields (batch, channels, rows, columns), of any size, by the prior's precision Q.
BatchProduct = Callable[[np.ndarray], np.ndarray]

# A prior with two squeezes, the most that it can have, repeats every four cells.
_LONGEST_PERIOD = 4
# In cells: the depth of a boundary layer, and the size of the test grid, whose middle should be out of the
# borders' reach. They were set by judgement, and must be multiples of the longest period.
_LAYER_DEPTH = 8
_TEST_ROWS = 32
_TEST_COLUMNS = 48


class _Section(NamedTuple):
    """A `Border` along one axis. Each field has an entry for each position on that axis."""

    profile: np.ndarray
    stiffness: np.ndarray


def padded_border(multiply: BatchProduct, shape: tuple[int, ...]) -> Border:
    """Return the cheapest way for a field of ones to meet the zero padding, and what it still costs.

    `shape` is (channels, rows, columns). Each channel and each axis is treated on its own.
    """
    channels, rows, columns = shape

    def multiply_transposed(fields: np.ndarray) -> np.ndarray:
        transposed = np.ascontiguousarray(fields.swapaxes(-1, -2))
        return multiply(transposed).swapaxes(-1, -2)

    profile = np.ones(shape)
    stiffness = np.zeros(shape)
    for channel in range(channels):
        down = _section(multiply, channels, channel, rows)
        across = _section(multiply_transposed, channels, channel, columns)
        profile[channel] = np.outer(down.profile, across.profile)
        stiffness[channel] = np.add.outer(down.stiffness, across.stiffness)
    return Border(profile, stiffness)


def _section(multiply: BatchProduct, channels: int, channel: int, rows: int) -> _Section:
    """Find one channel's boundary layers at the top and the bottom of a grid with that many rows."""
    test_rows = min(rows, _TEST_ROWS)
    depth = min(_LAYER_DEPTH, test_rows // 3)
    layer_rows = np.r_[:depth, -depth:0].astype(int)

    # The test profiles are an impulse in each row of the two layers, and then a constant.
    profiles = np.vstack([np.eye(test_rows)[layer_rows], np.ones(test_rows)])
    forces = _forces(multiply, channels, channel, profiles)
    impulse_forces = forces[:-1]
    # What a constant costs everywhere is not the border's doing.
    constant_force = forces[-1] - np.median(forces[-1])

    # The energy is least when the layers have moved so that no force is left on them.
    change = -np.linalg.lstsq(impulse_forces[:, layer_rows], constant_force[layer_rows])[0]
    profile = np.ones(rows)
    profile[layer_rows] += change

    # The force that remains on each half of the grid is put on the first row behind its layer.
    remaining = constant_force + change @ impulse_forces
    half = test_rows // 2
    stiffness = np.zeros(rows)
    stiffness[depth] = np.maximum(remaining[:half].sum(), 0)
    stiffness[-depth - 1] = np.maximum(remaining[half:].sum(), 0)
    return _Section(profile, stiffness)


def _forces(multiply: BatchProduct, channels: int, channel: int, profiles: np.ndarray) -> np.ndarray:
    """Return Q x, far from the side borders, for fields x that are constant along each row.

    `profiles` gives the value of each row in one channel. It and the result are (fields, rows).
    """
    count, rows = profiles.shape
    fields = np.zeros((count, channels, rows, _TEST_COLUMNS))
    fields[:, channel] = profiles[..., None]
    middle = _TEST_COLUMNS // 2
    return multiply(fields)[:, channel, :, middle : middle + _LONGEST_PERIOD].mean(-1)
