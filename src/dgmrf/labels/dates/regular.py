"""Put a series on regular dates, by adding an empty date wherever it has no scene."""

import re
from collections.abc import Hashable
from datetime import timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.axes import holds_dates, space_last, time_dim

# A step that gives more dates than this is taken for a slip, such as "1ms" for "1MS". Set by judgement.
_MOST_DATES = 100_000
# Units that people write, and how pandas spells what they mean by them.
_PANDAS_UNITS = {"d": "D", "H": "h", "M": "MS"}


class RegularDates(NamedTuple):
    """A series made ready to be filled on regular dates.

    Attributes:
        extended: The series to fill: all the given dates, followed by the empty ones that were added.
        regular: The series on the regular dates alone, which the result takes its labels from.
        shown: For each slice of `regular`, the number of the slice of `extended` that it is.
    """

    extended: xr.DataArray
    regular: xr.DataArray
    shown: np.ndarray


def on_regular_dates(data: xr.DataArray, every: object) -> RegularDates:
    """Extend a series so that it has a date at each step of `every`, such as "6h", "10D" or "1MS".

    With steps of a day or more, the clearest scene from any time of a regular day counts as that date's.
    """
    dim = time_dim(data)
    if dim is None or not holds_dates(data[dim].values):
        raise InputError(
            "Regular dates need a series with dates, and these data have none. Leave the step out."
        )
    given_dates = data.indexes[dim]

    frequency = _pandas_frequency(str(every))
    step = _checked_step(given_dates, frequency, every)
    scene_dates = given_dates.floor("D") if step >= timedelta(days=1) else given_dates
    regular_dates = _date_range(scene_dates, frequency)
    if not len(regular_dates):
        raise InputError(f"No step of {every} falls between the first and the last date. Give a shorter one.")

    position_of = _clearest_scenes(data, dim, scene_dates, regular_dates)
    added_dates = [date for date in regular_dates if date not in position_of]
    for position, date in enumerate(added_dates, start=len(given_dates)):
        position_of[date] = position
    extended = _with_empty_dates(data, dim, added_dates)

    picks = {dim: [position_of[date] for date in regular_dates]}
    regular = extended.isel(picks).assign_coords({dim: regular_dates})
    shown = _slice_numbers(extended).isel(picks).values.ravel()
    return RegularDates(extended, regular, shown)


def dates_in_steps(dates: pd.Index, every: object) -> pd.Index:
    """Return a date at each step of `every`, from the first of these to the last."""
    frequency = _pandas_frequency(str(every))
    _checked_step(dates, frequency, every)
    return _date_range(dates, frequency)


def _pandas_frequency(every: str) -> str:
    """Spell a step as pandas does. Weeks become days, since pandas' weeks would all end on a Sunday."""
    weeks = re.fullmatch(r"(?P<count>\d*)[wW]", every)
    if weeks:
        return f"{7 * int(weeks['count'] or 1)}D"
    return re.sub(r"(?<=\d)[dHM]$", lambda unit: _PANDAS_UNITS[unit.group()], every)


def _date_range(dates: pd.Index, frequency: str, count: int | None = None) -> pd.Index:
    """Return regular dates from the first of these: `count` of them, or else all up to the last.

    A model's calendar, such as one of 360 days, is kept.
    """
    end = dates.max() if count is None else None
    if isinstance(dates, xr.CFTimeIndex):
        return xr.date_range(dates.min(), end, count, frequency, calendar=dates.calendar, use_cftime=True)
    return xr.date_range(dates.min(), end, count, frequency)


def _checked_step(dates: pd.Index, frequency: str, every: object) -> timedelta:
    """Return the length of the first step, if it goes forward and does not give too many dates."""
    message = f"Cannot step by {every!r}. Give a step such as 6h, 10D, 7D or 1MS (the start of each month)."
    try:
        first, second = _date_range(dates, frequency, count=2)
    except (ValueError, TypeError) as error:
        raise InputError(message) from error
    if second <= first or (dates.max() - dates.min()) / (second - first) > _MOST_DATES:
        raise InputError(message)
    return second - first


def _clearest_scenes(
    data: xr.DataArray, dim: Hashable, scene_dates: pd.Index, regular_dates: pd.Index
) -> dict[Hashable, int]:
    """Map each date to the position of its scene: of several, the first with the most observed cells."""
    # Only scenes that compete for a regular date are read, since the data may be lazy.
    rivals = np.flatnonzero(scene_dates.duplicated(keep=False) & scene_dates.isin(regular_dates))
    observed_cells = np.zeros(len(scene_dates))
    if len(rivals):  # some releases of xarray cannot read no dates from a file
        observed_cells[rivals] = data.isel({dim: rivals}).count(
            [other for other in data.dims if other != dim]
        )

    position_of: dict[Hashable, int] = {}
    for position in np.argsort(-observed_cells, kind="stable"):
        position_of.setdefault(scene_dates[position], int(position))
    return position_of


def _with_empty_dates(data: xr.DataArray, dim: Hashable, added_dates: list[Hashable]) -> xr.DataArray:
    """Append dates that are all gaps. Other coordinates along time go, having no value for those."""
    along_time = [name for name, coord in data.coords.items() if dim in coord.dims]
    padded = data.drop_vars(along_time).pad({dim: (0, len(added_dates))}, keep_attrs=True)
    extended = padded.assign_coords({dim: [*data.indexes[dim], *added_dates]})
    extended.encoding = data.encoding
    return extended


def _slice_numbers(data: xr.DataArray) -> xr.Variable:
    """Number the slices as `UserArray.stacked` orders them, on the axes that are not space."""
    ordered = space_last(data)
    shape = ordered.shape[:-2]
    return xr.Variable(ordered.dims[:-2], np.arange(np.prod(shape)).reshape(shape))
