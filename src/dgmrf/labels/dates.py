"""Dates in names and labels, and regular dates for a series."""

import re
from contextlib import suppress
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.axes import holds_dates, space_last, time_dim

_YEAR, _CLOCK = r"(1[89]\d\d|2[01]\d\d)", r"(?:[T_ .-]?([012]\d)[:.-]?([0-5]\d)(?:[:.-]?([0-5]\d))?)?(?!\d)"
_CALENDAR = re.compile(rf"(?<!\d){_YEAR}([-_./]?)(\d\d)\2(\d\d)(?:T([012]\d)(?![:.-]?\d)|{_CLOCK})")
# MODIS and VIIRS, AppEEARS, HLS, and Landsat's scene names, which put the path and row first.
_DAY_OF_YEAR = re.compile(rf"(?:(?<!\d)|(?<=^L[A-Z]\d{{7}})){_YEAR}_?(\d{{3}}){_CLOCK}")
# Not the year of 01-12-2020, which could be in January or December.
_MONTH = re.compile(rf"(?<!\d)(?<!\d\d[-.]\d\d[-.]){_YEAR}(?:[-_.]?(0[1-9]|1[012]))?(?![-_.]?\d)")
MOST_DATES = 100_000


def date_in(text: str, vague: bool = False) -> np.datetime64 | None:
    """The first day that the text names, with any time. If `vague`, a month or a year will do."""
    for match in _CALENDAR.finditer(text):
        year, month, day, hour_alone, hour, minute, second = (int(match[k] or 0) for k in (1, *range(3, 9)))
        with suppress(ValueError):
            return np.datetime64(datetime(year, month, day, hour_alone or hour, minute, second), "s")
    for match in _DAY_OF_YEAR.finditer(text):
        year, day, hour, minute, second = (int(part or 0) for part in match.groups())
        date = datetime(year, 1, 1) + timedelta(day - 1, second, minutes=minute, hours=hour)
        if date.year == year:
            return np.datetime64(date, "s")
    loose = _MONTH.search(text) if vague else None
    return np.datetime64(datetime(int(loose[1]), int(loose[2] or 1), 1), "s") if loose else None


def on_regular_dates(data: xr.DataArray, every: Any) -> tuple[xr.DataArray, xr.DataArray, np.ndarray]:
    """The series with empty dates added; its regular dates alone; and which slices of the first those are.

    With steps of a day or more, the clearest scene from any time of a regular day counts as that date's.
    """
    dim = time_dim(data)
    if dim is None or not holds_dates(data[dim].values):
        raise InputError("Regular dates need a series with dates, and these data have none.")
    own = data.indexes[dim]
    cure = f"Cannot step by {every!r}. Give a step such as 6h, 10D, 7D or 1MS (the start of each month)."
    try:
        calendar = {"calendar": own.calendar, "use_cftime": True} if hasattr(own, "calendar") else {}
        step = re.sub(r"(?<=\d)[dHM]$", lambda unit: {"d": "D", "H": "h", "M": "MS"}[unit[0]], str(every))
        step = re.sub(r"^(\d*)[wW]$", lambda weeks: f"{7 * int(weeks[1] or 1)}D", step)
        first, second = xr.date_range(own.min(), periods=2, freq=step, **calendar)
        if second <= first or (own.max() - own.min()) / (second - first) > MOST_DATES:
            raise ValueError(step)
    except (ValueError, TypeError) as error:
        raise InputError(cure) from error
    keys = own.floor("D") if second - first >= timedelta(1) else own
    regular = xr.date_range(keys.min(), keys.max(), freq=step, **calendar)
    if not len(regular):
        raise InputError(f"No step of {every} falls between the first and the last date. Give a shorter one.")
    rivals, counts = np.flatnonzero(keys.duplicated(keep=False) & keys.isin(regular)), np.zeros(len(own))
    counts[rivals] = data.isel({dim: rivals}).count([other for other in data.dims if other != dim])
    places = {keys[number]: int(number) for number in np.argsort(-counts, kind="stable")[::-1]}
    added = [date for date in regular if date not in places]
    places |= {date: len(own) + number for number, date in enumerate(added)}
    plain = data.drop_vars([name for name, coord in data.coords.items() if dim in coord.dims])
    longer = plain.pad({dim: (0, len(added))}, keep_attrs=True).assign_coords({dim: [*own, *added]})
    picks = {dim: [places[date] for date in regular]}
    ordered = space_last(longer)
    numbers = xr.Variable(
        ordered.dims[:-2], np.arange(np.prod(ordered.shape[:-2])).reshape(ordered.shape[:-2])
    )
    longer.encoding = data.encoding
    return longer, longer.isel(picks).assign_coords({dim: regular}), numbers.isel(picks).values.ravel()
