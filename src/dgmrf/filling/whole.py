"""The fill of a scene in memory: choose each slice's covariates, learn or take its model, and predict."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from threading import Lock

import numpy as np

from dgmrf.errors import FitError, InputError
from dgmrf.filling.empty_dates import from_neighbours
from dgmrf.filling.lending import UserCovariates, completed, most_alike
from dgmrf.filling.options import Options
from dgmrf.filling.reports import (
    FROM_OTHER_DATES,
    NOTHING_OBSERVED,
    Account,
    Filled,
    Progress,
    thin_data_warnings,
)
from dgmrf.filling.series import fill_series, is_series
from dgmrf.fits.censored import imputed
from dgmrf.fits.stacked.effort import EFFORTS
from dgmrf.fits.stacked.learn import learn, neutral_model
from dgmrf.kernels.threads import serial_blas, thread_map, using_threads
from dgmrf.model import deep, stacked
from dgmrf.model.file import Model, model_of_each
from dgmrf.model.grid import Prediction, Slice, centre_and_spread
from dgmrf.model.local_scale import Conditioning
from dgmrf.model.parameters import DateModel, StackedModel
from dgmrf.model.regressors import Covariate
from dgmrf.observations.scene import Scene, in_float64

_LENDING_SHARE = 0.15  # of a stack's progress, for filling each slice on its own first


def fill_scene(scene: Scene, options: Options, progress: Progress | None = None) -> Filled:
    parts, report = _slices(scene, options), _one_at_a_time(progress)
    warnings: list[str] = []
    if is_series(scene, options):
        try:
            with using_threads(options.threads), serial_blas():
                dates = fill_series(parts[0].scene, options, report)
            if dates:
                return _assembled(parts, dates, options)
        except FitError:
            warnings = [
                "The joint solve of the series failed, so each date was filled with the help of others."
            ]
    if options.model and any(isinstance(each, DateModel) for each in options.model.slices):
        options = replace(options, model=None)  # it holds nothing of use to a single date
    filled = _one_by_one(parts, options, report)
    filled.accounts[0].warnings.extend(warnings)
    return filled


def _one_by_one(parts: list[Slice], options: Options, report: Progress) -> Filled:
    models, prior = model_of_each(options.model, len(parts)), options.model and options.model.deep
    usable, neighbours = [part for part in parts if part.count], [list[int]() for _ in parts]
    lenders: list[Covariate | None] = []
    share = 1 / len(usable)

    def lend(part: Slice) -> Covariate | None:
        lender = None
        with suppress(FitError):  # it then lends nothing
            lender = completed(part)
        report(_LENDING_SHARE / len(parts))
        return lender

    def fill(group: list[Slice]) -> list[Prediction]:
        if prior:
            if parts[0].scene.noise is not None:
                raise InputError(
                    "A trained prior takes one noise level. Give a number, or leave the model out."
                )
            bands, fields = (
                [models[p.index] for p in group],
                [[c.values for c in given.of(p.index, keep_blind=True)] for p in group],
            )
            predictions = deep.predict(
                prior, bands, group, fields, options.noise, options.samples, options.seed
            )
            for part, prediction in zip(group, predictions, strict=True):
                prediction.sd[part.observed] = prediction.model.noise
            report(share * len(group))
            return predictions
        (part,) = group
        covariates = given.of(part.index) + [each for j in neighbours[part.index] if (each := lenders[j])]
        try:
            return [
                _stacked(part, covariates, options, models[part.index], lambda done: report(done * share))
            ]
        except FitError as error:
            return [_gently(part, options, error, alone=len(usable) == 1)]

    with using_threads(options.threads), serial_blas():
        given = UserCovariates(parts[0].scene)
        lending = options.effort.neighbours and not (options.independent or prior)
        if lending and len(usable) > 1 and any(part.gaps for part in usable):
            lenders, share = thread_map(lend, parts), share * (1 - _LENDING_SHARE)
            alike = most_alike(parts, lenders, options.effort.neighbours)
            neighbours = [others if part.gaps else [] for part, others in zip(parts, alike, strict=True)]
        together = prior and prior.bands > 1 and not options.independent
        filled = [
            each
            for group in thread_map(fill, [usable] if together else [[p] for p in usable])
            for each in group
        ]
    fills = {
        part.index: _keeping_data(part, each, options) for part, each in zip(usable, filled, strict=True)
    }
    fills |= {part.index: _unobserved(part, fills, options) for part in parts if not part.count}
    for part in usable:
        if not prior and any(given.is_blind(k, part.index) for k in range(len(part.scene.covariates))):
            fills[part.index].warnings.append(
                "A covariate has the same gaps as the data, so it was left out."
            )
        fills[part.index].borrowed_from = [part.scene.numbers[j] for j in neighbours[part.index]]
    return _assembled(parts, [fills[part.index] for part in parts], options)


def _stacked(
    part: Slice, covariates: list[Covariate], options: Options, model: StackedModel | None, progress: Progress
) -> Prediction:
    """Under `model`, or else one learned from the slice."""
    noise = options.noise if options.noise is not None or model is None else model.noise
    if part.spread == 0 and (model is None or model.expected_mae is None):
        progress(1)
        mean = np.where(part.domain, part.centre, np.nan)
        sd = np.where(part.domain, noise or np.finfo(np.float32).eps * (abs(part.centre) or 1), np.nan)
        warnings = thin_data_warnings(part.count, part.centre) if part.gaps else []
        return Prediction(mean, sd, np.empty((0, *sd.shape)), model or neutral_model(noise), [], warnings)
    if model is None:
        scale, effort = part.spread, options.effort
        # In a stack, a slice without gaps needs only its noise level, and the rest get fewer folds.
        if len(part.scene.values) > 1:
            fewer = effort.hold_outs and max(2 * effort.hold_outs // 3, 2)
            effort = replace(effort, hold_outs=fewer) if part.gaps else EFFORTS["fast"]
        grids = [part.grid(scale, covariates)]
        model, (pilot,) = learn(
            grids, scale, noise, effort, options.seed, lambda share: progress(0.8 * share)
        )
    else:
        scale, model = stacked.adapted(model, part.spread, options.noise)
        grid = part.grid(scale, covariates)
        pilot = Conditioning(grid, model.members[0], model.noise_is_known, model.local_scale)
        progress(0.8)
    samples = options.samples if part.gaps or options.denoise else 0
    prediction = stacked.predict(part, pilot, model, scale, samples, options.seed)
    prediction.warnings += thin_data_warnings(part.count) if part.gaps and options.model is None else []
    progress(0.2)
    return prediction


def _gently(part: Slice, options: Options, error: FitError, alone: bool) -> Prediction:
    """After a failed solve: with no covariates and some noise, or else not at all."""
    try:
        fill = _stacked(
            part, [], replace(options, effort=EFFORTS["fast"], noise=part.spread / 50), None, lambda _: None
        )
    except FitError:
        if alone:
            raise FitError(
                "The solver did not converge, even with a simpler model. Give a larger --noise."
            ) from error
        fill = _blank(part, options)
        fill.sd = np.where(part.observed, 0, np.nan)
        fill.warnings.append("Its solve failed, so its gaps stay missing. Try a larger --noise.")
        return fill
    fill.warnings.append("Its solve failed, so it was filled on its own, with a simpler model.")
    return fill


def _blank(part: Slice, options: Options) -> Prediction:
    mean, sd, *deviations = np.full((2 + options.samples, *part.domain.shape), np.nan)
    return Prediction(mean, sd, np.reshape(deviations, (-1, *sd.shape)), neutral_model(options.noise))


def _keeping_data(part: Slice, fill: Prediction, options: Options) -> Prediction:
    if not len(fill.deviations):  # none were needed
        fill.deviations = np.zeros((options.samples, *fill.sd.shape))
    if not options.denoise:
        np.copyto(fill.mean, part.values, where=part.observed)
        np.copyto(fill.deviations, 0, where=part.observed)
    return fill


def learn_shared(windows: Scene, options: Options) -> Model:
    """One model for all the slices, such as windows cut from a raster too large to learn from whole."""
    parts = _slices(windows, options)
    varied = [part for part in parts if part.spread > 0]
    if not varied:
        return Model((neutral_model(options.noise),))
    scale = centre_and_spread(np.concatenate([part.values[part.observed] for part in parts]))[1]
    with using_threads(options.threads), serial_blas():
        given = UserCovariates(parts[0].scene)
        grids = [part.grid(scale, given.of(part.index)) for part in varied]
        model, _ = learn(grids, scale, options.noise, options.effort, options.seed, lambda share: None)
    return Model((model,))


def _slices(scene: Scene, options: Options) -> list[Slice]:
    scene = in_float64(scene)
    parts = [Slice(scene, index) for index in range(len(scene.values))]
    if not any(part.count for part in parts):
        raise InputError(NOTHING_OBSERVED)
    if scene.censored is not None and scene.censored[2]:
        with using_threads(options.threads), serial_blas():
            scene = replace(scene, values=np.stack(thread_map(partial(imputed, seed=options.seed), parts)))
        parts = [Slice(scene, index) for index in range(len(parts))]
    return parts


def _one_at_a_time(progress: Progress | None) -> Callable[[float], None]:
    lock = Lock()

    def report(share: float) -> None:
        if progress is not None:
            with lock:
                progress(share)

    return report


def _unobserved(part: Slice, fills: dict[int, Prediction], options: Options) -> Prediction:
    fill, times = _blank(part, options), part.scene.times
    if not part.gaps:
        return fill
    fills = {j: fill for j, fill in fills.items() if part.scene.bands[j] == part.scene.bands[part.index]}
    dated = {} if times is None or options.independent else {float(times[j]): f for j, f in fills.items()}
    known = sorted((when, each) for when, each in dated.items() if np.isfinite(when))
    if times is None or len(known) < 2 or not np.isfinite(times[part.index]):
        fill.warnings.append(
            "Nothing is observed and no single time axis gives two dates to go by, so it stays missing."
        )
        return fill
    key = options.seed, part.scene.numbers[part.index]
    fill.mean, fill.sd, fill.deviations = from_neighbours(
        float(times[part.index]), known, options.samples, key
    )
    fill.warnings.append(FROM_OTHER_DATES)
    return fill


def _assembled(parts: list[Slice], fills: list[Prediction], options: Options) -> Filled:
    scene = parts[0].scene
    layers = np.repeat(np.asarray(scene.values, float)[None], 2 + options.samples, axis=0)
    mean, sd, samples = layers[0], layers[1], layers[2:]
    sd[:] = np.nan
    accounts = []
    for k, (part, fill) in enumerate(zip(parts, fills, strict=True)):
        gaps = part.domain & ~part.observed & np.isfinite(fill.mean)
        changed, filled = gaps | part.observed if options.denoise else gaps, int(gaps.sum())
        np.copyto(mean[k], fill.mean, where=changed)
        np.copyto(samples[:, k], fill.mean + fill.deviations, where=changed)
        np.copyto(sd[k], fill.sd, where=gaps | part.observed)
        estimated = filled and (fill.model.expected_mae is not None or not part.count)
        accounts.append(
            Account(
                observed=part.count,
                filled=filled,
                unfilled=part.gaps - filled,
                expected_mae=fill.model.mae_per_sd * float(sd[k][gaps].mean()) if estimated else None,
                noise=fill.model.noise if part.count else None,
                members=fill.members,
                borrowed_from=fill.borrowed_from,
                warnings=fill.warnings,
                checks=fill.model.checks if filled else {},
            )
        )
    return Filled(layers, options.model or Model(tuple(fill.model for fill in fills)), accounts)
