"""The readings in a table: a long one, a wide one, or one with a row for each station."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.map_grids import Places
from dgmrf.inputs.numbers import period_of_column
from dgmrf.inputs.stations.absent_rows import with_absent_readings, with_absent_times
from dgmrf.inputs.stations.columns import TimeColumns, is_headed_like_stations, station_column
from dgmrf.inputs.stations.network import StationList, coordinate_columns, places_in
from dgmrf.inputs.stations.readings import Readings
from dgmrf.inputs.stations.slots import Slots
from dgmrf.io.table.columns import Table
from dgmrf.labels.dates.columns import Times, looks_like_a_date, times_of
from dgmrf.labels.places import name_rows

LONG = "long"  # a row for each reading
WIDE = "wide"  # a row for each time, and a column for each station
ACROSS = "across"  # a row for each station, and a column for each time

_LEAST_DATED_HEADINGS = 3
_LEAST_LATTICE_SIDE = 3  # places that fill half of a lattice of this side or more are the cells of a grid
_REPEATED_TIMES = 1.5  # rows for each time, on average; a clock that is put back makes far fewer


@dataclass(frozen=True, kw_only=True)
class TableRequest:
    """What a user says about a table of readings.

    A string names a column, and an array is like the values.
    """

    value: str | None = None
    time: str | None = None
    coordinates: Sequence[str] | None = None
    crs: object = None
    stations: Table | None = None
    covariates: Mapping[str, str | np.ndarray] = field(default_factory=dict)
    noise: str | np.ndarray | float | None = None
    domain: str | np.ndarray | None = None
    nodata: Sequence[float] = ()
    period: object = None
    every: object = None

    @property
    def named_columns(self) -> list[str]:
        """The strings that may name columns."""
        return [
            each for each in (*self.covariates.values(), self.noise, self.domain) if isinstance(each, str)
        ]


@dataclass(frozen=True)
class Layout:
    """How a table holds its readings."""

    form: str
    time: TimeColumns | None
    station: list[str]  # the columns that tell the stations apart: a name, or else x and y

    @classmethod
    def of(cls, table: Table, request: TableRequest) -> "Layout | None":
        """Return None for a table that holds no stations over time, such as the cells of a grid."""
        is_meant = request.time is not None or request.stations is not None
        if len(_dated_headings(table)) >= _LEAST_DATED_HEADINGS:
            station = station_column(table, _dated_headings(table))
            return (
                None
                if _are_cells(table) and not is_meant
                else cls(ACROSS, None, [station] if station else [])
            )
        time = TimeColumns.of(table, request.time)
        if time is None:
            return None
        of_times = list(time.names.values())
        coordinates = coordinate_columns(table, None if request.stations else request.coordinates)
        if len(table.frame) < _REPEATED_TIMES * len(table.frame[of_times].drop_duplicates()):
            return cls._with_single_times(table, time, coordinates)
        station = station_column(table, [*of_times, *coordinates, request.value or ""])
        if coordinates and not is_meant and _are_cells(table):
            return None
        if station is not None and table.frame[station].duplicated().any():
            return cls(LONG, time, [station])
        if coordinates and table.frame[coordinates].duplicated().any():
            return cls(LONG, time, coordinates)
        return cls._by_its_steadiest_column(table, time) if station is None and not coordinates else None

    @classmethod
    def _with_single_times(cls, table: Table, time: TimeColumns, coordinates: list[str]) -> "Layout | None":
        """It is wide, unless it has one station, or stations whose clocks never agree."""
        station = station_column(table, [*time.names.values(), *coordinates])
        if station is not None and is_headed_like_stations(station):
            distinct = table.frame[station].nunique()
            if 2 * distinct > len(table.frame):  # a list of nodes or of points, with a date each
                return None if table.frame[station].nunique() == len(table.frame) else cls(WIDE, time, [])
            if len(table.labelled_names) <= 3 + len(time.names) or coordinates or distinct == 1:
                return cls(LONG, time, [station])
        is_placed = coordinates and 2 * len(table.frame[coordinates].drop_duplicates()) <= len(table.frame)
        return cls(LONG, time, coordinates) if is_placed else cls(WIDE, time, [])

    @classmethod
    def _by_its_steadiest_column(cls, table: Table, time: TimeColumns) -> "Layout | None":
        """Of a long table whose stations are numbers under an unusual heading."""
        of_times = list(time.names.values())
        others = [name for name in table.labelled_names if name not in of_times]
        station = min(others, key=lambda name: table.frame[name].nunique(), default=None)
        if len(others) < 2 or station is None or table.frame.duplicated([*of_times, station]).mean() > 0.5:
            return None
        return cls(LONG, time, [station])


@dataclass(frozen=True)
class StationTable:
    """A table with any absent rows added, and its readings."""

    table: Table
    layout: Layout
    columns: list[str]  # that hold the readings
    readings: Readings
    given_rows: np.ndarray  # for each row, the one that it was before any were added, or −1

    def by_column(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """Return an array like the readings as the columns that it belongs in."""
        return dict(zip(self.columns, values.reshape(len(values), -1).T, strict=True))


def read_station_table(table: Table, layout: Layout, request: TableRequest) -> StationTable:
    """Read the readings. A long table gets a row for each station at each of its times."""
    if layout.time is None:
        return _across(table, layout, request)
    columns = _value_columns(table, layout, request)
    given_count = len(table.frame)
    given_rows = np.arange(given_count)
    times = _times(table, layout.time)
    if layout.form == LONG:
        stations, names = stations_of_rows(table, layout.station)
        table, given_rows, times, stations = with_absent_readings(
            table, layout.time, times, stations, columns, request.every
        )
        slots = Slots.of(times, stations)
    else:
        if request.every is not None:
            table, given_rows, times = with_absent_times(table, layout.time, times, request.every)
        stations, names = np.arange(len(columns))[None], tuple(columns)
        slots = Slots.of(times)
        times = replace(times, days=times.days[:, None])
    readings = Readings(values=np.empty(0), times=times, stations=stations, names=names, slots=slots)
    found = StationTable(table, layout, columns, readings, given_rows)
    return replace(found, readings=_completed(found, request, given_count))


def stations_of_rows(table: Table, columns: list[str]) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the number of each row's station, and the names in the order of those numbers."""
    labels = table.labels(columns[0])
    for column in columns[1:]:
        labels = labels + " " + table.labels(column)
    numbers, names = pd.factorize(labels, sort=True)
    return numbers, tuple(names)


