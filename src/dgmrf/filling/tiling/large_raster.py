"""A large raster: survey it, learn from a few windows, fill it coarsely, then tile by tile."""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import dask
import numpy as np
from scipy import ndimage

from dgmrf.filling.options import Options
from dgmrf.filling.reports import Account, Filled, Outcome, Summary, counted, thin_data_warnings
from dgmrf.filling.tiling import partition
from dgmrf.filling.tiling.coarse_grid import Backdrop, Survey, summarise
from dgmrf.filling.tiling.one_tile import fill_tile, stitched, with_solves
from dgmrf.filling.tiling.partition import Span, in_blocks
from dgmrf.filling.tiling.runner import Runner, computed
from dgmrf.filling.tiling.seams import closed, unwrapped
from dgmrf.filling.whole import learn_shared
from dgmrf.model.file import Model
from dgmrf.observations.scene import ALL, Scene, cut

WINDOWS = 9  # to learn from, for each slice


def fill_tiled(
    scene: Scene, options: Options, runner: Runner, own: slice, fill_coarse: Callable[..., Outcome]
) -> Outcome | None:
    """The slices outside `own` only lend to the others. None if nothing at all is observed."""
    scene, inner = unwrapped(scene)
    slices, rows, columns = scene.values.shape
    side = partition.tile_side(slices, options.samples)
    tiles = [partition.spans(length, side) for length in (rows, columns)]
    # The share of the work, in cells solved, that falls to learning and to the coarse grid.
    preparing = min(0.5, 1.5 * (WINDOWS * partition.WINDOW**2 / (rows * columns) + partition.BLOCK**-2))

    survey = _survey(scene, tiles, runner.part(0.02))
    if not survey.observed.any():
        runner.progress(0.98)
        return None
    model = _learn(scene, survey, options, runner.part(preparing / 2))
    backdrop = _backdrop(scene, survey, options, runner.part(preparing / 2, "coarse-"), fill_coarse)

    work = survey.gaps + survey.observed * options.denoise
    shared = dask.delayed(replace(options, model=model, threads=1), traverse=False)
    tasks = {}
    for (i, down), (j, across) in product(*map(enumerate, tiles)):
        if work[own, in_blocks(down.kept), in_blocks(across.kept)].any():
            under = backdrop and backdrop.under(in_blocks(down.solved), in_blocks(across.solved))
            part = cut(scene, (ALL, down.solved, across.solved))
            kept = (
                own,
                partition.within(down.kept, down.solved),
                partition.within(across.kept, across.solved),
            )
            tasks[f"tile-{i}-{j}"] = dask.delayed(fill_tile)(part, shared, under, kept)
    pieces = runner.part(0.98 - preparing).pieces(tasks)

    entries = (model.slices * slices)[:slices]
    accounts = []
    for k, observed, gaps in list(zip(range(slices), *_counts(scene, inner, survey), strict=True))[own]:
        lost = backdrop is not None and bool(np.isnan(backdrop.layers[0, k]).all())
        account = replace(counted(observed, gaps, lost), noise=entries[k].noise if observed else None)
        account = replace(account, checks=entries[k].checks)
        if gaps and options.model is None:
            constant = survey.constant(k) if entries[k].expected_mae is None else None
            account.warnings.extend(thin_data_warnings(account.observed, constant))
        accounts.append(account)
    noise = [entry.noise for entry in entries[own]]
    layers = stitched(cut(scene, (own, ALL, ALL)), tiles, pieces, noise, options.samples)
    planned = dask.delayed(Summary(replace(model, slices=entries[own]), accounts, len(tasks)), traverse=False)
    summary = dask.delayed(_with_tiles)(planned, [piece.accounts for piece in pieces.values()])
    return Outcome(closed(layers, inner), summary)


def _with_tiles(summary: Summary, tiles: list[list[Account]]) -> Summary:
    accounts = [with_solves(each, [tile[k] for tile in tiles]) for k, each in enumerate(summary.accounts)]
    return summary._replace(accounts=accounts)


