"""One warp for all of the data, chosen on a sample, so that every tile and batch has the same.

The likelihood of nearby pairs proposes a few warps. If there is more than one, the CRPS on held-out values
decides among them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import ndimage

from dgmrf.core.data import Censoring, Data, Nodes, Points, Raster, Records, indices_by_value
from dgmrf.core.settings import Effort
from dgmrf.core.thinning import evenly
from dgmrf.kernels.threads import serial_blas, thread_map, using_threads
from dgmrf.pipeline.lazy import cellwise, when_ready
from dgmrf.pipeline.model import Fitted
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.part import learn
from dgmrf.pipeline.piece import fill_piece
from dgmrf.pipeline.plan import NO_WARP, SAVED_WARP, Plan, make_plan
from dgmrf.scores import quantile_crps
from dgmrf.uncertainty.hold_outs import hold_out
from dgmrf.uncertainty.likely_warps import LEAST_PAIRS, Pairs, likely_warps
from dgmrf.uncertainty.tails import latent_quantile
from dgmrf.uncertainty.warp import Warp, unwarped

# Where no source is given, a tuned number here was set by judgement.

_MOST_VALUES = 500_000  # whose range and piles are looked at
_HANDICAP = 1.015  # a CRPS is noisy under a long tail, so each warp must beat the likelier one by this factor

# The sample of a raster: from so many slices, windows of this side, so many along each axis.
_SAMPLED_SLICES = 6
_WINDOW_SIDE = 512
_WINDOWS_AN_AXIS = 3
_LEAST_VALUES_A_PLANE = 4
# Bands share a warp only if their central 90 % overlap, and none is this many times as wide as most.
_CENTRAL_LEVELS = (0.05, 0.95)
_MOST_WIDTH_RATIO = 10

# A raster's trial is a quick fill of small windows. Together they have at most this many cells.
_TRIAL_CELLS = 100_000
_TRIAL_SIDE = 200
_MOST_REPEATS = 4  # of a small raster, under other hold-outs
_BEST_SHARE_OBSERVED = 0.6  # of a trial's window, which needs both data and gaps to copy
_TRIAL_EFFORT = Effort(pilot_size=5, members=(), hold_outs=2, neighbours=0)
_TRIAL_READINGS = 500_000
_LEAST_TRIAL_STATIONS = 8
_TRIAL_HOLD_OUT = 0x3A9  # keys the random numbers


@dataclass(frozen=True)
class WarpChoice:
    """The warp, which is on Dask if the data are. None is no warp."""

    warp: Warp | None
    fitted: Fitted | None = None  # under that warp, if its trial was a full fit that need not be repeated


@dataclass(frozen=True)
class _Trial:
    choice: WarpChoice
    crps: float


def choose_warp(data: Data, plan: Plan) -> WarpChoice:
    """Find the warp that the plan asks for."""
    options = plan.options
    if plan.warp.name == NO_WARP:
        return WarpChoice(None)
    if plan.warp.name == SAVED_WARP and options.model is not None:
        return WarpChoice(options.model.warp)
    if isinstance(data, Raster):
        is_one_quantity = data.times is not None and data.bands is None
        choose = partial(_warp_of_raster, options, is_one_quantity)
        return WarpChoice(when_ready(choose, *_sampled_windows(data)))

    if isinstance(data, Records):
        return _warp_of_records(data, plan)

    values = data.known_values.ravel()
    observed = np.isfinite(values)
    if isinstance(data, Nodes):  # a trial would take as long as the fill, so the likelihood alone decides
        return WarpChoice(_likely(values[observed], Pairs.of_edges(data.weights, values), options)[0])
    assert isinstance(data, Points)
    sample = evenly(np.flatnonzero(observed), _MOST_VALUES)
    if data.days is None:
        candidates = _likely(values[observed], Pairs.of_points(data.places[sample], values[sample]), options)
    else:
        pairs = Pairs.of_dates(data.places[sample], values[sample], indices_by_value(data.days[sample]))
        candidates = _likely(values[observed], pairs, options, over_time=True)
    return _best(candidates, partial(_trial_by_the_fit, data, plan), options)


def warped(data: Data, warp: Warp | None) -> Data:
    """Return the data on the warped scale. A stated noise is stretched as its value is."""
    if warp is None:
        return data
    latent = replace(
        data, values=cellwise(_forward, warp, data.values), censoring=when_ready(_censoring, warp)
    )
    if data.noise is None:
        return latent
    slopes = cellwise(_slopes, warp, data.values)
    relative = slopes if data.noise.relative is None else slopes * data.noise.relative
    return replace(latent, noise=replace(data.noise, relative=relative))


def _forward(warp: Warp | None, values: np.ndarray) -> np.ndarray:
    return warp.forward(values) if warp else values


def _slopes(warp: Warp | None, values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(warp.slope(values), nan=1) if warp else np.ones_like(values)


def _censoring(warp: Warp | None) -> Censoring | None:
    return warp.censoring if warp else None


def _likely(values: np.ndarray, pairs: Pairs, options: Options, over_time: bool = False) -> list[Warp | None]:
    if len(pairs) < LEAST_PAIRS and options.transform == "auto":
        return [None]
    if len(pairs) == 0:  # no two observations are neighbours, so any two must do
        pairs = Pairs(values[1:], values[:-1], np.zeros(len(values) - 1, int))
    return likely_warps(evenly(values, _MOST_VALUES), pairs, options.transform, over_time)


def _best(
    candidates: list[Warp | None], trial: Callable[[Warp | None], _Trial], options: Options
) -> WarpChoice:
    if len(candidates) == 1:
        return WarpChoice(candidates[0])
    with using_threads(options.threads), serial_blas():
        trials = thread_map(trial, candidates)
    scores = [each.crps * _HANDICAP**rank for rank, each in enumerate(trials)]
    return trials[int(np.argmin(scores))].choice


def _crps(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, tails: float, warp: Warp | None) -> float:
    """In the data's units, of a prediction on the warped scale."""
    return quantile_crps(truth, lambda level: unwarped(latent_quantile(mean, sd, level, tails), warp))


