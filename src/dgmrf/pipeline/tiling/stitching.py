"""The tiles of a large raster, blended into one prediction on Dask, and their accounts as one."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from operator import attrgetter

import dask
import dask.array as da
import numpy as np

from dgmrf.core.data import Raster, Window
from dgmrf.core.prediction import Prediction
from dgmrf.pipeline.accounts import Account
from dgmrf.pipeline.lazy import Lazy
from dgmrf.pipeline.part import noise_of_cells
from dgmrf.pipeline.tiling.partition import Span, Tile, TilePlace, within

LayerOf = Callable[[Prediction], np.ndarray]  # picks the mean, the sd or one deviation


def stitched(
    raster: Raster,
    tiles: list[list[Tile]],
    pieces: dict[TilePlace, Prediction],
    noise: list[float],
    samples: int,
) -> Prediction:
    """Return the prediction of the whole raster.

    `pieces` are stand-ins for those of the tiles that had something to fill. The other tiles pass the data
    through, with the `noise` of each slice as their sd.
    """
    dtype = raster.values.dtype
    bare = replace(raster, covariates=())
    places = [[TilePlace(row, column) for column in range(len(tiles[0]))] for row in range(len(tiles))]
    passed_through = {
        place: dask.delayed(_passed_through)(bare.crop(tile.down.own, tile.across.own), noise, samples)
        for row_of_places, row_of_tiles in zip(places, tiles, strict=True)
        for place, tile in zip(row_of_places, row_of_tiles, strict=True)
        if place not in pieces
    }

    def block(layer_of: LayerOf, place: TilePlace) -> Lazy:
        tile = tiles[place.row][place.column]
        if place in pieces:
            # A neighbour with no piece has no gap in the strip that the two share, so nothing to add.
            neighbours = [other for other in _around(place) if other in pieces]
            their_tiles = [tiles[other.row][other.column] for other in neighbours]
            blend = partial(_blended, layer_of, tile, their_tiles)
            task = dask.delayed(blend)(pieces[place], [pieces[other] for other in neighbours])
        else:
            task = dask.delayed(layer_of)(passed_through[place])
        return da.from_delayed(task, (len(noise), _length(tile.down.own), _length(tile.across.own)), dtype)

    def layer(layer_of: LayerOf) -> Lazy:
        return da.block([[block(layer_of, place) for place in row] for row in places])

    deviations = [layer(partial(_deviation, index)) for index in range(samples)]
    stacked = da.stack(deviations) if samples else da.zeros((0, *raster.shape), dtype=dtype, chunks=-1)
    return Prediction(layer(attrgetter("mean")), layer(attrgetter("sd")), stacked)


def with_its_tiles(account: Account, of_tiles: list[Account]) -> Account:
    """Return a slice's account with what its tiles found. Each member is given as in its worst tile."""
    members = [member for tile in of_tiles for member in tile.members]
    worst_last = sorted(members, key=lambda member: (not member["converged"], member["iterations"]))
    worst = {member["name"]: member for member in worst_last}
    filled = sum(tile.filled for tile in of_tiles)
    # If the windows that were learned from had one value throughout, a tile may still have found more.
    entries = [account.fitted, *(tile.fitted for tile in of_tiles)]
    return replace(
        account.warning(*(line for tile in of_tiles for line in tile.warnings)),
        fitted=next((entry for entry in entries if not entry.is_constant), account.fitted),
        mean_sd=sum(tile.mean_sd * tile.filled for tile in of_tiles) / max(filled, 1),
        members=[worst[name] for name in dict.fromkeys(member["name"] for member in members)],
        borrowed_from=list(dict.fromkeys(lender for tile in of_tiles for lender in tile.borrowed_from)),
    )


def _around(place: TilePlace) -> list[TilePlace]:
    steps = [step for step in product((-1, 0, 1), repeat=2) if any(step)]
    return [TilePlace(place.row + down, place.column + across) for down, across in steps]


def _length(cells: slice) -> int:
    return int(cells.stop - cells.start)


def _deviation(index: int, prediction: Prediction) -> np.ndarray:
    return prediction.deviations[index]


def _passed_through(tile: Raster, noise: list[float], samples: int) -> Prediction:
    sd = np.where(tile.domain, noise_of_cells(noise, tile), np.nan).astype(tile.values.dtype)
    return Prediction(tile.values, sd, np.broadcast_to(sd.dtype.type(0), (samples, *tile.shape)))


def _blended(
    layer_of: LayerOf, tile: Tile, neighbours: list[Tile], piece: Prediction, their_pieces: list[Prediction]
) -> np.ndarray:
    """The tile's own cells, drawn towards its neighbours. Where all of them agree, nothing is rounded."""
    own = layer_of(piece)[:, within(tile.down.own, tile.down.kept), within(tile.across.own, tile.across.kept)]
    blended = np.array(own, float)
    for neighbour, their_piece in zip(neighbours, their_pieces, strict=True):
        rows = _shared(tile.down, neighbour.down)
        columns = _shared(tile.across, neighbour.across)
        here = Window(rows=within(rows, tile.down.own), columns=within(columns, tile.across.own))
        there = Window(rows=within(rows, neighbour.down.kept), columns=within(columns, neighbour.across.kept))
        weights = np.outer(neighbour.down.weights()[there.rows], neighbour.across.weights()[there.columns])
        blended[here] += weights * (layer_of(their_piece)[there] - own[here])
    return blended.astype(own.dtype)


def _shared(span: Span, neighbour: Span) -> slice:
    """The span's own cells that the neighbour keeps too."""
    return slice(max(span.own.start, neighbour.kept.start), min(span.own.stop, neighbour.kept.stop))
