"""A series under one space-time prior, in overlapping blocks of dates and cells, so that cost is linear."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product
from threading import Lock

import numpy as np

from dgmrf.errors import FitError
from dgmrf.filling.options import Options
from dgmrf.filling.reports import FROM_OTHER_DATES, Progress
from dgmrf.fits.series.learn import learn
from dgmrf.kernels.threads import thread_map
from dgmrf.model.grid import Framing, Prediction, centre_and_spread
from dgmrf.model.parameters import DateModel
from dgmrf.model.series.cloudy import USUAL
from dgmrf.model.series.empty import Empty
from dgmrf.model.warp import heavy
from dgmrf.observations.scene import ALL, Scene, cut, pick

LEAST_DATES, LEAST_SIDE = 5, 6
BLOCK = 2_500_000  # cells
DATES, CONTEXT = (24, 100), 6  # the fewest and most dates with data in a block; those beyond, on each side
HALO = 16  # cells beyond a block on each side, over which it fades into the next


@dataclass
class _Block:
    layers: np.ndarray  # the mean, the sd and the deviations of samples
    models: list[DateModel]
    member: dict
    lenders: dict[int, list[int]]


def is_series(scene: Scene, options: Options) -> bool:
    """Covariates and a noise level are terms of a single date's model only."""
    if options.independent or options.denoise or options.noise is not None or scene.covariates:
        return False
    if options.model is None and (scene.times is None or not options.effort.rounds):
        return False
    return options.model is None or all(isinstance(each, DateModel) for each in options.model.slices)


