"""Directions and phases: their cosine and their sine are filled, and put together again."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dgmrf.core.data import Data, Sites
from dgmrf.core.memory import is_lazy
from dgmrf.core.prediction import Prediction
from dgmrf.pipeline.accounts import Account, Outcome
from dgmrf.pipeline.lazy import loaded, when_ready
from dgmrf.pipeline.plan import Plan
from dgmrf.pipeline.tiling.runner import Runner
from dgmrf.uncertainty.calibration import NORMAL_MAE_PER_SD

_WIDEST_SD = np.pi / 3**0.5  # in radians: that of a direction of which nothing is known
_LEAST_SQUARED_LENGTH = 1e-12
_SIGNED_BELOW = -0.01  # of a turn; data that go lower are taken to run from minus half a turn to plus half


def nearest_turn(angles: np.ndarray, to: np.ndarray | float, period: float) -> np.ndarray:
    """Return the same directions, within half a turn of `to`.

    With a period of 0, the values are no angles.
    """
    if not period:
        return angles
    return to + (angles - to + period / 2) % period - period / 2


def fill_angles(
    data: Data, plan: Plan, runner: Runner, fill: Callable[[Data, Plan, Runner], Outcome]
) -> Outcome:
    """Fill data that have a `period`, by calling `fill` on each of their two components."""
    radian = data.period / (2 * np.pi)  # in the data's units
    noise = None if data.noise is None else replace(data.noise, level=data.noise.level / radian)

    def fill_component(number: int, function: Callable[[np.ndarray], np.ndarray]) -> Outcome:
        component = replace(data, values=function(data.values / radian), noise=noise, period=0.0)
        own_plan = replace(plan, options=replace(plan.options, seed=plan.options.seed ^ number))
        return fill(component, own_plan, runner.part(0.5, f"{number}-"))

    cosine = fill_component(0, np.cos)
    sine = fill_component(1, np.sin)
    is_signed = np.nanmin(np.where(data.domain, data.values, 0)) < _SIGNED_BELOW * data.period
    middle = data.period / 2 * ~is_signed  # of the range that the results lie in

    def at_sites(sites: Sites, samples: int) -> Prediction:
        assert cosine.at_sites is not None and sine.at_sites is not None
        return _as_angles(cosine.at_sites(sites, samples), sine.at_sites(sites, samples), data.period, middle)

    angles = _as_angles(cosine.prediction, sine.prediction, data.period, middle)
    is_missing = np.isnan(data.values)
    changed = ~np.isnan(angles.sd) & (is_missing | plan.options.denoise)
    prediction = Prediction(
        np.where(changed, angles.mean, data.values), angles.sd, np.where(changed, angles.deviations, 0)
    )

    summed_sds = np.where(changed & is_missing, angles.sd, 0).sum(axis=(1, 2))
    accounts = when_ready(_accounts, cosine.accounts, sine.accounts, summed_sds, radian)
    if not is_lazy(cosine.accounts):
        accounts = loaded(accounts)
    precision = cosine.prediction.mean.dtype
    return Outcome(
        prediction.astype(precision), accounts, cosine.tiles, at_sites if cosine.at_sites else None
    )


def _as_angles(cosine: Prediction, sine: Prediction, period: float, middle: float) -> Prediction:
    radian = period / (2 * np.pi)

    def angle(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return nearest_turn(radian * np.arctan2(y, x), middle, period)

    # The error across the mean's direction, over the mean's length.
    squared_length = cosine.mean**2 + sine.mean**2 + _LEAST_SQUARED_LENGTH
    sd = np.hypot(cosine.mean * sine.sd, sine.mean * cosine.sd) / squared_length
    mean = angle(cosine.mean, sine.mean)
    samples = angle(cosine.mean + cosine.deviations, sine.mean + sine.deviations)
    return Prediction(mean, radian * np.minimum(sd, _WIDEST_SD), samples - mean)


def _accounts(
    of_cosine: list[Account], of_sine: list[Account], summed_sds: np.ndarray, radian: float
) -> list[Account]:
    """Those of the component that varies more, since the other may be nearly constant."""
    kept = max(of_cosine, of_sine, key=lambda accounts: sum(each.expected_mae or 0 for each in accounts))
    accounts = []
    for account, summed_sd in zip(kept, summed_sds, strict=True):
        calibration = replace(account.fitted.calibration, mae_per_sd=NORMAL_MAE_PER_SD)
        fitted = replace(account.fitted, noise=account.fitted.noise * radian, calibration=calibration)
        accounts.append(replace(account, fitted=fitted, mean_sd=float(summed_sd) / max(account.filled, 1)))
    return accounts
