"""How well a fill does on cells whose values are known, beside simple baselines."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.filling.angles import nearest_turn
from dgmrf.filling.options import Options, options_for
from dgmrf.filling.reports import FROM_OTHER_DATES, Progress, report_of
from dgmrf.filling.routes import fill_any
from dgmrf.filling.tiling.runner import Runner, computed
from dgmrf.observations.gaps import held_out_nodes, hold_out, hops, leaders
from dgmrf.observations.scene import ALL, Scene, Window, cut
from dgmrf.peers import BASELINES, IN_TIME, ON_GRAPHS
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
    date_scores: dict[str, dict[str, float]]  # of a series, on dates that were hidden whole
    interval: tuple[np.ndarray, ...]


def validate(scene: Scene, options: Options, progress: Progress | None = None) -> Trial:
    if scene.graph is not None:
        return _on_graph(scene, options)
    window = _part(scene)
    scene = computed(cut(scene, window))
    options = options_for(options, scene.numbers)
    truth = np.where(scene.domain, scene.values, np.nan).astype(float)
    # Not the fit's own stream, which would calibrate on the very cells that are scored here.
    rng = np.random.default_rng([options.seed, 0x7E57])
    seen = ~np.isnan(truth)
    firsts, follows = np.unique(leaders(seen, scene.domain & ~seen, scene.times), return_inverse=True)
    hidden = np.stack([hold_out(seen[k], scene.domain[k], rng) for k in firsts])[follows] & seen
    dated = scene.times is not None and len(np.unique(scene.times)) >= 8
    whole = np.zeros_like(hidden)
    if dated:
        assert scene.times is not None
        whole = seen & np.isin(scene.times, np.unique(scene.times[seen.any((1, 2))])[3:-1:7])[:, None, None]
        hidden &= ~whole
    if not hidden.any():
        raise InputError("Too few cells are observed to hide any. Check --var, --nodata and --domain.")
    data = np.where(hidden | whole, np.nan, truth)
    forecast = fill_any(replace(scene, values=data), options, Runner(progress or (lambda share: None)))
    (mean, sd), (model, accounts, _) = forecast.layers()[:2], forecast.summary
    truth = np.where(np.isnan(mean), truth, nearest_turn(truth, mean, scene.period))
    everywhere = cache(lambda level: forecast.quantile(level, model))

    def quantile(level: float, cells: np.ndarray = hidden) -> np.ndarray:
        return everywhere(level)[cells]

    scores = {
        "dgmrf": score_quantiles(truth[hidden], mean[hidden], quantile),
        **baselines(data, truth, hidden, scene.period),
    }
    date_scores, whole = {}, whole & ~np.isnan(mean)
    if whole.any():
        date_scores["dgmrf"] = score_quantiles(truth[whole], mean[whole], partial(quantile, cells=whole))
    for name, guess in _in_time(data, scene) if dated else ():
        guess = nearest_turn(guess, truth, scene.period)
        scores[name] = score(truth[hidden], guess[hidden])
        date_scores |= {name: score(truth[whole], guess[whole])} if whole.any() else {}
    distance = np.stack([ndimage.distance_transform_edt(np.isnan(plane)) for plane in data])[hidden]
    warnings = report_of(accounts, first_slice=window[0].start)["warnings"]
    warnings = [line for line in warnings if not line.endswith(FROM_OTHER_DATES)]
    checks = reliability(truth[hidden], quantile, distance)
    return Trial(
        window,
        data,
        truth,
        mean,
        sd,
        int(hidden.sum()),
        scores,
        checks,
        warnings,
        date_scores,
        (everywhere(0.025), everywhere(0.975)),
    )


def _on_graph(scene: Scene, options: Options) -> Trial:
    truth = np.asarray(scene.values, float)
    if np.isfinite(truth).sum() < 10:
        raise InputError("Too few nodes have a value to hide any. Check --var and --nodata.")
    rng = np.random.default_rng([options.seed, 0x7E57])
    hidden = held_out_nodes(scene.graph, np.isfinite(truth).ravel(), rng).reshape(truth.shape)
    data = np.where(hidden, np.nan, truth)
    forecast = fill_any(replace(scene, values=data), options, Runner(lambda share: None))
    (mean, sd), (model, accounts, _) = forecast.layers()[:2], forecast.summary
    quantile = cache(lambda level: forecast.quantile(level, model)[hidden])
    scores = {"dgmrf": score_quantiles(truth[hidden], mean[hidden], quantile)}
    scores |= {
        name: score(truth[hidden], peer(data, scene.graph)[hidden]) for name, peer in ON_GRAPHS.items()
    }
    checks = reliability(
        truth[hidden], quantile, hops(scene.graph, np.isfinite(data).ravel())[hidden.ravel()].clip(max=1e3)
    )
    return Trial(
        (ALL, ALL, ALL),
        data,
        truth,
        mean,
        sd,
        int(hidden.sum()),
        scores,
        checks,
        report_of(accounts)["warnings"],
        {},
        (),
    )


def _in_time(data: np.ndarray, scene: Scene) -> Iterator[tuple[str, np.ndarray]]:
    assert scene.times is not None
    for name, baseline in IN_TIME.items():
        guess = np.full_like(data, np.nan)
        for own in (scene.bands == kind for kind in set(scene.bands)):
            if len(np.unique(scene.times[own])) > 2 and np.isfinite(data[own]).any():
                guess[own] = baseline(data[own], scene.times[own])
        yield name, guess


def baselines(
    data: np.ndarray, truth: np.ndarray, hidden: np.ndarray, period: float = 0
) -> dict[str, dict[str, float]]:
    """The scores of each, over the hidden cells of a stack."""
    scores = {}
    for name, baseline in BASELINES.items():
        guesses = [baseline(plane)[cells] for plane, cells in zip(data, hidden, strict=True) if cells.any()]
        scores[name] = score(truth[hidden], nearest_turn(np.concatenate(guesses), truth[hidden], period))
    return scores


def _part(scene: Scene) -> Window:
    """All of a small scene; of a large one, a part that is typical in how much of it is observed."""
    slices, rows, columns = scene.values.shape
    height, width = (
        (rows, columns) if rows * columns <= 2 * SIDE**2 else (min(rows, SIDE), min(columns, SIDE))
    )
    if scene.times is not None and slices > 8:  # a series needs its dates more than its width
        side = max(math.isqrt(CELLS // min(slices, 48)), 64)
        height, width = (
            (height, width) if height * width <= side**2 else (min(rows, side), min(columns, side))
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
