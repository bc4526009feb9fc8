"""The way a scene takes: through its warp, then whole, in batches of slices, or in tiles."""

from dataclasses import replace

import dask
import dask.array as da
import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.angles import fill_angles
from dgmrf.filling.forecast import NO_BOUNDS, Forecast, Reading
from dgmrf.filling.options import Options, options_for
from dgmrf.filling.reports import Filled, Outcome, Summary, counted, joined
from dgmrf.filling.tiling import partition
from dgmrf.filling.tiling.large_raster import fill_tiled
from dgmrf.filling.tiling.long_stack import renumbered, slice_order
from dgmrf.filling.tiling.partition import Batch, fits_in_memory
from dgmrf.filling.tiling.runner import Runner, computed
from dgmrf.filling.warping import latent_scene, scene_warp
from dgmrf.filling.whole import fill_scene
from dgmrf.model.file import model_for, model_of_each
from dgmrf.model.parameters import GraphModel
from dgmrf.observations.scene import ALL, Scene, cut, pick


def fill_any(scene: Scene, options: Options, runner: Runner) -> Forecast:
    """The layers are on Dask if the runner is lazy or keeps its pieces on disk."""
    model_of_each(options.model, len(scene.values))  # refuses a mismatch now, not in some batch
    reading = Reading(options.bounds or NO_BOUNDS, options.denoise)
    if options.model and isinstance(options.model.slices[0], GraphModel) != (scene.graph is not None):
        raise InputError("A model of a graph fills only graphs, and one of a grid only grids. Leave it out.")
    if scene.places is not None:
        from dgmrf.filling.off_grid import fill_points

        latent, summary = fill_points(scene, options)
        return Forecast(latent, scene.values, summary.model.warp, reading, summary)
    if scene.period:
        latent, summary = fill_angles(scene, options, runner, _routed)
        return Forecast(latent, scene.values, None, reading, summary)
    warp = scene_warp(scene, options)
    if dask.is_dask_collection(warp) and not (runner.lazy and scene.values[0].size <= partition.WHOLE_GRID):
        (warp,) = runner.part(0).compute([warp])
    latent, summary = _routed(latent_scene(scene, warp), options, runner)
    return Forecast(latent, scene.values, warp, reading, summary).summarised()


def _routed(scene: Scene, options: Options, runner: Runner) -> Outcome:
    slices, rows, columns = scene.values.shape
    if scene.graph is not None:
        from dgmrf.filling.off_grid import fill_graph

        return fill_graph(scene, options)
    if fits_in_memory(scene.values.shape) and not (runner.lazy or runner.client or runner.checkpoint):
        piece = fill_scene(scene, options, runner.progress)
        return Outcome(piece.layers, Summary(piece.model, piece.accounts))

    parts = partition.batches(slices, rows * columns, options.independent)
    borrowing = len(parts) > 1 and not options.independent
    may_read = not runner.lazy or rows * columns > partition.WHOLE_GRID
    order = slice_order(scene, may_read) if borrowing else np.arange(slices)
    if moved := (np.diff(order) < 0).any():
        # `renumbered` gives the slices their numbers back.
        scene = replace(pick(scene, order.tolist()), picked=scene.picked)
        options = options_for(options, order.tolist())
    lenders = _lenders(scene, runner, may_read) if borrowing else np.arange(0)
    batches = [partition.with_context(own, lenders) for own in parts]
    route = _in_tiles if rows * columns > partition.WHOLE_GRID else _in_batches
    layers, summaries = zip(*route(scene, options, runner, batches), strict=True)
    stack, summary = da.concatenate(layers, axis=1), dask.delayed(joined)(list(summaries))
    if moved:
        stack, summary = stack[:, np.argsort(order)], dask.delayed(renumbered)(summary, order)
    if runner.lazy:
        return Outcome(stack, summary)
    return Outcome(stack if runner.checkpoint else computed(stack), computed(summary))


def _lenders(scene: Scene, runner: Runner, may_read: bool) -> np.ndarray:
    """An empty date is filled from the nearest that have data, however far outside its batch they lie."""
    if scene.times is None or not may_read:
        return np.arange(len(scene.values))
    seen = (scene.domain & ~np.isnan(scene.values)).any(axis=(1, 2))
    return runner.part(0).compute([dask.delayed(np.flatnonzero)(seen)])[0]


def _in_batches(scene: Scene, options: Options, runner: Runner, batches: list[Batch]) -> list[Outcome]:
    if len(batches) > 1:  # Dask runs the batches side by side
        options = replace(options, threads=1)
    tasks = {
        f"slices-{read[own.start]}": dask.delayed(_fill_batch)(
            pick(scene, read),
            dask.delayed(options_for(options, read), traverse=False),
            own,
            alone=len(batches) == 1,
        )
        for read, own in batches
    }
    outcomes = []
    for (_, own), piece in zip(batches, runner.pieces(tasks).values(), strict=True):
        shape = (2 + options.samples, own.stop - own.start, *scene.values.shape[1:])
        layers = da.from_delayed(piece.layers, shape, scene.values.dtype)
        outcomes.append(Outcome(layers, dask.delayed(Summary)(piece.model, piece.accounts)))
    return outcomes


def _fill_batch(scene: Scene, options: Options, own: slice, alone: bool) -> Filled:
    """The slices outside `own` only lend to the others."""
    if not alone and not (scene.domain & ~np.isnan(scene.values)).any():
        layers, summary = _unobserved(cut(scene, (own, ALL, ALL)), options.samples)
        return Filled(layers, None, summary.accounts)
    piece = fill_scene(scene, options)
    model = model_for(piece.model, range(own.start, own.stop))
    return Filled(piece.layers[:, own].astype(scene.values.dtype), model, piece.accounts[own])


def _in_tiles(scene: Scene, options: Options, runner: Runner, batches: list[Batch]) -> list[Outcome]:
    outcomes = []
    for read, own in batches:
        part = runner.part(1 / len(batches), f"slices-{read[own.start]}-")
        batch = pick(scene, read)
        outcome = fill_tiled(batch, options_for(options, read), part, own, _routed)
        outcomes.append(outcome or _unobserved(cut(batch, (own, ALL, ALL)), options.samples))
    return outcomes


def _unobserved(scene: Scene, samples: int) -> Outcome:
    """A batch with no data stays as it is, and does not stop the rest."""
    layers = np.stack([scene.values, scene.values * np.nan, *[scene.values] * samples])
    accounts = [counted(0, gaps, lost=True) for gaps in np.asarray(scene.domain.sum(axis=(1, 2)))]
    return Outcome(layers, Summary(None, accounts))