def _trial_by_the_fit(data: Data, plan: Plan, warp: Warp | None) -> _Trial:
    """The method's own hold-outs are the trial."""
    lesson = learn(plan.method, warped(data, warp), plan.options)
    choice = WarpChoice(warp, lesson.fitted)
    held_out = lesson.held_out
    if held_out is None:
        return _Trial(choice, crps=1.0)  # they all tie, and the likeliest wins
    calibration = lesson.fitted.calibration
    mean = held_out.truth + held_out.errors
    sd = held_out.terms.sd(calibration.coefficients)
    return _Trial(choice, _crps(unwarped(held_out.truth, warp), mean, sd, calibration.tails, warp))


def _warp_of_records(records: Records, plan: Plan) -> WarpChoice:
    """A large network is tried on some of its stations."""
    values = records.values[records.observed]
    candidates = _likely(values, Pairs.of_records(records.known_values[0]), plan.options, over_time=True)
    if records.values.size <= _TRIAL_READINGS:
        return _best(candidates, partial(_trial_by_the_fit, records, plan), plan.options)
    seen = np.flatnonzero(records.observed[0].any(axis=0))
    sample = records.of_stations(
        evenly(seen, max(_TRIAL_READINGS // records.shape[1], _LEAST_TRIAL_STATIONS))
    )
    return WarpChoice(_best(candidates, partial(_trial_by_the_fit, sample, plan), plan.options).warp)


def _sampled_windows(raster: Raster) -> list[np.ndarray]:
    """For each of a few slices, (windows, rows, columns), with NaN wherever nothing is observed."""
    slice_count, rows, columns = raster.shape
    windows = [(down, across) for down in _spans(rows) for across in _spans(columns)]
    sampled = []
    for index in np.linspace(0, slice_count - 1, min(slice_count, _SAMPLED_SLICES), dtype=int).tolist():
        one_slice = raster.pick([index])
        sampled.append(
            np.concatenate([one_slice.crop(down, across).known_values for down, across in windows])
        )
    return sampled


def _spans(length: int) -> list[slice]:
    count = min(math.ceil(length / _WINDOW_SIDE), _WINDOWS_AN_AXIS)
    starts = np.linspace(0, max(length - _WINDOW_SIDE, 0), count, dtype=int).tolist()
    return [slice(start, start + _WINDOW_SIDE) for start in starts]


def _warp_of_raster(options: Options, is_one_quantity: bool, *windows_of_slices: np.ndarray) -> Warp | None:
    of_slices = [windows[~np.isnan(windows)].astype(float) for windows in windows_of_slices]
    of_slices = [values for values in of_slices if len(values) >= _LEAST_VALUES_A_PLANE]
    planes = [plane.astype(float) for windows in windows_of_slices for plane in windows]
    planes = [plane for plane in planes if np.isfinite(plane).sum() >= _LEAST_VALUES_A_PLANE]
    if not planes:
        return None
    if options.transform == "auto" and not is_one_quantity and not _look_like_one_quantity(of_slices):
        return None
    pairs = Pairs.join([Pairs.of_plane(plane) for plane in planes])
    candidates = _likely(np.concatenate(of_slices), pairs, options)
    if len(candidates) == 1:
        return candidates[0]
    truth = _trial_windows(planes)
    rng = np.random.default_rng([options.seed, _TRIAL_HOLD_OUT])
    hidden = np.stack([hold_out(~np.isnan(plane), np.ones(plane.shape, bool), rng) for plane in truth])
    return _best(candidates, partial(_trial_by_a_quick_fill, truth, hidden, options.seed), options).warp


def _look_like_one_quantity(of_slices: list[np.ndarray]) -> bool:
    low, high = np.array([np.quantile(values, _CENTRAL_LEVELS) for values in of_slices]).T
    widths = high - low
    return bool(low.max() <= high.min() and widths.max() <= _MOST_WIDTH_RATIO * np.median(widths))


def _trial_windows(planes: list[np.ndarray]) -> np.ndarray:
    windows = np.stack([_busiest_window(plane) for plane in planes])
    fullest_first = np.argsort(-np.isfinite(windows).sum(axis=(1, 2)))
    windows = windows[fullest_first[: max(_TRIAL_CELLS // windows[0].size, 1)]]
    repeats = int(np.clip(_TRIAL_CELLS // 2 // windows.size, 1, _MOST_REPEATS))
    return np.concatenate([windows] * repeats)


def _busiest_window(plane: np.ndarray) -> np.ndarray:
    sides = [min(length, _TRIAL_SIDE) for length in plane.shape]
    share_observed = ndimage.uniform_filter(np.isfinite(plane).astype(float), sides, mode="constant")
    merit = share_observed * (2 * _BEST_SHARE_OBSERVED - share_observed)
    centre = np.unravel_index(merit.argmax(), plane.shape)
    spans = []
    for middle, side, length in zip(centre, sides, plane.shape, strict=True):
        start = int(np.clip(middle - side // 2, 0, length - side))
        spans.append(slice(start, start + side))
    return plane[tuple(spans)]


def _trial_by_a_quick_fill(truth: np.ndarray, hidden: np.ndarray, seed: int, warp: Warp | None) -> _Trial:
    latent = warped(Raster.of(truth).without(hidden), warp)
    prediction = fill_piece(latent, make_plan(latent, Options(effort=_TRIAL_EFFORT, seed=seed))).prediction
    return _Trial(
        WarpChoice(warp), _crps(truth[hidden], prediction.mean[hidden], prediction.sd[hidden], 0.0, warp)
    )
