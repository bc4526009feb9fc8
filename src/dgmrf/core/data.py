"""The five kinds of data, as plain arrays in the data's own units.

All of them hold their values as (slices, rows, columns), so that the steps of the pipeline are written
once. Points, areas and nodes lie on no grid, and are one slice of one row. Records are one slice, with a
row for each time. The arrays of a `Raster` may be on Dask until a piece of it is solved.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self, cast

import numpy as np
from scipy import sparse

from dgmrf.core.units import Units

ALL = slice(0, None)
PLAIN_COVARIATE = "The covariate"  # starts the name of one that is neither a class nor a coordinate


class Window(NamedTuple):
    """A box of cells. It is a tuple, so it indexes an array of (slices, rows, columns)."""

    slices: slice = ALL
    rows: slice = ALL
    columns: slice = ALL


@dataclass(frozen=True)
class Noise:
    """The standard deviation of the measurements, where the user knows it."""

    level: float
    relative: np.ndarray | None = None  # each value's sd over `level`, if they differ

    def sd(self, shape: tuple[int, ...]) -> np.ndarray:
        """Return the sd of every value of data that have this shape."""
        relative = 1.0 if self.relative is None else self.relative
        return np.broadcast_to(self.level * relative, shape)


@dataclass(frozen=True)
class Censoring:
    """Where warped values pile up at a bound, as dry cells do under rain.

    Such a value is stored `depth` beyond its bound, and is only known to lie somewhere beyond it.
    """

    low: float
    high: float
    depth: float


@dataclass(frozen=True)
class Covariate:
    """A related quantity on the same cells as the data, with NaN where it is unknown.

    It has one slice if it is static, a slice for each of its own `times`, or else one for each of the data's.
    """

    name: str  # as a message would start, such as "The covariate elevation"
    values: np.ndarray
    times: np.ndarray | None = None  # rising, on the clock of the data's times
    # The numbers of the slices whose gaps it shares, if that was settled before the data were cut up.
    blind_for: frozenset[int] | None = None
    is_axis: bool = False  # whether it is one more coordinate of points, such as their depth

    @property
    def is_static(self) -> bool:
        """Whether one slice serves all of the data's."""
        return self.times is None and len(self.values) == 1

    def on_slices_of(self, data: "Data") -> np.ndarray:
        """Return a slice for each of the data's. Between its own dates, it is interpolated linearly."""
        if self.times is None:
            return np.broadcast_to(self.values, data.shape)
        assert data.times is not None
        return np.stack([self._at_time(time) for time in data.times])

    def _at_time(self, time: float) -> np.ndarray:
        assert self.times is not None
        position = float(np.interp(time, self.times, np.arange(len(self.times))))
        earlier = self.values[int(np.floor(position))]
        later = self.values[int(np.ceil(position))]
        between = earlier + position % 1 * (later - earlier)
        either = np.where(np.isnan(earlier), later, earlier)
        return np.where(np.isnan(between), either, between)

    def for_slices(self, indices: Sequence[int], times: np.ndarray | None) -> Self:
        """Return what serves those slices of the data, which have these `times`."""
        if self.is_static:
            return self
        if self.times is None:
            return replace(self, values=_take(self.values, indices))
        assert times is not None
        positions = np.interp(times, self.times, np.arange(len(self.times)))
        adjacent = np.union1d(np.floor(positions), np.ceil(positions)).astype(int).tolist()
        return replace(self, values=_take(self.values, adjacent), times=self.times[adjacent])


