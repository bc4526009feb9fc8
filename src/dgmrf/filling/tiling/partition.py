"""How a job is cut up: a large grid into overlapping tiles, and a long stack into batches of slices."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

# Sizes in cells. The first four are multiples of BLOCK.
TILE = 1024  # the side of a tile's own cells
HALO = 96  # solved beyond them on each side
FEATHER = 32  # blended on each side of the line between two tiles
WINDOW = 384  # the side of a window to learn from
BLOCK = 8  # the side of a cell of the coarse grid
# At these distances from the nearest observed cell, the coarse fill starts to count, and takes over.
NEAR, FAR = 16, 112

WHOLE_GRID = 2_000_000  # cells of a slice that are solved at once
BATCH = 16_000_000  # cells of a stack that are held at once
CONTEXT = 2  # slices on each side of a batch that only lend to it
# Slices are reordered within runs of at most so many batches and slices. Dask may hold a run's chunks
# at once, and likeness is judged for every pair.
RUN_BATCHES, RUN_SLICES = 16, 1000


@dataclass(frozen=True)
class Span:
    """A tile along one axis."""

    own: slice  # these partition the axis
    kept: slice
    solved: slice

    def weights(self) -> np.ndarray:
        """Over `kept`. With those of the neighbours, they sum to one."""
        centres = np.arange(self.kept.start, self.kept.stop) + 0.5
        rise = np.ones_like(centres)
        if self.kept.start < self.own.start:
            rise = np.minimum(rise, (centres - self.kept.start) / (2 * FEATHER))
        if self.kept.stop > self.own.stop:
            rise = np.minimum(rise, (self.kept.stop - centres) / (2 * FEATHER))
        return rise**2 * (3 - 2 * rise)


class Batch(NamedTuple):
    read: list[int]  # the numbers of its slices
    own: slice  # of `read`; the others only lend


def spans(length: int, side: int) -> list[Span]:
    """A sliver at the end joins the tile before it."""
    edges = [*range(0, max(length - max(side // 4, 2 * FEATHER), 1), side), length]
    return [
        Span(*(slice(max(start - more, 0), min(stop + more, length)) for more in (0, FEATHER, HALO)))
        for start, stop in pairwise(edges)
    ]


def tile_side(slices: int, samples: int) -> int:
    """Smaller where a tile has many layers to hold."""
    return TILE if slices * (2 + samples) <= 32 else TILE // 2


def batches(slices: int, cells: int, independent: bool) -> list[slice]:
    """Each leaves room for the slices that lend to it."""
    most = max(BATCH // min(cells, WHOLE_GRID), 2 * CONTEXT + 1)
    count = 1 if slices <= most else -(-slices // (most if independent else most - 2 * CONTEXT))
    edges = [slices * number // count for number in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def with_context(own: slice, lenders: np.ndarray) -> Batch:
    """With the nearest of `lenders`, which are slice numbers in rising order, on each side."""
    before, after = lenders[lenders < own.start][-CONTEXT:], lenders[lenders >= own.stop][:CONTEXT]
    read = [*before.tolist(), *range(own.start, own.stop), *after.tolist()]
    return Batch(read, slice(len(before), len(read) - len(after)))


def runs(slices: int, cells: int) -> list[slice]:
    length = min(RUN_BATCHES * BATCH // min(cells, WHOLE_GRID), RUN_SLICES)
    return [slice(start, start + length) for start in range(0, slices, length)]


def within(part: slice, whole: slice) -> slice:
    """`part`, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def in_blocks(cells: slice) -> slice:
    """The cells of the coarse grid that cover these."""
    return slice(cells.start // BLOCK, -(-cells.stop // BLOCK))


def fits_in_memory(shape: tuple[int, ...]) -> bool:
    """Whether a scene of this shape (space last) is filled whole."""
    return math.prod(shape[-2:]) <= WHOLE_GRID and math.prod(shape) <= BATCH