def _across(table: Table, layout: Layout, request: TableRequest) -> StationTable:
    if request.every is not None:
        raise InputError(
            "Regular dates add rows, and this table has a column for each date. Leave the step out."
        )
    if request.time is not None or request.value is not None:
        raise InputError(
            f"{table.path} has a column for each date, so none is the time or the value. Leave it out."
        )
    columns = _dated_headings(table)
    times = times_of(columns, lambda column: f"the heading of {table.path}")
    count = len(table.frame)
    names = tuple(table.labels(layout.station[0])) if layout.station else tuple(map(str, range(1, count + 1)))
    readings = Readings(
        values=np.empty(0),
        times=replace(times, days=times.days[None]),
        stations=np.arange(count)[:, None],
        names=names,
        slots=Slots.of(times),
    )
    found = StationTable(table, layout, columns, readings, np.arange(count))
    return replace(found, readings=_completed(found, request, count))


def _dated_headings(table: Table) -> list[str]:
    return [name for name in table.names if looks_like_a_date(name)]


def _are_cells(table: Table) -> bool:
    coordinates = coordinate_columns(table, None)
    if not coordinates:
        return False
    places = table.frame[coordinates].drop_duplicates()
    columns, rows = places.nunique()
    return min(rows, columns) >= _LEAST_LATTICE_SIDE and len(places) > rows * columns / 2


