"""How well a fill does on cells whose values are known, beside simple baselines."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.filling.options import Options, options_for
from dgmrf.filling.reports import Progress, report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner, computed
from dgmrf.observations.gaps import hold_out
from dgmrf.observations.scene import Scene, Window, cut
from dgmrf.peers import BASELINES
from dgmrf.scores import reliability, score, score_quantiles

SIDE = 1024  # a larger grid is tried on a window,
CELLS = 4_000_000  # and a longer stack on a run of its slices


@dataclass(frozen=True)
class Trial:
    window: Window
    data: np.ndarray  # with the hidden cells as gaps
    truth: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    hidden: int
    scores: dict[str, dict[str, float]]
    checks: dict[str, list[list[float]]]
    warnings: list[str]


def validate(scene: Scene, options: Options, progress: Progress | None = None) -> Trial:
    window = _part(scene)
    scene = computed(cut(scene, window))
    options = options_for(options, scene.numbers)
    truth = np.where(scene.domain, scene.values, np.nan).astype(float)
    # Not the fit's own stream, which would calibrate on the very cells that are scored here.
    rng = np.random.default_rng([options.seed, 0x7E57])
    hidden = np.stack(
        [hold_out(~np.isnan(plane), inside, rng) for plane, inside in zip(truth, scene.domain, strict=True)]
    )
    if not hidden.any():
        raise InputError("Too few cells are observed to hide any. Check --var, --nodata and --domain.")
    data = np.where(hidden, np.nan, truth)
    forecast = fill_any(replace(scene, values=data), options, Runner(progress or (lambda share: None)))
    (mean, sd), (model, accounts, _) = forecast.layers()[:2], forecast.summary
    quantile = cache(lambda level: forecast.quantile(level, model)[hidden])
    scores = {
        "dgmrf": score_quantiles(truth[hidden], mean[hidden], quantile),
        **baselines(data, truth, hidden),
    }
    distance = np.stack([ndimage.distance_transform_edt(np.isnan(plane)) for plane in data])[hidden]
    warnings = report_of(accounts, first_slice=window[0].start)["warnings"]
    checks = reliability(truth[hidden], quantile, distance)
    return Trial(window, data, truth, mean, sd, int(hidden.sum()), scores, checks, warnings)


def baselines(data: np.ndarray, truth: np.ndarray, hidden: np.ndarray) -> dict[str, dict[str, float]]:
    """The scores of each, over the hidden cells of a stack."""
    scores = {}
    for name, baseline in BASELINES.items():
        guesses = [baseline(plane)[cells] for plane, cells in zip(data, hidden, strict=True) if cells.any()]
        scores[name] = score(truth[hidden], np.concatenate(guesses))
    return scores


def _part(scene: Scene) -> Window:
    """All of a small scene; of a large one, a part that is typical in how much of it is observed."""
    slices, rows, columns = scene.values.shape
    height, width = (
        (rows, columns) if rows * columns <= 2 * SIDE**2 else (min(rows, SIDE), min(columns, SIDE))
    )
    depth = min(slices, max(CELLS // (height * width), 2))
    starts = [
        np.linspace(0, whole - part, min(-(-whole // part), 8)).astype(int).tolist()
        for whole, part in ((slices, depth), (rows, height), (columns, width))
    ]
    windows = [
        (slice(k, k + depth), slice(i, i + height), slice(j, j + width))
        for k in starts[0]
        for i in starts[1]
        for j in starts[2]
    ]
    sums = [(scene.domain[window] & ~np.isnan(scene.values[window])).sum() for window in windows]
    counts = np.array([int(count) for count in sums])
    ranked = np.argsort(counts)[np.sort(counts) >= min(1, counts.max())]
    return windows[ranked[len(ranked) // 2]]
