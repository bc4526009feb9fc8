"""Fit, calibrate and predict one part of the data. Every method goes through these same steps."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from dgmrf.core.data import Data, Raster, Sites, Window
from dgmrf.core.prediction import Draws, Estimate, Prediction, Terms
from dgmrf.core.settings import Progress, Settings, no_progress
from dgmrf.core.units import Units
from dgmrf.kernels.noise import white_noise
from dgmrf.methods.contract import AnyMethod, Part
from dgmrf.methods.registry import CONSTANT_METHOD, method_named
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.model import Fitted
from dgmrf.pipeline.plan import Plan
from dgmrf.uncertainty.calibration import Calibration, HeldOutErrors, calibrate, checked
from dgmrf.uncertainty.hold_outs import distance_from_data
from dgmrf.uncertainty.samples import calibrated_deviations

# They key the random numbers.
_HOLD_OUT = 0xCA1
_OWN_NOISE = 3


@dataclass(frozen=True)
class Lesson:
    """A fit and its calibration, and what only the run that made them has."""

    fitted: Fitted
    work: object = None
    held_out: HeldOutErrors | None = None


def fill_part(part: Part[Data], method: AnyMethod, plan: Plan, progress: Progress) -> Outcome:
    """Return the calibrated prediction of all of the part's slices. The accounts are not yet counted."""
    data = part.data
    learned_before = plan.learned_for(method, _numbers_with_data_first(part))
    if learned_before:
        lesson = Lesson(learned_before)
        learned_from = None
    else:
        lesson = learn(method, data, part.settings, progress)
        learned_from = int(data.observed.sum())
        method = _method_of(lesson.fitted, method)
    fitted = lesson.fitted

    estimate = method.predict(fitted.parameters, data, part.settings, lesson.work)
    noise = _noise_of_slices(estimate, fitted, data)
    prediction = calibrated(estimate, fitted.calibration, data, part.settings, plan.options.samples, noise)
    accounts = _accounts(part, fitted, estimate, noise, learned_from)
    if estimate.at_sites is None:
        return Outcome(prediction, accounts)
    at_sites = partial(_at_sites, estimate.at_sites, fitted.calibration, part.settings)
    return Outcome(prediction, accounts, at_sites=at_sites)


def learn(method: AnyMethod, data: Data, settings: Settings, progress: Progress = no_progress) -> Lesson:
    """Fit the method to the data, and calibrate its sd on held-out cells."""
    if not any(Units.of(plane).spread > 0 for plane in data.known_values):
        method = CONSTANT_METHOD
    learned = method.fit(data, settings, progress)

    held_out = None
    if settings.effort.hold_outs > 0:
        held_out = learned.held_out or _held_out_errors(method, data, settings)
    if held_out is None:
        calibration = Calibration(dict(method.usual_coefficients))
    elif settings.effort.calibration:
        calibration = calibrate(held_out, method.usual_coefficients)
    else:
        calibration = checked(held_out, method.usual_coefficients)
    return Lesson(Fitted(method.name, learned.parameters, calibration, learned.noise), learned.work, held_out)


def calibrated(
    estimate: Estimate,
    calibration: Calibration,
    data: Data,
    settings: Settings,
    samples: int,
    noise: np.ndarray | float = 0.0,
) -> Prediction:
    """Turn a method's estimate into the mean, the sd and the samples of every cell of the data.

    `noise` is the usual sd of a measurement, in all slices or in each.
    """
    prediction = Prediction.unchanged(data, samples)

    gaps = estimate.cells
    sd = np.maximum(estimate.terms.sd(calibration.coefficients), estimate.least_sd)
    draws = estimate.draws or Draws(partial(_own_noise, data, settings.seed), sd=np.ones(len(sd)))
    prediction.mean[gaps] = estimate.mean[gaps]
    prediction.sd[gaps] = sd
    prediction.deviations[:, gaps] = calibrated_deviations(estimate, draws, sd, calibration.tails, samples)

    # An observed cell has the sd of its measurement, and keeps its value unless it is to be denoised.
    observed = data.observed
    np.copyto(prediction.sd, noise_of_cells(noise, data), where=observed)
    if settings.denoise:
        np.copyto(prediction.mean, estimate.mean, where=observed)
        for index, deviation in enumerate(prediction.deviations):
            np.copyto(deviation, prediction.sd * _own_noise(data, settings.seed, index), where=observed)

    if estimate.fill_empty_slices is not None:
        prediction = estimate.fill_empty_slices(prediction)
        _widen_to(estimate.least_sd, prediction, data.gaps)  # those slices bring an sd of their own
    return prediction


