"""The search for wrong values. It comes before the warp and the fit, which would take the damage first.

Large data are searched in blocks, so memory stays flat.
"""

import math
from dataclasses import dataclass, replace
from itertools import groupby, product

import numpy as np

from dgmrf.core.data import Data, Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.core.settings import EFFORTS
from dgmrf.pipeline.lazy import Lazy, as_one_task, cellwise, when_ready
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.piece import fill_piece
from dgmrf.pipeline.plan import IN_TILES, TRUST, Plan, make_plan
from dgmrf.pipeline.screening.found import Doubts, Suspects, Tally
from dgmrf.pipeline.tiling import partition
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.suspects import SUSPECT, chance_of_being_wrong

_MOST_CELLS = 3_000_000  # of a block; the search takes about 120 bytes for each
_LEAST_SIDE = 128
_LEAST_KEPT_CHANCE = 0.01  # a smaller one is given as zero


@dataclass(frozen=True)
class _Block:
    """Some of the data. What is read around its own cells is only compared with."""

    own: Window
    read: Window


def find_suspects(data: Data, plan: Plan, runner: Runner, may_wait: bool) -> Suspects | None:
    """Return each value's chance of being wrong, or None if all are trusted.

    With `may_wait`, the search is left on Dask for the caller to compute.
    """
    if plan.suspects.name == TRUST:
        return None
    blocks = _blocks(data, plan)
    if len(blocks) == 1 and data.is_in_memory and not may_wait:
        found = [_search(data, blocks[0], data.shape, plan.options)]
    else:
        found = _search_tasks(data, blocks, plan.options)
        if not may_wait:
            found = runner.part(0).compute(found)
    if not may_wait and not any(doubts.cells.size for doubts in found):
        return None

    if data.is_in_memory and not may_wait:
        chance = np.zeros(data.shape, np.float32)
        for doubts in found:
            chance.flat[doubts.cells] = doubts.chances
    else:
        chance = _chance_on_dask(found, blocks, data.shape)
    return Suspects(data.values, chance, when_ready(Tally.of, data.shape, *found))


def without_suspects(data: Data, suspects: Suspects | None) -> Data:
    """Return the data with their suspects as gaps."""
    if suspects is None:
        return data
    return replace(data, values=cellwise(_as_gaps, SUSPECT, data.values, suspects.chance))


def _as_gaps(most_chance: float, values: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return np.where(chance > most_chance, np.nan, values)


def _blocks(data: Data, plan: Plan) -> list[_Block]:
    """In the order of their slices, then their rows, and then their columns."""
    slices, rows, columns = data.shape
    if not isinstance(data, Raster):
        whole = Window(slice(0, slices), slice(0, rows), slice(0, columns))
        return [_Block(whole, whole)]
    blocks = []
    context = 0 if plan.options.independent else partition.CONTEXT
    for own in partition.batches(slices, rows * columns, plan.options.independent):
        read = slice(max(own.start - context, 0), min(own.stop + context, slices))
        most_cells = _MOST_CELLS // (read.stop - read.start)
        fits_whole = rows * columns <= most_cells
        side = max(rows, columns) if fits_whole else max(math.isqrt(most_cells), _LEAST_SIDE)
        if plan.partition.name == IN_TILES:
            side = min(side, partition.TILE)
        for down, across in product(partition.spans(rows, side), partition.spans(columns, side)):
            blocks.append(_Block(Window(own, down.own, across.own), Window(read, down.kept, across.kept)))
    return blocks


def _search_tasks(data: Data, blocks: list[_Block], options: Options) -> list[Doubts]:
    import dask

    assert isinstance(data, Raster)
    if len(blocks) > 1:  # Dask runs them side by side
        options = replace(options, threads=1)
    bare = replace(data, covariates=())  # they need not be read
    shared_options = as_one_task(replace(options, model=None))
    search = dask.delayed(_search)
    return [search(bare.cut(block.read), as_one_task(block), data.shape, shared_options) for block in blocks]


def _search(data: Data, block: _Block, whole_shape: tuple[int, ...], options: Options) -> Doubts:
    """`data` are what the block reads."""

    def quick_fill(raster: Raster) -> Prediction:
        quick = Options(effort=EFFORTS["fast"], seed=options.seed, threads=options.threads)
        return fill_piece(raster, make_plan(raster, quick)).prediction

    data = replace(data, covariates=tuple(each for each in data.covariates if each.is_axis)).in_float64()
    share_of_all = data.values.size / np.prod(whole_shape, dtype=float)
    if options.independent and len(data.values) > 1:
        slices = [data.pick([index]) for index in range(len(data.values))]
        chance = np.concatenate([chance_of_being_wrong(each, quick_fill) for each in slices])
    else:
        chance = chance_of_being_wrong(data, quick_fill, share_of_all)

    own = Window(*(partition.within(part, whole) for part, whole in zip(block.own, block.read, strict=True)))
    kept = np.nonzero(chance[own] > _LEAST_KEPT_CHANCE)
    in_the_whole = [indices + span.start for indices, span in zip(kept, block.own, strict=True)]
    cells = np.ravel_multi_index(in_the_whole, whole_shape)
    return Doubts(cells, chance[own][kept], data.values[own][kept])


def _chance_on_dask(found: list[Doubts], blocks: list[_Block], shape: tuple[int, ...]) -> Lazy:
    import dask
    import dask.array as da

    arrays = {}
    for block, doubts in zip(blocks, found, strict=True):
        corner = tuple(span.start for span in block.own)
        size = tuple(span.stop - span.start for span in block.own)
        doubts = as_one_task(doubts) if isinstance(doubts, Doubts) else doubts
        arrays[corner] = da.from_delayed(dask.delayed(_dense)(doubts, shape, corner, size), size, np.float32)

    def rows_of(corners: list[tuple[int, ...]]) -> list[list[Lazy]]:
        return [[arrays[each] for each in row] for _, row in groupby(corners, key=lambda each: each[1])]

    return da.block([rows_of(list(batch)) for _, batch in groupby(arrays, key=lambda each: each[0])])


def _dense(
    doubts: Doubts, whole_shape: tuple[int, ...], corner: tuple[int, ...], size: tuple[int, ...]
) -> np.ndarray:
    chance = np.zeros(size, np.float32)
    indices = np.unravel_index(doubts.cells, whole_shape)
    chance[tuple(along - start for along, start in zip(indices, corner, strict=True))] = doubts.chances
    return chance