@dataclass(frozen=True, kw_only=True)
class Data:
    """What all kinds of data have. Cells outside the domain are neither used nor filled."""

    kind: ClassVar[str] = "data"  # for messages
    noun: ClassVar[str] = "values"  # likewise: what there is one value for

    values: np.ndarray  # (slices, rows, columns), with NaN in the gaps
    domain: np.ndarray  # bool, of the same shape; a broadcast view will do
    covariates: tuple[Covariate, ...] = ()
    noise: Noise | None = None
    times: np.ndarray | None = None  # (slices,), in days, where the slices are dates
    bands: np.ndarray | None = None  # (slices,), a number for each band or depth, where a date has several
    picked: Sequence[int] | None = None  # which slices of a longer stack these are
    period: float = 0.0  # a full turn, if the values are angles
    censoring: Censoring | None = None
    # For values in a table: -1 or +1 where the truth lies below or above the one given, and else 0.
    beyond_limit: np.ndarray | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of slices, rows and columns."""
        return self.values.shape

    @property
    def observed(self) -> np.ndarray:
        """The cells of the domain that have a value."""
        return self.domain & ~np.isnan(self.values)

    @property
    def gaps(self) -> np.ndarray:
        """The cells of the domain that have none."""
        return self.domain & np.isnan(self.values)

    @property
    def has_data(self) -> np.ndarray:
        """Which slices have an observed cell."""
        return in_any_cell(self.observed)

    @property
    def has_gaps(self) -> np.ndarray:
        """Which slices have a gap."""
        return in_any_cell(self.gaps)

    @property
    def has_a_blank_slice(self) -> bool:
        """Whether some slice has no observed cell, or one value in all, so that it teaches nothing."""
        return not all(Units.of(plane).spread for plane in self.known_values)

    @property
    def known_values(self) -> np.ndarray:
        """The values, with NaN outside the domain too."""
        return np.where(self.domain, self.values, np.nan)

    @property
    def numbers(self) -> Sequence[int]:
        """The number of each slice in the whole stack. It names the slice, and keys its random numbers."""
        return range(len(self.values)) if self.picked is None else self.picked

    @property
    def band_of_slices(self) -> np.ndarray:
        """The band of each slice, which is 0 for all if there is only one."""
        return np.zeros(len(self.values), int) if self.bands is None else self.bands

    @property
    def is_in_memory(self) -> bool:
        """Whether the values can be looked at without reading a file or computing anything."""
        return isinstance(self.values, np.ndarray) and isinstance(self.domain, np.ndarray)

    def without(self, hidden: np.ndarray) -> Self:
        """Return the same data with the `hidden` cells as gaps."""
        return replace(self, values=np.where(hidden, np.nan, self.values))

    def pick(self, indices: Sequence[int]) -> Self:
        """Return some of the slices, in the order given."""
        times = None if self.times is None else _take(self.times, indices)
        noise = self._noise_under(lambda relative: _take(relative, indices))
        return replace(
            self,
            values=_take(self.values, indices),
            domain=_take(self.domain, indices),
            covariates=tuple(covariate.for_slices(indices, times) for covariate in self.covariates),
            noise=noise,
            times=times,
            bands=None if self.bands is None else _take(self.bands, indices),
            beyond_limit=None if self.beyond_limit is None else _take(self.beyond_limit, indices),
            picked=[self.numbers[index] for index in indices],
        )

    def with_planes(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        """Make one change to the rows and columns of the values, the domain, the covariates and the noise."""
        return replace(
            self,
            values=change(self.values),
            domain=change(self.domain),
            covariates=tuple(replace(each, values=change(each.values)) for each in self.covariates),
            noise=self._noise_under(change),
            beyond_limit=None if self.beyond_limit is None else change(self.beyond_limit),
        )

    def of_columns(self, columns: np.ndarray) -> Self:
        """Return some of the points or nodes. The caller must cut their places or weights to match."""
        return self.with_planes(lambda array: array[..., columns])

    def _noise_under(self, change: Callable[[np.ndarray], np.ndarray]) -> Noise | None:
        """The noise, after a change to the values that its own array must follow."""
        if self.noise is None or self.noise.relative is None:
            return self.noise
        return replace(self.noise, relative=change(self.noise.relative))

    def in_float64(self) -> Self:
        """Return the data as NumPy arrays in double precision, as a method takes them."""
        covariates = [replace(each, values=np.asarray(each.values, float)) for each in self.covariates]
        noise = self._noise_under(np.asarray)
        return replace(
            self,
            values=np.asarray(self.values, float),
            domain=np.asarray(self.domain),
            covariates=tuple(covariates),
            noise=noise,
        )


@dataclass(frozen=True, kw_only=True)
class Raster(Data):
    """One grid, a stack of bands, or a series of dates."""

    kind = "grids"
    noun = "cells"

    wrap: tuple[bool, bool] = (False, False)  # whether the rows, and the columns, close on themselves
    origin: tuple[int, int] = (0, 0)  # of a tile in its raster, so that overlapping tiles draw alike

    @classmethod
    def of(cls, values: np.ndarray, covariates: Sequence[np.ndarray] = ()) -> "Raster":
        """Make a raster with every cell in its domain. A covariate is one grid, or one for each slice."""
        named = [
            Covariate(f"Covariate {number}", np.reshape(grids, (-1, *values.shape[1:])))
            for number, grids in enumerate(covariates, start=1)
        ]
        return cls(values=values, domain=np.broadcast_to(True, values.shape), covariates=tuple(named))

    def crop(self, rows: slice, columns: slice) -> "Raster":
        """Return a part of every slice. It wraps only along an axis that it spans."""
        part = self.with_planes(lambda array: array[:, rows, columns])
        spans_rows = part.shape[1] == self.shape[1]
        spans_columns = part.shape[2] == self.shape[2]
        wrap = (self.wrap[0] and spans_rows, self.wrap[1] and spans_columns)
        return replace(part, wrap=wrap, origin=(self.origin[0] + rows.start, self.origin[1] + columns.start))

    def cut(self, window: Window) -> "Raster":
        """Return a part of some of the slices."""
        indices = range(len(self.values))[window.slices]
        return self.pick(indices).crop(window.rows, window.columns)


@dataclass(frozen=True, kw_only=True)
class Points(Data):
    """Values at scattered places."""

    kind = "scattered points"
    noun = "points"

    # (points, 2): x and y in a plane. Points all over the globe have three coordinates, from its centre.
    places: np.ndarray
    days: np.ndarray | None = None  # (points,): the time of each, if they have dates
    resolution: float = np.inf  # the side of a map's cells, if one is wanted; small ones get a finer lattice

    @classmethod
    def of(cls, values: np.ndarray, places: np.ndarray, covariates: Sequence[Covariate] = ()) -> "Points":
        """Make points from flat arrays, which have one entry for each."""
        row = _as_row(values)
        return cls(
            values=row, domain=np.ones(row.shape, bool), covariates=_in_rows(covariates), places=places
        )

    @property
    def lie_on_the_globe(self) -> bool:
        """Whether the places are in space, and not in a plane."""
        return self.places.shape[1] > 2

    def of_points(self, which: np.ndarray) -> "Points":
        """Return some of the points."""
        days = None if self.days is None else self.days[which]
        return replace(self.of_columns(which), places=self.places[which], days=days)

    def as_sites(self, which: np.ndarray) -> "Sites":
        """Return some of the points as sites to predict at."""
        return Sites(self.places, feature_table(self), self.days).at(which)

    def by_date(self) -> list[np.ndarray]:
        """Return the indices of each date's points, the earliest first."""
        return indices_by_value(np.zeros(self.values.size) if self.days is None else self.days)


