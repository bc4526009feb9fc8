"""The engine's way in: fill every slice of a scene."""

from collections.abc import Callable
from dataclasses import replace
from threading import Lock

import numpy as np

from dgmrf.engine.between import from_neighbours
from dgmrf.engine.borrowing import UserCovariates, completed, most_alike
from dgmrf.engine.learning import EFFORTS, Effort, learn
from dgmrf.engine.model import Model, model_of_each
from dgmrf.engine.regressors import Covariate
from dgmrf.engine.scene import NOTHING_OBSERVED, Account, Filled, Options, Progress, Scene
from dgmrf.engine.single import Slice, SliceFill, centre_and_spread, fill_slice, neutral_model
from dgmrf.errors import InputError
from dgmrf.kernels.threads import serial_blas, thread_map, using_threads

_LENDING_SHARE = 0.15  # of a stack's progress, for filling each slice on its own first


def fill_scene(scene: Scene, options: Options, progress: Progress | None = None) -> Filled:
    parts = _slices(scene)
    models = model_of_each(options.model, len(parts))
    report = _one_at_a_time(progress)
    with using_threads(options.threads), serial_blas():
        given = UserCovariates(scene)
        lenders: list[Covariate | None] = [None] * len(parts)
        neighbours: list[list[int]] = [[] for _ in parts]
        usable = [part for part in parts if part.count]
        share = 1 / len(usable)
        if not options.independent and len(usable) > 1 and any(part.gaps for part in usable):

            def lend(part: Slice) -> Covariate | None:
                lender = completed(part)
                report(_LENDING_SHARE / len(parts))
                return lender

            lenders, share = thread_map(lend, parts), share * (1 - _LENDING_SHARE)
            alike = most_alike(parts, lenders, EFFORTS[options.effort].neighbours)
            neighbours = [others if part.gaps else [] for part, others in zip(parts, alike, strict=True)]

        def fill(part: Slice) -> SliceFill:
            borrowed = [lender for j in neighbours[part.index] if (lender := lenders[j]) is not None]
            covariates, effort = given.of(part.index) + borrowed, _effort(options, part, parts)
            model = models[part.index]
            return fill_slice(part, covariates, options, effort, model, lambda done: report(done * share))

        fills = dict(zip((part.index for part in usable), thread_map(fill, usable), strict=True))
    fills |= {part.index: _unobserved(part, fills, options) for part in parts if not part.count}
    return _assembled(parts, [fills[part.index] for part in parts], neighbours, options)


def learn_shared(windows: Scene, options: Options) -> Model:
    """One model for all the slices, such as windows cut from a raster too large to learn from whole."""
    parts = _slices(windows)
    varied = [part for part in parts if part.spread > 0]
    if not varied:
        return Model((neutral_model(options.noise),))
    scale = centre_and_spread(np.concatenate([part.values[part.observed] for part in parts]))[1]
    with using_threads(options.threads), serial_blas():
        given = UserCovariates(windows)
        grids = [part.grid(scale, given.of(part.index)) for part in varied]
        model, _ = learn(
            grids, scale, options.noise, EFFORTS[options.effort], options.seed, lambda share: None
        )
    return Model((model,))


def _slices(scene: Scene) -> list[Slice]:
    parts = [Slice(scene, index) for index in range(len(scene.values))]
    if not any(part.count for part in parts):
        raise InputError(NOTHING_OBSERVED)
    return parts


def _effort(options: Options, part: Slice, parts: list[Slice]) -> Effort:
    effort = EFFORTS[options.effort]
    if len(parts) == 1:
        return effort
    # In a stack, a slice without gaps needs only its noise level, and the rest make do with fewer folds.
    return replace(effort, folds=2 * effort.folds // 3) if part.gaps else EFFORTS["fast"]


def _one_at_a_time(progress: Progress | None) -> Callable[[float], None]:
    lock = Lock()

    def report(share: float) -> None:
        if progress is not None:
            with lock:
                progress(share)

    return report


def _unobserved(part: Slice, fills: dict[int, SliceFill], options: Options) -> SliceFill:
    blank, times = np.full(part.domain.shape, np.nan), part.scene.times
    fill = SliceFill(blank, blank, np.repeat(blank[None], options.samples, 0), neutral_model(options.noise))
    if not part.gaps:
        return fill
    dated = {} if times is None or options.independent else {float(times[j]): f for j, f in fills.items()}
    known = sorted((when, each) for when, each in dated.items() if np.isfinite(when))
    if times is None or len(known) < 2 or not np.isfinite(times[part.index]):
        fill.warnings.append(
            "Nothing is observed and no single time axis gives two dates to go by, so it stays missing."
        )
        return fill
    key = options.seed, part.scene.numbers[part.index]
    fill.mean, fill.sd, fill.samples = from_neighbours(float(times[part.index]), known, options.samples, key)
    fill.warnings.append(
        "Nothing is observed, so it was filled from the dates around it, with wide intervals."
    )
    return fill


def _assembled(
    parts: list[Slice], fills: list[SliceFill], neighbours: list[list[int]], options: Options
) -> Filled:
    scene = parts[0].scene
    layers = np.repeat(np.asarray(scene.values, float)[None], 2 + options.samples, axis=0)
    mean, sd, samples = layers[0], layers[1], layers[2:]
    sd[:] = np.nan
    low, high = options.bounds or (-np.inf, np.inf)
    accounts = []
    for k, (part, fill) in enumerate(zip(parts, fills, strict=True)):
        gaps = part.domain & ~part.observed & np.isfinite(fill.mean)
        changed, filled = gaps | part.observed if options.denoise else gaps, int(gaps.sum())
        np.copyto(mean[k], fill.mean.clip(low, high), where=changed)
        np.copyto(samples[:, k], fill.samples.clip(low, high), where=changed)
        np.copyto(sd[k], np.minimum(fill.sd, (high - low) / 2), where=gaps | part.observed)
        estimated = filled and (fill.model.expected_mae is not None or not part.count)
        accounts.append(
            Account(
                observed=part.count,
                filled=filled,
                unfilled=part.gaps - filled,
                expected_mae=fill.model.mae_per_sd * float(sd[k][gaps].mean()) if estimated else None,
                noise=fill.model.noise if part.count else None,
                members=fill.members,
                borrowed_from=[scene.numbers[j] for j in neighbours[k] if part.count],
                warnings=fill.warnings,
            )
        )
    return Filled(layers, options.model or Model(tuple(fill.model for fill in fills)), accounts)