def _times(table: Table, columns: TimeColumns) -> Times:
    times = columns.read(table)
    if np.isnan(times.days).any():
        warn_caller(
            f"There is no time in {name_rows(np.isnan(times.days), table.where)}, so it stays as it is."
        )
    return times


def _value_columns(table: Table, layout: Layout, request: TableRequest) -> list[str]:
    assert layout.time is not None
    if request.value:
        return [table.find(request.value, "--var")]
    named = [table.find(name, "a covariate") for name in request.named_columns if table.has(name)]
    spoken_for = [*layout.time.names.values(), *layout.station, *named]
    if layout.form == LONG:
        coordinates = coordinate_columns(table, None if request.stations else request.coordinates)
        stations, _ = stations_of_rows(table, layout.station)
        lasting = table.frame.groupby(stations).nunique().max() <= 1  # such as a height
        of_stations = (
            [] if lasting.drop([*spoken_for, *coordinates], errors="ignore").all() else lasting.index[lasting]
        )
        return [table.only_numeric_column([*spoken_for, *coordinates, *of_stations], "--var")]
    columns = [
        name for name in table.labelled_names if name not in spoken_for and table.could_hold_numbers(name)
    ]
    if not columns:
        raise InputError(f"{table.path} has times, but no column of numbers. Check the file.")
    return columns


def _completed(found: StationTable, request: TableRequest, given_count: int) -> Readings:
    """The readings with their values, and with all that the request adds."""
    table = found.table
    results = [table.results(name, with_flags=found.layout.form == LONG) for name in found.columns]
    shape = (len(table.frame),) if found.layout.form == LONG else (len(table.frame), len(results))
    values = np.column_stack([each.values for each in results]).reshape(shape)
    values[np.isinf(values) | np.isin(values, request.nodata)] = np.nan
    beyond_limit = None
    if any(each.beyond_limit is not None for each in results):
        sides = [
            np.zeros(len(values), np.int8) if each.beyond_limit is None else each.beyond_limit
            for each in results
        ]
        beyond_limit = np.column_stack(sides).reshape(shape)

    readings = found.readings
    listed = None if request.stations is None else StationList(request.stations, readings.names)

    def like_the_values(given: str | np.ndarray, what: str) -> np.ndarray:
        if not isinstance(given, str):
            if given.shape != (given_count, *shape[1:]):
                raise InputError(
                    f"{what} has the shape {given.shape}, but must have a value for each reading."
                )
            return np.concatenate([given, np.full((1, *shape[1:]), np.nan)])[found.given_rows]
        if listed is not None and not table.has(given):
            return listed.of_stations(listed.table.numbers(listed.table.find(given, what)))[readings.stations]
        return table.numbers(table.find(given, what)).reshape(-1, *[1] * (len(shape) - 1))

    domain, noise = request.domain, request.noise
    if isinstance(domain, np.ndarray) or (domain is not None and table.has(domain)):
        domain = like_the_values(domain, "The domain")
    return replace(
        readings,
        values=values,
        beyond_limit=beyond_limit,
        covariates={name: like_the_values(each, "a covariate") for name, each in request.covariates.items()},
        noise=like_the_values(noise, "the noise") if isinstance(noise, str | np.ndarray) else noise,
        domain=domain,
        period=period_of_column(request.period, found.columns[0] if len(results) == 1 else "", values),
        places=_places(found, request) if listed is None else listed.places(request.coordinates, request.crs),
    )


def _places(found: StationTable, request: TableRequest) -> Places | None:
    """A station that has moved is taken to be where it mostly was."""
    places = None if found.layout.form == WIDE else places_in(found.table, request.coordinates, request.crs)
    if places is None:
        if request.coordinates or request.crs:
            raise InputError(f"{found.table.path} has no coordinates. Give --stations, or leave them out.")
        return None
    by_station = (
        pd.DataFrame({"x": places.x, "y": places.y}).groupby(found.readings.stations.ravel()).median()
    )
    return Places(by_station["x"].to_numpy(), by_station["y"].to_numpy(), places.crs)
