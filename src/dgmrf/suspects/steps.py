"""The steps between adjacent cells of a stack. A wrong patch shows in them by its edges."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

LEAST_DATES = 5  # for the other dates to say what the ground looks like
_NEARBY_DATES = 4  # on each side
_CLIPPED_AT = 6  # usual steps; one date's wrong edge must not pass for the ground of the others
_TINY = 1e-30


@dataclass(frozen=True)
class Steps:
    """Each cell's steps to the next one down and to the next one across, (2, slices, rows, columns).

    A step is NaN where either cell is unknown, and beyond the grid.
    """

    sizes: np.ndarray
    usual: np.ndarray  # (slices,): their mean absolute size

    @classmethod
    def of(cls, values: np.ndarray) -> "Steps":
        """Take the steps of a stack with NaN gaps."""
        sizes = np.full((2, *values.shape), np.nan, np.float32)
        sizes[0, :, :-1] = np.diff(values, axis=1)
        sizes[1, :, :, :-1] = np.diff(values, axis=2)
        return cls._measured(sizes)

    @property
    def unit(self) -> float:
        """The usual step of the usual slice."""
        varying = self.usual[self.usual > 2 * _TINY]
        return float(np.median(varying)) if len(varying) else 1.0

    @classmethod
    def _measured(cls, sizes: np.ndarray) -> "Steps":
        is_known = ~np.isnan(sizes)
        absolute = np.abs(np.where(is_known, sizes, 0))
        counts = np.maximum(is_known.sum(axis=(0, 2, 3)), 1)
        first_guess = absolute.sum(axis=(0, 2, 3)) / counts
        clipped = np.minimum(absolute, (_CLIPPED_AT * first_guess[:, None, None]).astype(np.float32))
        return cls(sizes, clipped.sum(axis=(0, 2, 3)) / counts + _TINY)

    def against_the_ground(self) -> "Ground":
        """Compare each date of a series, in order of time, with the mean steps of the dates around it."""
        is_known = ~np.isnan(self.sizes)
        usual = self.usual.astype(np.float32)[:, None, None]
        own = np.where(is_known, self.sizes / usual, 0).clip(-_CLIPPED_AT, _CLIPPED_AT)
        others = _sum_of_nearby_dates(is_known.astype(np.float32))
        ground = _sum_of_nearby_dates(own) / np.maximum(others, 1)
        ground *= is_known

        def total(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            return np.einsum("asij,asij->s", first, second).astype(float)

        shared = total(own, ground)
        power = total(ground, ground) + _TINY
        likeness = shared / np.sqrt(power * total(own * (others > 0.5), own) + _TINY)
        slopes = (shared / power).clip(0).astype(np.float32)[:, None, None]
        return Ground(likeness, Steps._measured(self.sizes - slopes * usual * ground))


@dataclass(frozen=True)
class Ground:
    """How the dates of a series show the pattern that they share."""

    likeness: np.ndarray  # (dates,): the correlation of each date's steps with those of the dates around it
    rest: Steps  # what that pattern leaves of the steps


def _sum_of_nearby_dates(sizes: np.ndarray) -> np.ndarray:
    width = 2 * _NEARBY_DATES + 1
    return width * ndimage.uniform_filter1d(sizes, width, axis=1, mode="constant") - sizes
