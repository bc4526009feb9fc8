"""The fill of one tile, and the blend of all of them."""

from dataclasses import replace
from itertools import product

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from dgmrf.filling.options import Options, options_for
from dgmrf.filling.reports import Account, Filled, expected_mae
from dgmrf.filling.tiling.block_means import upsample
from dgmrf.filling.tiling.coarse_grid import Backdrop
from dgmrf.filling.tiling.fine_detail import Lender
from dgmrf.filling.tiling.partition import Span, within
from dgmrf.filling.whole import fill_scene
from dgmrf.model.file import model_of_each
from dgmrf.model.parameters import SliceModel
from dgmrf.observations.scene import ALL, Scene, Window, cut, in_float64, pick


def fill_tile(scene: Scene, options: Options, backdrop: Backdrop | None, kept: Window) -> Filled:
    dtype, scene = scene.values.dtype, in_float64(scene)
    filled = _over_backdrop(scene, options, backdrop, kept[0]) if backdrop else fill_scene(scene, options)
    layers, gaps = filled.layers[:, *kept], (scene.domain & np.isnan(scene.values))[kept]
    entries = model_of_each(options.model, len(scene.values))[kept[0]]
    accounts = list(map(_of_kept_cells, filled.accounts[kept[0]], entries, layers[1], gaps))
    return Filled(layers.astype(dtype), None, accounts)


def _of_kept_cells(account: Account, entry: SliceModel | None, sd: np.ndarray, gaps: np.ndarray) -> Account:
    """The margin is left out, and the sd is that after the coarse fill has had its say."""
    sds = sd[gaps & np.isfinite(sd)]
    if entry is None or entry.expected_mae is None or not sds.size:
        return replace(account, expected_mae=None)
    return replace(account, filled=sds.size, expected_mae=entry.mae_per_sd * float(sds.mean()))


def with_solves(account: Account, of_tiles: list[Account]) -> Account:
    """A slice's account, with each member as in its worst tile, and all that its tiles borrowed."""
    members = [member for tile in of_tiles for member in tile.members]
    worst = {m["name"]: m for m in sorted(members, key=lambda m: (not m["converged"], m["iterations"]))}
    return replace(
        account,
        expected_mae=expected_mae(of_tiles),
        members=[worst[name] for name in dict.fromkeys(member["name"] for member in members)],
        borrowed_from=list(dict.fromkeys(lender for tile in of_tiles for lender in tile.borrowed_from)),
    )


def _over_backdrop(scene: Scene, options: Options, backdrop: Backdrop, own: slice) -> Filled:
    """Only the slices in `own` are finished; the others lend to them."""
    gaps = scene.domain & np.isnan(scene.values)
    blind = np.flatnonzero(~(scene.domain & ~gaps).any(axis=(1, 2))).tolist()
    say = backdrop.say.copy()
    say[blind] = 1
    if len(blind) < len(gaps):
        filled = fill_scene(scene, options)
    else:
        filled = Filled(np.zeros((2 + options.samples, *gaps.shape)), None, [Account(0, 0, 0)] * len(gaps))
    far = [k for k in range(len(gaps))[own] if say[k].any() and gaps[k].any()]
    for k in blind:
        filled.layers[:, k] = 0
        if options.samples and k in far and not np.isnan(coarse := backdrop.layers[0, k]).all():
            filled.layers[2:, k] = _textures(pick(scene, [k]), options_for(options, [k]), coarse)
    _merge_slices(filled.layers, scene, replace(backdrop, say=say), far, options.independent)
    for number, layer in enumerate(filled.layers):
        np.copyto(layer, np.nan if number == 1 else scene.values, where=~scene.domain)
    return filled


def _merge_slices(
    layers: np.ndarray, scene: Scene, backdrop: Backdrop, far: list[int], independent: bool
) -> None:
    gaps = scene.domain & np.isnan(scene.values)
    observed, slices = scene.domain & ~gaps, len(gaps)
    others = [
        Lender.of(k, np.where(scene.domain[k], layers[0, k], np.nan), observed[k])
        for k in range(slices)
        if not independent and set(far) - {k} and observed[k].any()
    ]
    for k in far:
        given = [
            Lender.of(number * slices + k, stack[k], ~np.isnan(stack[k]))
            for number, stack in enumerate(scene.covariates, 1)
        ]
        backdrop.merge(layers[:, k], k, gaps[k], others + given)


def _textures(blind: Scene, options: Options, coarse: np.ndarray) -> np.ndarray:
    """Draws about zero for a slice with no data here, which the coarse fill holds at its rim."""
    values = upsample(coarse, blind.values.shape)[None]
    values[:, 1:-1, 1:-1] = np.nan
    held = replace(blind, values=values, domain=np.ones(values.shape, bool), covariates=())
    layers = fill_scene(held, options).layers[:, 0]
    return layers[2:] - layers[0]


def stitched(
    scene: Scene, tiles: list[list[Span]], pieces: dict[str, Delayed], noise: list[float], samples: int
) -> da.Array:
    """The layers of the whole raster. `pieces` lacks the tiles that had nothing to fill."""
    dtype = scene.values.dtype
    arrays = {name: piece.layers for name, piece in pieces.items()}

    def block(layer: int, i: int, j: int) -> da.Array:
        down, across = tiles[0][i], tiles[1][j]
        if f"tile-{i}-{j}" in arrays:
            # A neighbour with no piece has no gap in the strip that the two share, so nothing to add.
            around = [
                (i, j),
                *(place for place in product((i - 1, i, i + 1), (j - 1, j, j + 1)) if place != (i, j)),
            ]
            parts = [
                (tiles[0][a], tiles[1][b], arrays[f"tile-{a}-{b}"])
                for a, b in around
                if f"tile-{a}-{b}" in arrays
            ]
            task = dask.delayed(_blend)(layer, parts)
        else:
            task = dask.delayed(_as_given)(
                layer, cut(replace(scene, covariates=()), (ALL, down.own, across.own)), noise
            )
        shape = (1, len(noise), down.own.stop - down.own.start, across.own.stop - across.own.start)
        return da.from_delayed(task, shape, dtype)

    rows, columns = (range(len(spans)) for spans in tiles)
    return da.block([[[[block(layer, i, j) for j in columns] for i in rows]] for layer in range(2 + samples)])


def _as_given(layer: int, scene: Scene, noise: list[float]) -> np.ndarray:
    if layer != 1:
        return scene.values[None]
    return np.where(scene.domain, np.reshape(noise, (-1, 1, 1)), np.nan).astype(scene.values.dtype)[None]


def _blend(layer: int, parts: list[tuple[Span, Span, np.ndarray]]) -> np.ndarray:
    """The first tile's own cells, drawn towards its neighbours. Where all agree, nothing is rounded."""
    (down, across, layers), *neighbours = parts
    own = layers[layer, :, within(down.own, down.kept), within(across.own, across.kept)]
    blended = np.array(own, float)
    for *other, theirs in neighbours:
        shared = [
            slice(max(mine.own.start, span.kept.start), min(mine.own.stop, span.kept.stop))
            for mine, span in zip((down, across), other, strict=True)
        ]
        here = (ALL, within(shared[0], down.own), within(shared[1], across.own))
        there = [within(cells, span.kept) for cells, span in zip(shared, other, strict=True)]
        weights = np.outer(*(span.weights()[cells] for cells, span in zip(there, other, strict=True)))
        blended[here] += weights * (theirs[layer, :, there[0], there[1]] - own[here])
    return blended.astype(own.dtype)[None]