def fill_series(scene: Scene, options: Options, progress: Progress) -> list[Prediction] | None:
    """None if some part has too few dates to learn from."""
    times = np.arange(float(len(scene.values))) if scene.times is None else scene.times
    scene, missing = replace(scene, times=times), np.isnan(scene.values)
    observed, gaps = scene.domain & ~missing, scene.domain & missing
    runs = _runs(times, observed.any((1, 2)), len(set(scene.bands)), observed[0].size)
    side = math.isqrt(BLOCK // max(len(read) for read, _ in runs))
    fits = observed[0].size <= side**2 and max(observed.shape[1:]) <= 2 * side
    spans = [_spans(n, n if fits else min(side, 512) - 2 * HALO) for n in observed.shape[1:]]
    blocks = [b for b in product(runs, *spans) if scene.domain[b[0][0], b[1][0], b[2][0]].any()]
    if not gaps.any() or not all(
        _is_enough(pick(cut(scene, (ALL, down[0], across[0])), run[0])) for run, down, across in blocks
    ):
        return None
    layers, lock = np.zeros((2 + options.samples, *observed.shape)), Lock()

    def fill(block: tuple) -> _Block:
        (read, own), (rows, down), (columns, across) = block
        saved = options.model and options.model.slices[read[own[0]] % len(options.model.slices)]
        model = saved if isinstance(saved, DateModel) else DateModel(options.effort.rounds, USUAL.tolist())
        done = _fill_block(pick(cut(scene, (ALL, rows, columns)), read), model, options)
        # Rounded, so that their sum hardly ever depends on the order of the threads.
        weighted = (done.layers[:, own] * np.outer(down, across)).astype(
            np.float32 if len(spans[0] + spans[1]) > 2 else float
        )
        with lock:
            layers[:, np.array(read)[own], rows, columns] += weighted
        progress(1 / len(blocks))
        return replace(done, layers=np.empty(0))

    fills = {}
    for ((read, own), *_), done in zip(blocks, thread_map(fill, blocks), strict=True):
        for k, j in ((read[j], j) for j in own):
            warnings = [FROM_OTHER_DATES] if gaps[k].any() and not observed[k].any() else []
            fills[k] = Prediction(
                layers[0, k],
                layers[1, k],
                layers[2:, k],
                done.models[j],
                [done.member],
                warnings,
                done.lenders.get(j, []),
            )
    return [fills[k] for k in range(len(times))] if len(fills) == len(times) else None


def _runs(times: np.ndarray, seen: np.ndarray, kinds: int, cells: int) -> list[tuple[list[int], list[int]]]:
    """The slices to read for each run of dates, and which of those are its own."""
    dates, known = np.unique(times), np.unique(times[seen])
    most = max(int(np.clip(BLOCK // cells, *DATES)) // kinds, 2 * CONTEXT)
    count = math.ceil(len(known) / most)
    edges = [-np.inf, *(known[len(known) * k // count] for k in range(1, count)), np.inf]
    runs = []
    for start, stop in pairwise(edges):
        around = np.r_[known[known < start][-CONTEXT:], known[known >= stop][:CONTEXT]]
        inside = dates[(start <= dates) & (dates < stop)]
        # Very many empty dates are shared out too, since their covariance is dense.
        for own in np.array_split(inside, math.ceil(len(inside) / (4 * DATES[1]))):
            read = np.flatnonzero(np.isin(times, own) | (seen & np.isin(times, np.r_[around, inside])))
            runs.append((read.tolist(), np.flatnonzero(np.isin(times[read], own)).tolist()))
    return runs


def _spans(length: int, side: int) -> list[tuple[slice, np.ndarray]]:
    """The cells of each block along an axis, and its weights there."""
    edges, spans = (
        np.linspace(0, length, math.ceil(length / max(side, 4 * HALO)) + 1).astype(int).tolist(),
        [],
    )
    for start, stop in pairwise(edges):
        cells = np.arange(max(start - HALO, 0), min(stop + HALO, length))
        inside = np.minimum(
            cells + 0.5 - start if start else np.inf, stop - cells - 0.5 if stop < length else np.inf + cells
        )
        spans.append((slice(cells[0], cells[-1] + 1), (0.5 + inside / (2 * HALO)).clip(0, 1)))
    return spans


def _is_enough(scene: Scene) -> bool:
    observed, anywhere = scene.domain & ~np.isnan(scene.values), scene.domain.max(0)
    if min(anywhere.any(0).sum(), anywhere.any(1).sum()) < LEAST_SIDE:
        return False
    return all(
        observed[own].any((1, 2)).sum() >= LEAST_DATES and np.ptp(scene.values[own][observed[own]]) > 0
        for own in (scene.bands == kind for kind in set(scene.bands))
    )


def _fill_block(scene: Scene, model: DateModel, options: Options) -> _Block:
    assert scene.times is not None
    values, anywhere = np.where(scene.domain, scene.values, np.nan), scene.domain.max(0)
    kinds, has_data = np.unique(scene.bands, return_inverse=True)[1], np.isfinite(values).max((1, 2))
    units = np.array(
        [centre_and_spread(v[np.isfinite(v)]) for v in (values[kinds == k] for k in range(kinds.max() + 1))]
    )
    centres, spreads = units[kinds].T[..., None, None]
    framing = Framing.around(np.isfinite(values).max(0), anywhere, scene, frame=0)
    order = np.lexsort((scene.times, kinds))
    seen = order[has_data[order]]
    y = np.array([framing.frame((values[k] - centres[k]) / spreads[k]) for k in seen])
    observed = np.isfinite(y)
    gaps = np.array([framing.frame(scene.domain[k]) for k in seen]) & ~observed

    def white(slices: np.ndarray, key: tuple[int, ...]) -> np.ndarray:
        """By date and place, so that blocks draw the same where they overlap."""
        keys = ((options.seed, scene.numbers[k], *key) for k in slices)
        return np.concatenate([framing.noise((1, *y.shape[1:]), each) for each in keys])

    def noise(shape: tuple[int, ...], key: tuple[int, ...]) -> np.ndarray:
        return white(seen, key)

    rng = np.random.default_rng([options.seed, 0x5E1])
    try:
        em, cloudy, model = learn(
            np.nan_to_num(y), observed, gaps, scene.times[seen], kinds[seen], model, rng, noise
        )
    except np.linalg.LinAlgError as error:
        raise FitError("The dates' covariance is singular.") from error
    layers = np.zeros((2 + options.samples, len(values), *y.shape[1:]))
    mean, sd, terms = cloudy.solve.x, np.zeros(y.shape), cloudy.terms(gaps)
    sd[gaps] = terms.sd(np.array(model.calibration))
    floor = np.zeros(len(values))  # the most white noise that a date's spectrum can hold
    floor[seen] = em.prior.stiffness.max((1, 2)) ** -0.5
    layers[0, seen], layers[1, seen] = mean, np.where(gaps, sd, floor[seen, None, None])
    if options.samples and gaps.any():
        draws = cloudy.deviations(terms, sd[gaps], gaps, options.samples, noise)
        layers[2:, seen] = sd * heavy(draws / np.where(gaps, sd, 1), model.tails)
    for kind in np.unique(kinds[~has_data]):
        own, blank = em.members[kind], order[~has_data[order] & (kinds[order] == kind)]
        times = scene.times[np.r_[seen[own], blank]]
        empty = Empty(em.prior, em.lagged(kind, scene.times[blank]), times, mean[own], observed[own])
        layers[0, blank], layers[1, blank] = empty.mean(mean[own]), empty.sd(sd[own] ** 2)
        for index, layer in enumerate(layers[2:]):
            layer[blank] = empty.deviation(layer[seen[own]], white(blank, (index, 8)))
    layers = framing.restore(layers, 1, anywhere) * spreads
    layers[0] += centres
    models = [
        replace(model, noise=float(level * unit), tails=model.tails * bool(level))
        for level, unit in zip(floor, spreads.ravel(), strict=True)
    ]
    lenders = {
        k: [scene.numbers[j] for j in seen[np.argsort(-row)[:3]]]
        for k, row in zip(seen, cloudy.leaning, strict=True)
    }
    return _Block(layers, models, cloudy.solve.described("space-time"), lenders)
