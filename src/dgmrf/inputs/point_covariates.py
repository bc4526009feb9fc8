"""The covariates of points: columns, rasters and rasters over time, each of numbers or of classes."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.core.data import PLAIN_COVARIATE, indices_by_value
from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.map_grids import Places
from dgmrf.inputs.maps import covariate_raster
from dgmrf.inputs.numbers import column_of
from dgmrf.labels.aliases import AnyArray
from dgmrf.labels.axes import time_dim
from dgmrf.labels.dates.columns import Times, times_of
from dgmrf.labels.resampling import values_at
from dgmrf.labels.storage import HAS_A_PALETTE

_MOST_CLASSES = 40  # a palette with more is a colour ramp over a quantity


@dataclass(frozen=True)
class PointCovariate:
    """One covariate. It gives one feature, or one for each of its classes but the first."""

    name: str
    raster: xr.DataArray | None = None  # (rows, columns) or (dates, rows, columns); None for a column
    days: np.ndarray | None = None  # of the raster's dates, rising
    classes: Sequence[object] | None = None

    @classmethod
    def of(cls, name: str, given: AnyArray, places: Places, times: Times | None) -> "PointCovariate":
        """Read what a user gave. Its classes are those that occur at the points."""
        if np.ndim(given) < 2:
            covariate = cls(name)
            has_classes = _is_text(given)
        else:
            covariate = _of_a_raster(name, given, times)
            has_classes = _is_a_map_of_classes(given)
        if not has_classes:
            return covariate
        counts = pd.Series(replace(covariate, classes=())._read(places, {name: given})).value_counts()
        if len(counts) > _MOST_CLASSES:
            raise InputError(
                f"The covariate {name} has {len(counts):,} classes. Merge them to {_MOST_CLASSES} or fewer."
            )
        return replace(covariate, classes=sorted(counts.index, key=str))

    @property
    def feature_names(self) -> list[str]:
        """As a message would start."""
        if self.classes is None:
            return [f"{PLAIN_COVARIATE} {self.name}"]
        return [f"The class {each} of {self.name}" for each in self.classes[1:]]

    def features(self, places: Places, columns: Mapping[str, object]) -> np.ndarray:
        """Return (places, features), with NaN where it is unknown, or of a class that no point has.

        `columns` has it, unless it is a raster.

        """
        values = self._read(places, columns)
        if self.classes is None:
            return values[:, None]
        is_of_class = np.equal.outer(values, np.array(self.classes, values.dtype))
        is_known = is_of_class.any(axis=1)
        strangers = pd.Series(values[~is_known]).dropna().unique()
        if len(strangers):
            warn_caller(
                f"No point lies in the class {strangers[0]} of {self.name}, so nothing is predicted there."
            )
        return np.where(is_known[:, None], is_of_class[:, 1:], np.nan)

    def _read(self, places: Places, columns: Mapping[str, object]) -> np.ndarray:
        if self.raster is None:
            return self._column(columns, len(places.x))
        order = 1 if self.classes is None else 0
        if self.days is None:
            return values_at(self.raster.values, places.indices_in(self.raster), order)
        assert places.days is not None
        indices = places.indices_in(self.raster[0])
        values = np.full(len(places.x), np.nan)
        for of_a_day in indices_by_value(places.days):
            shares = self._shares_of_dates(places.days[of_a_day[0]])
            read = [values_at(self.raster.values[date], indices[:, of_a_day], order) for date in shares]
            values[of_a_day] = np.dot(list(shares.values()), read) if shares else np.nan
        return values

    def _column(self, columns: Mapping[str, object], count: int) -> np.ndarray:
        if self.name not in columns:
            raise InputError(
                f"The covariate {self.name} is known at the points only. "
                "Give it at the sites too, under that name, or as a raster."
            )
        if self.classes is None:
            return column_of(columns[self.name], f"The covariate {self.name}", count)
        labels = np.ravel(np.asarray(columns[self.name], object))
        if len(labels) not in (1, count):
            raise InputError(
                f"The covariate {self.name} has {len(labels):,} values for {count:,} places. Give one each."
            )
        return np.broadcast_to(labels, count)

    def _shares_of_dates(self, day: float) -> dict[int, float]:
        """The two dates around a time, or the one on its own day.

        Half a step beyond the ends there is none.
        """
        assert self.days is not None
        steps = np.diff(self.days)
        position = float(np.interp(day, self.days, np.arange(len(self.days))))
        on_its_day = np.flatnonzero(np.floor(self.days) == day)
        if len(on_its_day) == 1:  # a date with no time of day stands for all of it
            return {int(on_its_day[0]): 1.0}
        if not self.days[0] - steps[0] / 2 <= day <= self.days[-1] + steps[-1] / 2:
            return {}
        if self.classes is not None or position % 1 == 0:
            return {round(position): 1.0}
        return {int(position): 1 - position % 1, int(position) + 1: position % 1}


def _of_a_raster(name: str, given: AnyArray, times: Times | None) -> PointCovariate:
    dim = time_dim(given) if isinstance(given, xr.DataArray) else None
    if dim is None or given.sizes[dim] == 1:
        return PointCovariate(name, covariate_raster(given, name))
    own = times_of(given[dim].values)
    if times is None or times.are_dates != own.are_dates:
        raise InputError(
            f"The covariate {name} has several dates. Give one of them, or the points' own dates too."
        )
    has_data = given.notnull().any([other for other in given.dims if other != dim]).values
    days, firsts = np.unique(own.days[has_data], return_index=True)
    raster = covariate_raster(given.isel({dim: np.flatnonzero(has_data)[firsts]}), name, over=dim)
    return PointCovariate(name, raster, days) if len(days) > 1 else PointCovariate(name, raster[0])


def _is_text(column: AnyArray) -> bool:
    if isinstance(getattr(column, "dtype", None), pd.CategoricalDtype):
        return True
    cells = pd.Series(np.ravel(column)).dropna()
    return cells.dtype.kind not in "biuf" and pd.to_numeric(cells, errors="coerce").isna().all()


def _is_a_map_of_classes(raster: AnyArray) -> bool:
    """It has a colour table, or CF's flag values and no others."""
    flag_values = raster.attrs.get("flag_values")
    if flag_values is None and not raster.encoding.get(HAS_A_PALETTE):
        return False
    codes = pd.Series(np.ravel(raster.values)).dropna().unique()
    most = (
        _MOST_CLASSES
        if flag_values is None
        else len(str(raster.attrs.get("flag_meanings", flag_values)).split())
    )
    return len(codes) <= min(most, _MOST_CLASSES)
