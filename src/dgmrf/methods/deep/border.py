"""How smooth fields meet the zero padding, for the preconditioner.

Some borders pin a field to zero. At others a thin boundary layer satisfies the filters, and the field behind
it is free. Coarse corrections must have the shape of that layer, or they cost far more than they should.
"""

from collections.abc import Callable

import numpy as np

from dgmrf.core.prior import Border

_BAND, _PROBE_LENGTH, _PROBE_WIDTH = 8, 32, 48  # cells; multiples of any prior's period


def padded_border(multiply: Callable[[np.ndarray], np.ndarray], shape: tuple[int, ...]) -> Border:
    """`multiply` applies the precision to a batch of fields of any size."""
    channels, rows, columns = shape
    profile, stiffness = np.ones(shape), np.zeros(shape)

    def transposed(fields: np.ndarray) -> np.ndarray:
        return multiply(np.ascontiguousarray(fields.swapaxes(-1, -2))).swapaxes(-1, -2)

    for channel in range(channels):
        down, down_cost = _across(multiply, channels, channel, rows)
        right, right_cost = _across(transposed, channels, channel, columns)
        profile[channel], stiffness[channel] = np.outer(down, right), np.add.outer(down_cost, right_cost)
    return Border(profile, stiffness)


def _across(
    multiply: Callable[[np.ndarray], np.ndarray], channels: int, channel: int, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """The profile and its cost down the rows, from fields that are constant along them."""
    length = min(size, _PROBE_LENGTH)
    band = min(_BAND, length // 3)
    ends = np.r_[:band, -band:0].astype(int)
    lines = np.vstack([np.eye(length)[ends], np.ones(length)])
    fields = np.zeros((len(lines), channels, length, _PROBE_WIDTH))
    fields[:, channel] = lines[..., None]
    middle = _PROBE_WIDTH // 2
    forces = multiply(fields)[:, channel, :, middle : middle + 4].mean(-1)
    forces[-1] -= np.median(forces[-1])  # what a constant costs anywhere is not the border's doing
    change = -np.linalg.lstsq(forces[:-1, ends], forces[-1, ends])[0]
    left = forces[-1] + change @ forces[:-1]
    profile, cost = np.ones(size), np.zeros(size)
    profile[ends] += change
    cost[[band, -band - 1]] = np.maximum([left[: length // 2].sum(), left[length // 2 :].sum()], 0)
    return profile, cost
