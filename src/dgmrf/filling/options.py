"""The options of a fill and their checks, for `dgmrf.fill` and the command line alike."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any

from dgmrf.errors import InputError
from dgmrf.fits.stacked.effort import EFFORTS, Effort
from dgmrf.fits.warp import TRANSFORMS
from dgmrf.model.file import Model, model_for

MAX_SAMPLES = 10_000


@dataclass(frozen=True)
class Options:
    samples: int = 0
    effort: Effort = EFFORTS["balanced"]
    seed: int = 0
    bounds: tuple[float, float] | None = None  # either may be infinite
    noise: float | None = None
    denoise: bool = False
    independent: bool = False
    threads: int | None = None
    model: Model | None = None
    transform: str = "auto"


def options_for(options: Options, slices: Sequence[int]) -> Options:
    return replace(options, model=model_for(options.model, slices))


def check_options(
    *,
    samples: Any = 0,
    effort: Any = "balanced",
    seed: Any = 0,
    bounds: Any = None,
    noise: Any = None,
    denoise: Any = False,
    independent: Any = False,
    threads: Any = None,
    model: Any = None,
    transform: Any = "auto",
) -> Options:
    if not isinstance(effort, str) or effort not in EFFORTS:
        raise InputError(f"effort must be one of {', '.join(EFFORTS)}, not {effort!r}.")
    if not isinstance(transform, str) or transform not in TRANSFORMS:
        raise InputError(f"transform must be one of {', '.join(TRANSFORMS)}, not {transform!r}.")
    if model is not None and transform != "auto":
        raise InputError("A saved model has its own transform; leave out one of the two.")
    if noise is not None and not (isinstance(noise, Real) and 0 <= float(noise) < math.inf):
        raise InputError(f"noise must be a standard deviation in the data's units, 0 or more, not {noise!r}.")
    if isinstance(model, str | os.PathLike):
        model = Model.load(model)
    if model is not None and not isinstance(model, Model):
        raise InputError(f"model must be the `model` of a result, or its file, not a {type(model).__name__}.")
    return Options(
        samples=_whole("samples", samples, 0, MAX_SAMPLES),
        effort=EFFORTS[effort],
        seed=_whole("seed", seed, 0, 2**32 - 1),
        bounds=_bounds(bounds),
        noise=None if noise is None else float(noise),
        denoise=bool(denoise),
        independent=bool(independent),
        threads=None if threads is None else _whole("threads", threads, 1, 1024),
        model=model,
        transform=transform,
    )


def _whole(name: str, value: Any, low: int, high: int) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
    return int(value)


def _bounds(bounds: Any) -> tuple[float, float] | None:
    if bounds is None:
        return None
    try:
        low, high = bounds
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high or isinstance(bounds, str):
        raise InputError(f"bounds must be a low and a higher number (inf for no limit), not {bounds!r}.")
    return low, high


def check_level(level: Any) -> float:
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        raise InputError(f"A quantile must be one number between 0 and 1, such as 0.95, not {level!r}.")
    return float(level)


def check_threshold(threshold: Any) -> float:
    if not isinstance(threshold, Real) or not math.isfinite(threshold):
        raise InputError(f"A threshold must be one number in the data's units, not {threshold!r}.")
    return float(threshold)
