"""Checks on the plain numbers that describe data: a column of them, a noise level, and a period."""

import math
import re
from numbers import Real

import numpy as np
import pandas as pd

from dgmrf.core.data import Noise
from dgmrf.errors import InputError, warn_caller
from dgmrf.labels.aliases import Attrs

# A cell's noise stays within these factors of the usual one, for the solver's sake.
_LEAST_RELATIVE_NOISE = 0.03
_MOST_RELATIVE_NOISE = 1e4
# The CF standard names of directions.
_ANGLES = re.compile(
    r"\w+_(from|to)_direction(_at_\w+)?|direction_of_\w+|\w*azimuth_angle|"
    r"\w+_orientation|ground_slope_direction|platform_course"
)
# Headings of columns of directions, in lower case and with _ between their words.
_HEADING_OF_ANGLES = re.compile(
    r"(\w+_)?(direction|wdir|w(i?nd)?_?dir|wd|drct|azimuth|bearing)(_?\d+m?)?(_deg\w*)?"
)
_FULL_TURN = 360


def is_given(value: object) -> bool:
    """Return whether an option is set to anything but its default of None, False or 0."""
    return value is not None and not (isinstance(value, int) and value == 0)


def column_of(given: object, name: str, count: int | None = None) -> np.ndarray:
    """Return flat numbers with NaN gaps. With a `count`, there must be that many, or one for all."""
    try:
        if isinstance(given, pd.Series | pd.DataFrame):
            numbers = given.to_numpy(float, na_value=np.nan)
        else:
            numbers = np.ma.filled(np.ma.asarray(given, float), np.nan)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be numbers ({error}).") from error
    if count is None:
        return np.ravel(numbers)
    if numbers.ndim == 0:
        return np.full(count, numbers)
    if numbers.size != count:
        raise InputError(
            f"{name} has {numbers.size:,} values, but there are {count:,} points. Give one for each."
        )
    return np.ravel(numbers)


def one_noise_level(given: object) -> Noise:
    """Return the noise of measurements that all have this standard deviation."""
    if not isinstance(given, Real) or not 0 <= float(given) < math.inf:
        raise InputError(f"noise must be a standard deviation in the data's units, 0 or more, not {given!r}.")
    return Noise(float(given))


def noise_of_each(sds: np.ndarray, sample: np.ndarray) -> Noise:
    """Return the noise of measurements with these standard deviations, which may be on Dask.

    Its level is the median of `sample`, a part of them in memory. One that is missing gets that level.
    """
    if (sample < 0).any() or not (sample > 0).any():
        raise InputError("The noise must hold standard deviations: none negative, and some above 0.")
    level = float(np.median(sample[sample > 0]))
    relative = np.where(np.isnan(sds), 1, sds / level)
    return Noise(level, relative.clip(_LEAST_RELATIVE_NOISE, _MOST_RELATIVE_NOISE))


def period_of(given: object, attrs: Attrs | None = None) -> float:
    """Return a full turn if the values are angles, and otherwise 0.

    If none is given, CF attributes decide.
    """
    if given is not None:
        if not isinstance(given, Real) or not 0 <= float(given) < math.inf:
            raise InputError(f"period must be a full turn in the data's units, such as 360, not {given!r}.")
        return float(given)
    if attrs is None or not _ANGLES.fullmatch(str(attrs.get("standard_name"))):
        return 0.0
    is_in_radians = str(attrs.get("units", "")).lower().startswith("rad")
    return 2 * math.pi if is_in_radians else float(_FULL_TURN)


def period_of_column(given: object, heading: object, values: np.ndarray) -> float:
    """Return a full turn, or 0. If none is given, a heading such as wind_direction over degrees means 360."""
    name = "_".join(re.findall(r"[a-z0-9]+", str(heading).lower()))
    if given is not None or not (_HEADING_OF_ANGLES.fullmatch(name) or _ANGLES.fullmatch(name)):
        return period_of(given)
    known = values[np.isfinite(values)]
    if known.size == 0 or np.abs(known).max() > _FULL_TURN or np.ptp(known) < _FULL_TURN / 2:
        return 0.0  # they are no degrees, or never cross north
    warn_caller(f"{heading} was taken for directions in degrees. If it is not, give a period of 0.")
    return float(_FULL_TURN)
