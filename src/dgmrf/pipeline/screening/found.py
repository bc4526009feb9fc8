"""What the search for wrong values has found."""

from dataclasses import dataclass

import numpy as np

from dgmrf.suspects import SUSPECT

MOST_LISTED = 1000  # suspects that a report lists one by one


@dataclass(frozen=True)
class Doubts:
    """The few values of a block whose chance of being wrong is worth keeping."""

    cells: np.ndarray  # flat indices in the whole data
    chances: np.ndarray
    values: np.ndarray


@dataclass(frozen=True)
class Tally:
    """How many suspects each slice has, and the first of them."""

    counts: np.ndarray
    first: Doubts

    @classmethod
    def of(cls, shape: tuple[int, ...], *of_blocks: Doubts) -> "Tally":
        """Count the suspects of data that have this shape."""
        slices, rows, columns = shape
        cells = np.concatenate([block.cells for block in of_blocks])
        chances = np.concatenate([block.chances for block in of_blocks])
        values = np.concatenate([block.values for block in of_blocks])
        suspects = np.flatnonzero(chances > SUSPECT)
        counts = np.bincount(cells[suspects] // (rows * columns), minlength=slices)
        first = suspects[np.argsort(cells[suspects])[:MOST_LISTED]]
        return cls(counts, Doubts(cells[first], chances[first], values[first]))

    @property
    def total(self) -> int:
        """The number of suspects in all slices."""
        return int(self.counts.sum())


@dataclass(frozen=True)
class Suspects:
    """Each of the three may be on Dask."""

    values: np.ndarray  # all of the data, as they were given
    chance: np.ndarray  # of each being wrong
    tally: Tally