@dataclass(frozen=True, kw_only=True)
class Areas(Data):
    """The means of a field over areas, such as coarse cells, each of which holds many cells of a fine grid.

    The covariates are on the fine grid.
    """

    kind = "area means"
    noun = "cells"

    averaging: sparse.csr_array  # (areas, fine cells): each row takes one area's mean
    fine_shape: tuple[int, ...]


@dataclass(frozen=True, kw_only=True)
class Nodes(Data):
    """Values on the nodes of a graph."""

    kind = "graphs"
    noun = "nodes"

    weights: sparse.csr_array  # (nodes, nodes), symmetric

    @classmethod
    def of(
        cls, values: np.ndarray, weights: sparse.csr_array, covariates: Sequence[Covariate] = ()
    ) -> "Nodes":
        """Make nodes from flat arrays, which have one entry for each."""
        row = _as_row(values)
        return cls(
            values=row, domain=np.ones(row.shape, bool), covariates=_in_rows(covariates), weights=weights
        )


@dataclass(frozen=True, kw_only=True)
class Records(Data):
    """The readings of some stations: a row for each of evenly spaced times, and a column for each station.

    The covariates have the same shape. The cells outside the domain are times that nobody asked for.
    """

    kind = "station records"
    noun = "readings"

    names: tuple[str, ...]  # of the stations
    step: float | None = None  # from row to row, in days; None if the times are plain numbers
    places: np.ndarray | None = None  # of the stations, as `Points` has them, and NaN where unknown
    weights: sparse.csr_array | None = None  # (stations, stations), if they lie on a network

    def of_stations(self, which: np.ndarray) -> "Records":
        """Return the records of the stations with these numbers."""
        places = None if self.places is None else self.places[which]
        weights = None if self.weights is None else self.weights[which][:, which]
        names = tuple(self.names[station] for station in which)
        return replace(self.of_columns(which), names=names, places=places, weights=weights)


