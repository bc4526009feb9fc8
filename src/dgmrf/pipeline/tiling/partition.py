"""How a job is cut up: a large grid into overlapping tiles, and a long stack into batches of slices."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dgmrf.core.memory import MOST_CELLS, MOST_CELLS_A_SLICE

# Where no source is given, a tuned number here was set by judgement.

# Sizes in cells. With them a job peaks under 2 GiB, and tiles score within 2 % of a whole solve
# (docs/large.md). The first four are multiples of BLOCK.
TILE = 1024  # the side of a tile's own cells
HALO = 96  # solved beyond them on each side
FEATHER = 32  # blended on each side of the line between two tiles
WINDOW = 384  # the side of a window to learn from
BLOCK = 8  # the side of a cell of the coarse grid
NEAR = 16  # at this distance from the nearest observed cell, the coarse fill starts to count,
FAR = 112  # and at this one it has taken over

WHOLE_GRID = MOST_CELLS_A_SLICE  # cells of a slice that are solved at once
BATCH = MOST_CELLS  # cells of a stack that are held at once
CONTEXT = 2  # slices on each side of a batch that only lend to it
_MOST_LAYERS_A_FULL_TILE = 32  # slices times means, sds and samples; with more, a tile has half the side
# Slices are reordered within runs of at most so many batches and slices. Dask may hold a run's chunks
# at once, and likeness is judged for every pair.
_BATCHES_A_RUN = 16
_SLICES_A_RUN = 1000


@dataclass(frozen=True)
class Span:
    """A tile along one axis."""

    own: slice  # these partition the axis
    kept: slice  # those, and the strips that are blended with its neighbours
    solved: slice  # those, and the halo

    def weights(self) -> np.ndarray:
        """Return its weight at each cell that is kept. With those of the neighbours, they sum to one."""
        centres = np.arange(self.kept.start, self.kept.stop) + 0.5
        rise = np.ones_like(centres)
        if self.kept.start < self.own.start:
            rise = np.minimum(rise, (centres - self.kept.start) / (2 * FEATHER))
        if self.kept.stop > self.own.stop:
            rise = np.minimum(rise, (self.kept.stop - centres) / (2 * FEATHER))
        return smoothstep(rise)


class Tile(NamedTuple):
    """One tile, by its spans."""

    down: Span
    across: Span


class TilePlace(NamedTuple):
    """Where a tile lies among the others."""

    row: int
    column: int

    @property
    def name(self) -> str:
        """The name under which its piece is kept."""
        return f"tile-{self.row}-{self.column}"


class Batch(NamedTuple):
    """Some slices of a stack."""

    read: list[int]  # their indices
    own: slice  # of `read`; the others only lend


def smoothstep(share: np.ndarray) -> np.ndarray:
    """Return a curve from 0 to 1 that is level at both ends, so that a blend shows no crease."""
    return share**2 * (3 - 2 * share)


def fits_in_memory(shape: tuple[int, ...]) -> bool:
    """Return whether a raster of this shape, with space last, is filled whole."""
    return math.prod(shape[-2:]) <= WHOLE_GRID and math.prod(shape) <= BATCH


def tiles(shape: tuple[int, ...], samples: int) -> list[list[Tile]]:
    """Return the tiles of a raster, row by row."""
    slices, rows, columns = shape
    layers = slices * (2 + samples)
    side = TILE if layers <= _MOST_LAYERS_A_FULL_TILE else TILE // 2
    return [[Tile(down, across) for across in spans(columns, side)] for down in spans(rows, side)]


def spans(length: int, side: int) -> list[Span]:
    """Cut one axis into tiles. A sliver at the end joins the tile before it."""
    sliver = max(side // 4, 2 * FEATHER)
    edges = [*range(0, max(length - sliver, 1), side), length]

    def widened(start: int, stop: int, margin: int) -> slice:
        return slice(max(start - margin, 0), min(stop + margin, length))

    return [
        Span(own=slice(start, stop), kept=widened(start, stop, FEATHER), solved=widened(start, stop, HALO))
        for start, stop in pairwise(edges)
    ]


def batches(slices: int, cells: int, independent: bool) -> list[slice]:
    """Cut a stack, whose slices have that many cells, into batches that leave room for their lenders."""
    most = max(BATCH // min(cells, WHOLE_GRID), 2 * CONTEXT + 1)
    most_own = most if independent else most - 2 * CONTEXT
    count = 1 if slices <= most else math.ceil(slices / most_own)
    edges = [slices * number // count for number in range(count + 1)]
    return [slice(start, stop) for start, stop in pairwise(edges)]


def with_context(own: slice, lenders: np.ndarray) -> Batch:
    """Add the nearest of the `lenders`, which are indices in rising order, on each side of a batch."""
    before = lenders[lenders < own.start][-CONTEXT:].tolist()
    after = lenders[lenders >= own.stop][:CONTEXT].tolist()
    read = [*before, *range(own.start, own.stop), *after]
    return Batch(read, slice(len(before), len(read) - len(after)))


def runs(slices: int, cells: int) -> list[slice]:
    """Return the runs of slices within which a long stack may be reordered."""
    length = min(_BATCHES_A_RUN * BATCH // min(cells, WHOLE_GRID), _SLICES_A_RUN)
    return [slice(start, start + length) for start in range(0, slices, length)]


def within(part: slice, whole: slice) -> slice:
    """Return `part`, counted from the start of `whole`."""
    return slice(part.start - whole.start, part.stop - whole.start)


def in_blocks(cells: slice) -> slice:
    """Return the cells of the coarse grid that cover these."""
    return slice(cells.start // BLOCK, math.ceil(cells.stop / BLOCK))
