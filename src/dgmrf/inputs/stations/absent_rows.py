"""Adding the rows that a table leaves out, so that its gaps can be filled there."""

from dataclasses import replace

import numpy as np
import pandas as pd

from dgmrf.errors import InputError
from dgmrf.inputs.stations.columns import TimeColumns
from dgmrf.inputs.stations.slots import Slots, absent_dates
from dgmrf.io.table.columns import Table
from dgmrf.labels.dates.columns import Times

_MOST_ADDED_ROWS = 50_000_000
_NOT_GIVEN = -1


def with_absent_times(
    table: Table, columns: TimeColumns, times: Times, every: object
) -> tuple[Table, np.ndarray, Times]:
    """Give a wide table a row at each step of `every`.

    Returns the table, the row that each of its rows was before or else −1, and their times.
    """
    dates = absent_dates(times, every)
    days = np.concatenate([times.days, Times.of_dates(dates).days])
    order = _order([[days], [-days]], len(times.days))
    extended, given_rows = _extended(table, pd.DataFrame(columns.cells(table, dates)), order)
    return extended, given_rows, replace(times, days=days[order])


def with_absent_readings(
    table: Table,
    columns: TimeColumns,
    times: Times,
    stations: np.ndarray,
    of_values: list[str],
    every: object,
) -> tuple[Table, np.ndarray, Times, np.ndarray]:
    """Give a long table a row for each station at each of its times, and at each step of any `every`.

    A new row repeats whatever belongs to its station or to its time alone. Returns what `with_absent_times`
    does, and the station of each row.
    """
    slots = Slots.of(times, stations).nearest(times.days)
    timed = np.flatnonzero(~np.isnan(slots))
    _, firsts, slot = np.unique(slots[timed], return_index=True, return_inverse=True)
    dates = pd.DatetimeIndex([]) if every is None else absent_dates(times, every)
    shape = (len(firsts) + len(dates), stations.max() + 1)
    if shape[0] * shape[1] - len(timed) > _MOST_ADDED_ROWS:
        raise InputError(
            f"{shape[1]:,} stations at {shape[0]:,} times would need over {_MOST_ADDED_ROWS:,} more rows. "
            "Fill a part of the time, or of the stations, at once."
        )
    is_absent = np.ones(shape, bool)
    is_absent[slot, stations[timed]] = False
    new_time, new_station = np.nonzero(is_absent)
    if len(new_time) == 0:
        return table, np.arange(len(stations)), times, stations

    others = table.frame.drop(columns=[*of_values, *columns.names.values()])
    of_stations = _steady_within(others, stations)
    of_times = _steady_within(others.drop(columns=of_stations).iloc[timed], slot)
    at_each_time = table.frame.iloc[timed[firsts]][[*columns.names.values(), *of_times]]
    if len(dates):
        at_each_time = pd.concat([at_each_time, pd.DataFrame(columns.cells(table, dates))])
    _, first_of_stations = np.unique(stations, return_index=True)
    parts = (at_each_time.iloc[new_time], others[of_stations].iloc[first_of_stations[new_station]])
    added = pd.concat([part.reset_index(drop=True) for part in parts], axis=1)

    day_of_times = np.concatenate([times.days[timed[firsts]], Times.of_dates(dates).days])
    days = np.concatenate([times.days, day_of_times[new_time]])
    stations = np.concatenate([stations, new_station])
    by_name = stations
    by_first_row = first_of_stations[stations]
    time_first = [[time, station] for station in (by_name, by_first_row) for time in (days, -days)]
    station_first = [[station, time] for time, station in time_first]
    by_one_key = [[days], [-days], [by_first_row]]
    order = _order([*time_first, *station_first, *by_one_key], len(times.days))
    extended, given_rows = _extended(table, added, order)
    return extended, given_rows, replace(times, days=days[order]), stations[order]


def _steady_within(frame: pd.DataFrame, groups: np.ndarray) -> list[str]:
    """The columns that have one value in each group. With a row or two in each, that would be chance."""
    if len(frame) < 2 * len(np.unique(groups)):
        return []
    return [name for name in frame if frame[name].groupby(groups).nunique(dropna=False).max() <= 1]


def _order(sortings: list[list[np.ndarray]], given: int) -> np.ndarray:
    """New rows go among the `given` ones by the first list of keys that those follow, and else after them."""
    for keys in sortings:
        order = np.lexsort(keys[::-1])
        if (np.diff(order[order < given]) > 0).all():
            return order
    return np.arange(len(order))


def _extended(table: Table, added: pd.DataFrame, order: np.ndarray) -> tuple[Table, np.ndarray]:
    added.index = pd.Index(np.full(len(added), _NOT_GIVEN))
    frame = pd.concat([table.frame, added]) if len(added) else table.frame
    given_rows = np.where(order < len(table.frame), order, _NOT_GIVEN)
    return replace(table, frame=frame.iloc[order]), given_rows
