"""Directions and phases: their cosine and sine are filled, and put together again."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import dask
import numpy as np

from dgmrf.errors import InputError
from dgmrf.filling.options import Options
from dgmrf.filling.reports import Outcome, Summary
from dgmrf.filling.tiling.runner import Runner
from dgmrf.labels.arrays import is_lazy
from dgmrf.observations.scene import Scene


def nearest_turn(angles: Any, to: Any, period: float) -> Any:
    """The same directions, within half a turn of `to`."""
    return to + (angles - to + period / 2) % period - period / 2 if period else angles


def fill_angles(scene: Scene, options: Options, runner: Runner, fill: Callable[..., Outcome]) -> Outcome:
    if options.transform not in ("auto", "none") or (options.model and options.model.warp):
        raise InputError("Angles take no transform. Leave it out, or give a period of 0.")
    unit, given = scene.period / (2 * np.pi), scene.values
    options = replace(options, noise=options.noise and options.noise / unit)
    (x, first), (y, second) = (
        fill(
            replace(scene, values=part(given / unit)),
            replace(options, seed=options.seed ^ k),
            runner.part(0.5, f"{k}-"),
        )
        for k, part in enumerate((np.cos, np.sin))
    )
    # Across the mean's direction, over its length; but never more than that of an unknown direction.
    squared = x[0] ** 2 + y[0] ** 2 + 1e-12
    sd = unit * np.minimum(np.hypot(x[0] * y[1], y[0] * x[1]) / squared, np.pi / 3**0.5)
    signed = np.nanmin(np.where(scene.domain, given, 0)) < -scene.period / 100
    angles = nearest_turn(unit * np.arctan2(y, x), scene.period / 2 * ~signed, scene.period)
    angles = np.where(np.isnan(sd) | (~np.isnan(given) & (not options.denoise)), given, angles)
    gaps = np.isnan(given) & ~np.isnan(sd)
    mean_sds = np.where(gaps, sd, 0).sum((1, 2)) / np.maximum(gaps.sum((1, 2)), 1)
    summary = dask.delayed(_summary)(first, second, mean_sds, unit)
    layers = np.concatenate([angles[:1], sd[None], angles[2:]]).astype(x.dtype)
    return Outcome(layers, summary if is_lazy(first) else summary.compute(scheduler=dask.get))


def _summary(first: Summary, second: Summary, mean_sds: np.ndarray, unit: float) -> Summary:
    """That of the part which varies more, since one may be nearly constant."""
    kept = max(first, second, key=lambda summary: sum(each.expected_mae or 0 for each in summary.accounts))
    accounts = [
        replace(
            each, expected_mae=each.expected_mae and 0.8 * float(sd), noise=each.noise and each.noise * unit
        )
        for each, sd in zip(kept.accounts, mean_sds, strict=True)
    ]
    return kept._replace(accounts=accounts)