def _survey(scene: Scene, tiles: list[list[Span]], runner: Runner) -> Survey:
    tasks = [
        dask.delayed(summarise)(cut(scene, (ALL, down.own, across.own))) for down, across in product(*tiles)
    ]
    parts, width = runner.compute(tasks), len(tiles[1])
    return Survey.of([parts[start : start + width] for start in range(0, len(parts), width)])


def _learn(scene: Scene, survey: Survey, options: Options, runner: Runner) -> Model:
    """An entry for each slice, since bands differ in their units."""
    if options.model is not None:
        runner.progress(1.0)
        return options.model
    seen = [k for k, counts in enumerate(survey.observed) if counts.any()]
    if len(seen) > 1:
        options = replace(options, threads=1)
    rng, tasks = np.random.default_rng(options.seed), {}
    for k in seen:
        places = _windows(survey.observed[k], survey.gaps[k], scene.values.shape[1:], rng)
        windows = [cut(scene, (slice(k, k + 1), *place)) for place in places]
        tasks[f"model-{k}"] = dask.delayed(_learn_from)(windows, options)
    learned = runner.now(tasks)
    nearest = [min(seen, key=lambda other: abs(other - k)) for k in range(len(survey.observed))]
    return Model(tuple(learned[f"model-{k}"].model.slices[0] for k in nearest))  # type: ignore[union-attr]


def _windows(
    observed: np.ndarray, gaps: np.ndarray, shape: tuple[int, ...], rng: np.random.Generator
) -> list[tuple[slice, slice]]:
    """Windows apart from each other, with data enough to learn from and, if possible, gaps to copy."""
    sides = [min(partition.WINDOW, length) for length in shape]
    blocks = [-(-side // partition.BLOCK) for side in sides]
    data, missing = (ndimage.uniform_filter(counts, blocks, mode="constant") for counts in (observed, gaps))
    rank = (data > data.max() / 3) * (1 + (missing > missing.mean() / 2) + rng.uniform(size=data.shape))
    windows: list[tuple[slice, slice]] = []
    while rank.any() and len(windows) < WINDOWS:
        centre = np.unravel_index(rank.argmax(), rank.shape)
        starts = [
            int(np.clip(middle * partition.BLOCK - side // 2, 0, length - side))
            for middle, side, length in zip(centre, sides, shape, strict=True)
        ]
        windows.append((slice(starts[0], starts[0] + sides[0]), slice(starts[1], starts[1] + sides[1])))
        rank[
            tuple(slice(max(middle - n, 0), middle + n) for middle, n in zip(centre, blocks, strict=True))
        ] = 0
    return windows


def _learn_from(windows: list[Scene], options: Options) -> Filled:
    values, domain, *covariates = map(
        np.concatenate, zip(*((w.values, w.domain, *w.covariates) for w in windows), strict=True)
    )
    model = learn_shared(
        Scene(values, domain, tuple(covariates), censored=windows[0].censored), replace(options, samples=0)
    )
    return Filled(np.empty(0), model, [])


def _backdrop(
    scene: Scene, survey: Survey, options: Options, runner: Runner, fill_coarse: Callable[..., Outcome]
) -> Backdrop | None:
    """None where every gap is near data."""
    say = survey.say()
    if not (say * survey.gaps).any():
        runner.progress(1.0)
        return None
    coarse = replace(survey.scene(scene.times), picked=scene.picked, kinds=scene.kinds)
    # Another seed, for draws that are independent of the tiles'.
    plain = replace(options, model=None, noise=None, denoise=False, seed=options.seed ^ 0x5EED)
    layers = fill_coarse(coarse, plain, replace(runner, lazy=False)).layers
    return Backdrop(computed(layers), say, survey.relations())


def _counts(scene: Scene, inner: tuple[slice, slice], survey: Survey) -> tuple[Any, Any]:
    """The observed cells and the gaps of each slice."""
    inside = scene.domain[:, *inner]
    if inside.shape == scene.domain.shape:
        return survey.observed.sum(axis=(1, 2)), survey.gaps.sum(axis=(1, 2))
    missing = np.isnan(scene.values[:, *inner])  # the survey counted the margins of a wrapping grid too
    return dask.compute(*((inside & cells).sum(axis=(1, 2)) for cells in (~missing, missing)))