def _widen_to(least_sd: float, prediction: Prediction, cells: np.ndarray) -> None:
    too_narrow = cells & (prediction.sd > 0) & (prediction.sd < least_sd)
    prediction.deviations[:, too_narrow] *= least_sd / prediction.sd[too_narrow]
    prediction.sd[too_narrow] = least_sd


def _noise_of_slices(estimate: Estimate, fitted: Fitted, data: Data) -> np.ndarray:
    """As the method found it while predicting, or else as it was stated, or else as it was learned."""
    noise = estimate.noise
    if noise is None:
        noise = data.noise.level if data.noise else fitted.noise
    return np.broadcast_to(noise, len(data.values))


def noise_of_cells(of_slices: ArrayLike, data: Data) -> np.ndarray:
    """Return the sd of each measurement, given the usual one of all slices or of each."""
    usual = np.reshape(of_slices, (-1, 1, 1))
    if data.noise is None or data.noise.relative is None:
        return usual
    return usual * data.noise.relative


def _method_of(fitted: Fitted, planned: AnyMethod) -> AnyMethod:
    return planned if fitted.method == planned.name else method_named(fitted.method)


def _numbers_with_data_first(part: Part[Data]) -> list[int]:
    """Of the slices that the part answers for."""
    has_data = part.data.has_data
    return [
        part.data.numbers[index] for index in sorted(part.own_indices, key=lambda index: not has_data[index])
    ]


def _held_out_errors(method: AnyMethod, data: Data, settings: Settings) -> HeldOutErrors | None:
    """For a method whose fit brought none: hide some cells, fit anew without them, and estimate them."""
    hidden = method.hold_out(data, np.random.default_rng([settings.seed, _HOLD_OUT]))
    if hidden is None or not hidden.any():
        return None
    shown = data.without(hidden)
    parameters = method.fit(shown, settings, no_progress).parameters
    distance = distance_from_data(shown)
    truths, errors, terms, distances = [], [], [], []
    for part in method.split(shown, settings, parameters):
        window = Window(rows=part.rows, columns=part.columns)
        indices = [data.numbers.index(number) for number in part.data.numbers]
        estimate = method.predict(parameters, part.data, part.settings, None)
        scored = hidden[indices][window] & estimate.cells
        truths.append(data.values[indices][window][scored])
        errors.append(estimate.mean[scored] - truths[-1])
        terms.append(estimate.terms.at(scored[estimate.cells]))
        distances.append(distance[indices][window][scored])
    return HeldOutErrors(
        truth=np.concatenate(truths),
        errors=np.concatenate(errors),
        terms=Terms.join(terms),
        distance=np.concatenate(distances),
        observed=int(shown.observed.sum()),
    )


def _own_noise(data: Data, seed: int, index: int) -> np.ndarray:
    """White noise that goes by the slice and the cell, so that overlapping pieces draw the same."""
    origin = data.origin if isinstance(data, Raster) else (0, 0)
    planes = [
        white_noise(data.shape[1:], (seed, number, index, _OWN_NOISE), origin) for number in data.numbers
    ]
    return np.stack(planes)


def _accounts(
    part: Part[Data], fitted: Fitted, estimate: Estimate, noise_levels: np.ndarray, learned_from: int | None
) -> list[Account]:
    return [
        Account(
            fitted=replace(fitted, noise=float(noise)),
            learned_from=learned_from,
            members=list(estimate.solves),
            borrowed_from=estimate.lenders.get(number, list(part.borrowed_from)),
            warnings=list(part.warnings),
        )
        for number, noise in zip(part.data.numbers, noise_levels, strict=True)
    ]


def _at_sites(
    estimate_at: Callable[[Sites], Estimate],
    calibration: Calibration,
    settings: Settings,
    sites: Sites,
    samples: int,
) -> Prediction:
    """Further places are one more row of gaps."""
    shape = (1, 1, len(sites.places))
    row_of_gaps = Data(values=np.full(shape, np.nan), domain=np.broadcast_to(True, shape))
    return calibrated(estimate_at(sites), calibration, row_of_gaps, settings, samples)
