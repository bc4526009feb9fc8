"""The level and the size of values, by which a method standardises them."""

from typing import NamedTuple

import numpy as np


class Units(NamedTuple):
    """The mean and the standard deviation of some values."""

    centre: float
    spread: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Units":
        """Measure the finite values, without overflow. Equal values have a spread of exactly zero."""
        values = values[np.isfinite(values)]
        if values.size == 0:
            return cls(0.0, 0.0)
        if values.min() == values.max():
            return cls(float(values[0]), 0.0)
        largest = float(np.abs(values).max())
        shrunk = values / largest
        return cls(largest * float(shrunk.mean()), largest * float(shrunk.std()))

    def standardise(self, values: np.ndarray) -> np.ndarray:
        """Return the values less the centre, over the spread if there is one."""
        return (values - self.centre) / (self.spread or 1)


def neighbour_step(plane: np.ndarray) -> float:
    """Return the rms difference of neighbouring cells that are both known, or zero if there are none."""
    steps = np.concatenate([np.diff(plane, axis=axis).ravel() for axis in (0, 1)])
    units = Units.of(steps)
    return float(np.hypot(units.centre, units.spread))