@dataclass(frozen=True)
class Sites:
    """Further places to predict at, given `Points` or `Areas`."""

    places: np.ndarray  # as the points have them, or the column and the row of a fine cell
    features: np.ndarray  # (sites, covariates); areas have theirs on the fine grid already
    days: np.ndarray | None = None  # (sites,), if the points have dates
    repeats: int = 1  # the sites of a cube are the same places so many times over, a slice at a time

    @property
    def are_complete(self) -> np.ndarray:
        """Which sites have all their coordinates and features."""
        has_a_time = True if self.days is None else np.isfinite(self.days)
        return np.isfinite(self.places).all(axis=1) & np.isfinite(self.features).all(axis=1) & has_a_time

    def at(self, which: np.ndarray) -> "Sites":
        """Return some of the sites."""
        return Sites(
            self.places[which], self.features[which], None if self.days is None else self.days[which]
        )


def indices_by_value(labels: np.ndarray) -> list[np.ndarray]:
    """Return the indices of each distinct label, the lowest first."""
    order = np.argsort(labels, kind="stable")
    _, starts = np.unique(labels[order], return_index=True)
    return np.split(order, starts[1:]) if len(labels) else []


def in_any_cell(mask: np.ndarray) -> np.ndarray:
    """Return, for each slice of a mask, whether it holds anywhere."""
    return cast(np.ndarray, mask.any(axis=(1, 2)))


def in_any_slice(mask: np.ndarray) -> np.ndarray:
    """Return, for each cell of a mask, whether it holds in any slice."""
    return cast(np.ndarray, mask.any(axis=0))


def stand_for_each_other(saved: Sequence[str], given: Sequence[Covariate]) -> bool:
    """Return whether some covariates can take the places of those with the `saved` names.

    A plain one may have been renamed, as the file of another year is, but none may have moved.
    """
    names = [covariate.name for covariate in given]
    if len(names) != len(saved):
        return False
    changed = [pair for pair in zip(saved, names, strict=True) if len(set(pair)) > 1]
    are_plain = all(name.startswith(PLAIN_COVARIATE) for pair in changed for name in pair)
    return are_plain and not any(old in names or new in saved for old, new in changed)


def feature_table(data: Data) -> np.ndarray:
    """Return the covariates of points or nodes as a table, (values, covariates)."""
    columns = [covariate.values.ravel() for covariate in data.covariates]
    return np.reshape(columns, (len(columns), data.values.size)).T


def _as_row(values: np.ndarray) -> np.ndarray:
    return np.reshape(values, (1, 1, -1))


def _in_rows(covariates: Sequence[Covariate]) -> tuple[Covariate, ...]:
    return tuple(replace(covariate, values=_as_row(covariate.values)) for covariate in covariates)


def _take(stack: np.ndarray, indices: Sequence[int]) -> np.ndarray:
    """Some entries along the first axis, without a copy where that can be avoided."""
    first, last = indices[0], indices[-1]
    if list(indices) == list(range(first, last + 1)):
        return stack[first : last + 1]
    is_broadcast = isinstance(stack, np.ndarray) and stack.strides[0] == 0
    return stack[: len(indices)] if is_broadcast else stack[list(indices)]
