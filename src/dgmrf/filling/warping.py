"""One warp for a whole scene, chosen on a sample of it, so that every tile and batch has the same."""

import math
from dataclasses import replace
from typing import Any

import dask
import numpy as np
from scipy import ndimage

from dgmrf.core.thinning import evenly
from dgmrf.filling.forecast import cellwise
from dgmrf.filling.options import Options
from dgmrf.filling.whole import fill_scene
from dgmrf.fits.stacked.effort import Effort
from dgmrf.fits.warp import Pairs, best_warp, likely_warps
from dgmrf.kernels.threads import using_threads
from dgmrf.model.warp import Warp, quantile
from dgmrf.observations.gaps import hold_out
from dgmrf.observations.scene import Scene
from dgmrf.scores import quantile_crps

_SLICES, _SIDE, _WINDOWS = 6, 512, 3  # of the sample: windows of that side, so many along each axis
_TRIAL_CELLS, _TRIAL_SIDE = 100_000, 200
_TRIAL = Effort(5, (), 2, 0)


def scene_warp(scene: Scene, options: Options) -> Any:
    """A Warp or None; or a Delayed of one, if the scene is on Dask."""
    if options.model is not None:
        return options.model.warp
    # A noise level that is the same at all values rules a bend out.
    if options.transform == "none" or (options.transform == "auto" and options.noise is not None):
        return None
    if scene.graph is not None:
        return _graph_warp(scene, options.transform)
    slices, *sides = scene.values.shape
    spans = [
        [
            slice(start, start + _SIDE)
            for start in np.linspace(
                0, max(n - _SIDE, 0), min(math.ceil(n / _SIDE), _WINDOWS), dtype=int
            ).tolist()
        ]
        for n in sides
    ]
    windows = [
        [
            np.where(scene.domain[k, down, across], scene.values[k, down, across], np.nan)
            for down in spans[0]
            for across in spans[1]
        ]
        for k in np.linspace(0, slices - 1, min(slices, _SLICES), dtype=int).tolist()
    ]
    choose = dask.delayed(_chosen) if dask.is_dask_collection(windows[0][0]) else _chosen
    return choose(
        windows,
        scene.times is not None and scene.kinds is None,
        options.transform,
        options.seed,
        options.threads,
    )


def _graph_warp(scene: Scene, transform: str) -> Warp | None:
    """On a graph, the pairs are the ends of edges, and their likelihood alone decides."""
    values, edges = np.where(scene.domain, scene.values, np.nan).ravel(), scene.graph.tocoo()
    both = evenly(np.flatnonzero(np.isfinite(values[edges.row] + values[edges.col])), 6000)
    if len(both) < 10:
        return None
    pairs = Pairs(values[edges.row[both]], values[edges.col[both]], np.zeros(len(both)))
    return likely_warps(evenly(values[np.isfinite(values)], 200_000), pairs, transform)[0]


def latent_scene(scene: Scene, warp: Any) -> Scene:
    if warp is None:
        return scene
    censored = (dask.delayed(_censored) if dask.is_dask_collection(warp) else _censored)(warp)
    return replace(scene, values=cellwise(_forward, warp, scene.values), censored=censored)


def _forward(warp: Warp | None, values: np.ndarray) -> np.ndarray:
    return warp.forward(values) if warp else values


def _censored(warp: Warp | None) -> tuple[float, float, float] | None:
    return warp.censored if warp else None


def _chosen(
    windows: list[list[np.ndarray]], dated: bool, transform: str, seed: int, threads: int | None
) -> Warp | None:
    by_slice = [np.concatenate([each[~np.isnan(each)] for each in row]).astype(float) for row in windows]
    by_slice = [values for values in by_slice if len(values) > 3]
    if not by_slice or (transform == "auto" and not dated and not _in_one_unit(by_slice)):
        return None
    planes = [plane.astype(float) for row in windows for plane in row if (~np.isnan(plane)).sum() > 3]
    if not planes:
        return None
    pairs = Pairs(*(evenly(np.concatenate(each), 6000) for each in zip(*map(_pairs, planes), strict=True)))
    warps = likely_warps(evenly(np.concatenate(by_slice), 200_000), pairs, transform)
    if len(warps) == 1:
        return warps[0]
    truth = np.stack([_busiest(plane) for plane in planes])
    truth = truth[np.argsort(-np.isfinite(truth).sum((1, 2)))[: max(_TRIAL_CELLS // truth[0].size, 1)]]
    truth = np.concatenate([truth] * min(max(_TRIAL_CELLS // 2 // truth.size, 1), 4))
    rng = np.random.default_rng([seed, 0x3A9])
    hidden = np.stack([hold_out(~np.isnan(plane), np.ones(plane.shape, bool), rng) for plane in truth])
    scene = Scene.of(np.where(hidden, np.nan, truth))

    def crps(warp: Warp | None) -> float:
        mean, sd = fill_scene(latent_scene(scene, warp), Options(effort=_TRIAL, seed=seed)).layers[:, hidden]
        return quantile_crps(truth[hidden], lambda level: quantile(mean, sd, level, warp))

    with using_threads(threads):
        return best_warp(warps, crps)


def _in_one_unit(by_slice: list[np.ndarray]) -> bool:
    """Bands may hold different quantities, and then share no warp."""
    low, high = np.array([np.quantile(values, [0.05, 0.95]) for values in by_slice]).T
    return bool(low.max() <= high.min() and (high - low).max() <= 10 * np.median(high - low))


def _pairs(plane: np.ndarray) -> Pairs:
    """Side by side where there are enough such, and otherwise as scattered points."""
    first, second = (
        np.r_[plane[rows].ravel(), plane[columns].ravel()]
        for rows, columns in (np.s_[:-1, np.s_[:, :-1]], np.s_[1:, np.s_[:, 1:]])
    )
    both = evenly(np.flatnonzero(~np.isnan(first + second)), 4000)
    if len(both) >= min(4000, np.isfinite(plane).sum()):
        return Pairs(first[both], second[both], np.zeros(len(both)))
    return Pairs.nearby(np.argwhere(~np.isnan(plane)), plane[~np.isnan(plane)])


def _busiest(plane: np.ndarray) -> np.ndarray:
    """A window with much of both data and gaps."""
    sides = [min(n, _TRIAL_SIDE) for n in plane.shape]
    seen = ndimage.uniform_filter(1.0 * ~np.isnan(plane), sides, mode="constant")
    centre = np.unravel_index((seen * (1.2 - seen)).argmax(), seen.shape)
    top, left = (
        int(np.clip(c - side // 2, 0, n - side))
        for c, side, n in zip(centre, sides, plane.shape, strict=True)
    )
    return plane[top : top + sides[0], left : left + sides[1]]
