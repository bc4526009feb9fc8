"""Stations over time, in a table or in a NetCDF or Zarr file."""

from abc import abstractmethod
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from dgmrf.cli.flags import Flags
from dgmrf.cli.sources.edges import read_edges
from dgmrf.cli.sources.opening import names_files, open_named
from dgmrf.cli.sources.raster import product_of
from dgmrf.cli.sources.rows import check_columns
from dgmrf.cli.sources.source import Source
from dgmrf.core.data import Records
from dgmrf.errors import InputError, warn_caller
from dgmrf.inputs.domains import NAMED_DOMAINS
from dgmrf.inputs.notices import mark_warnings
from dgmrf.inputs.rasters import RasterRequest
from dgmrf.inputs.stations.arrays import on_regular_times
from dgmrf.inputs.stations.containers import readings_of_array
from dgmrf.inputs.stations.layouts import LONG, WIDE, Layout
from dgmrf.inputs.stations.readings import Readings, RecordInput, read_records
from dgmrf.inputs.stations.tables import Companion, StationTable, TableRequest, by_time, read_station_table
from dgmrf.io.cf.time_series import RaggedSeries
from dgmrf.io.cf.variables import FileVariable
from dgmrf.io.field import Field, Target
from dgmrf.io.formats import check_target, write_field
from dgmrf.io.loading import in_memory
from dgmrf.io.outputs import Outputs
from dgmrf.io.table.columns import PARQUET, TEXT, Table, read_table
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import station_axes
from dgmrf.labels.storage import Storage
from dgmrf.pipeline.forecast import Forecast
from dgmrf.pipeline.plan import refuse_out_of_scope
from dgmrf.pipeline.screening.naming import Names
from dgmrf.pipeline.validation import Validation
from dgmrf.scores import Checks
from dgmrf.suspects import SUSPECT

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_INTERVAL = (0.025, 0.975)
_SEARCHED_FOR_MARKS = 1_000_000


class RecordSource(Source):
    """What all the layouts share. A subclass reads the `Readings`, and writes layers of their shape."""

    record_input: RecordInput
    quantity = "value"  # what the readings are of, where the file says

    def __init__(self, flags: Flags) -> None:
        super().__init__(flags)
        refuse_out_of_scope(Records, flags.given_names, as_flags=True)
        self.listed = read_table(flags.stations) if flags.stations else None
        self._other_files: list[Path] = []

    @property
    def inputs(self) -> list[Path]:
        """The readings, the stations, the edges, and any other file that a flag names."""
        _ = self.data
        flags = self.flags
        return [
            flags.input,
            *filter(None, (flags.stations, flags.edges)),
            *self._other_files,
            *flags.model_files,
        ]

    @abstractmethod
    def readings(self) -> Readings:
        """Read the input, and all that the flags add but the edges."""

    def _read(self) -> Records:
        readings = self.readings()
        if self.flags.edges:
            stations = Table(self.flags.input, pd.DataFrame({"station": readings.names}))
            readings = replace(readings, weights=read_edges(self.flags.edges, stations).weights)
        self.record_input = read_records(readings)
        sample = readings.values.ravel()[:_SEARCHED_FOR_MARKS]
        for line in (*(self.listed.warnings if self.listed else ()), *mark_warnings(sample, "--nodata {}")):
            warn_caller(line)
        return self.record_input.records

    @property
    def names(self) -> Names:
        """A reading is named by its station and its time."""
        return replace(super().names, of_value=self.record_input.namer())

    def _layers(self, forecast: Forecast, target: Target) -> dict[str, np.ndarray]:
        """By their suffixes, each in the shape of the readings."""
        stacks = [
            (forecast.mean, "mean"),
            (forecast.sd, "sd"),
            *((forecast.quantile(level), "quantile") for level in target.quantiles),
            *((forecast.exceedance(threshold), "exceedance") for threshold in target.thresholds),
            *([(forecast.suspect, "suspect")] if target.suspects else []),
            *((sample, "samples") for sample in forecast.samples),
        ]
        return {
            suffix: self.record_input.laid_out(*stack)
            for suffix, stack in zip(target.suffixes, stacks, strict=True)
        }

    def describe(self) -> str:
        """Count the stations, the times and the readings."""
        times = int(self.data.domain[0].any(axis=1).sum())
        stations = "one station" if self.data.shape[2] == 1 else f"{self.data.shape[2]:,} stations"
        count = int(np.isfinite(self.record_input.readings.values).sum())
        return f"{count:,} readings of {stations} at {times:,} times in {self.flags.input}"

    def describe_work(self, forecast: Forecast) -> list[str]:
        """Count the readings that were filled too."""
        report = forecast.report
        left = f"; {report['unfilled']:,} stay missing" if report["unfilled"] else ""
        return [f"Read {self.describe()}.", f"Filled {report['filled']:,} readings{left}."]

    def draw(self, forecast: Forecast) -> "Figure":
        """Draw all the records before and after, and a few gaps up close."""
        (account,) = forecast.findings.accounts
        assert isinstance(self.data, Records)
        return self._figure(
            self.data, self.record_input.times_of_rows(), forecast, account.fitted.calibration.checks
        )

    def draw_validation(self, validation: Validation) -> "Figure":
        """Draw the same for the readings that were hidden like the gaps, with their true values."""
        fold = validation.folds[0]
        assert isinstance(fold.shown, Records)
        times = self.record_input.times_of_rows()
        truth = validation.truth_beside(fold.forecast.mean)[0]
        return self._figure(fold.shown, times, fold.forecast, validation.main_trial.checks, truth)

    def _figure(
        self,
        records: Records,
        times: np.ndarray,
        forecast: Forecast,
        checks: Checks,
        truth: np.ndarray | None = None,
    ) -> "Figure":
        from dgmrf.plots.records import FilledRecords, records_figure

        low, high = (forecast.quantile(level)[0] for level in _INTERVAL)
        suspects = forecast.suspect[0] > SUSPECT
        filled = FilledRecords(
            times, records.names, records.values[0], forecast.mean[0], low, high, suspects, truth
        )
        return records_figure(filled, self.flags.input.name, checks)


class TableRecords(RecordSource):
    """A table. It is written as text in its own layout, or in any other format as times by stations."""

    found: StationTable

    def __init__(self, flags: Flags, table: Table, layout: Layout) -> None:
        super().__init__(flags)
        self._table = table
        self._layout = layout

    def readings(self) -> Readings:
        """A covariate, the noise and the domain are columns, or other tables with the same layout."""
        flags = self.flags
        request = replace(
            table_request(flags, self.listed),
            covariates={spec: self._column_or_file(spec) for spec in flags.covariate or ()},
            noise=self._column_or_file(flags.noise) if isinstance(flags.noise, str) else flags.noise,
            domain=self._column_or_file(flags.domain) if flags.domain else None,
        )
        self.found = read_station_table(self._table, self._layout, request)
        if self._layout.form == LONG:
            (self.quantity,) = self.found.columns
        self._warnings += self.found.table.warnings
        return self.found.readings

    def _column_or_file(self, spec: str) -> Companion:
        if self._table.has(spec) or not Path(spec).is_file():
            return spec
        if self._layout.form != WIDE:
            raise InputError(
                f"{spec} is a file, which only a wide table can be matched to. Make it a column."
            )
        self._other_files.append(Path(spec))
        timed = by_time(read_table(Path(spec))) if Path(spec).suffix.lower() in TEXT else None
        return in_memory(open_named(spec)).values if timed is None else timed

    def output_paths(self, target: Target) -> list[Path]:
        """Return the one long table, or a wide one for each layer, or what another format needs."""
        _ = self.data
        if not self._stays_a_table(target):
            return check_target(self._field, target)
        if self._layout.form != LONG:
            return target.siblings
        check_columns(self.found.table, target, self.found.columns[0], fills_in_place=True)
        return [target.path]

    def write(self, forecast: Forecast, target: Target, outputs: Outputs) -> None:
        """Write the table with its gaps filled. A reading that was not changed keeps its text."""
        if not self._stays_a_table(target):
            self._write_as_a_grid(forecast, target, outputs)
            return
        found = self.found
        layers = self._layers(forecast, target)
        if target.keep_dtype and self._storage.dtype.kind == "i":
            layers = {
                suffix: each if suffix in target.derived else np.rint(each) for suffix, each in layers.items()
            }
        np.copyto(layers[""], np.nan, where=layers[""] == found.readings.values)
        if self._layout.form == LONG:
            with outputs.staged(target.path) as path:
                found.table.write(
                    path, {found.columns[0] + suffix: layer for suffix, layer in layers.items()}
                )
            return
        for sibling, (suffix, layer) in zip(target.siblings, layers.items(), strict=True):
            with outputs.staged(sibling) as path:
                found.table.write(path, found.by_column(layer), keeps_cells=not suffix)

    def describe_work(self, forecast: Forecast) -> list[str]:
        """Say how the table was read, and count any rows that were added."""
        read, filled = super().describe_work(forecast)
        added = int((self.found.given_rows < 0).sum())
        return [
            read,
            self._layout.described(),
            filled,
            *([f"Added {added:,} rows that were absent."] if added else []),
        ]

    def _stays_a_table(self, target: Target) -> bool:
        suffix = target.path.suffix.lower()
        return suffix in TEXT or (suffix in PARQUET and self._table.dialect is None)

    @property
    def _storage(self) -> Storage:
        values = self.found.readings.values
        values = values[~np.isnan(values)]
        is_whole = (values == np.rint(values)).all() and np.abs(values).max(initial=0) < 2**31
        return Storage(np.dtype(np.int32 if is_whole else float))

    @property
    def _listed_steps(self) -> np.ndarray:
        rows = self.record_input.rows
        return np.unique(rows[rows >= 0])

    @property
    def _field(self) -> Field:
        """The records as CF's orthogonal `timeSeries`."""
        readings = self.found.readings
        coords = {
            "time": xr.Variable("time", self.record_input.times_of_rows()[self._listed_steps]),
            "station": xr.Variable("station", np.array(readings.names), {"cf_role": "timeseries_id"}),
        }
        if readings.places is not None:
            x_name, y_name = ("lon", "lat") if readings.places.are_degrees else ("x", "y")
            coords[x_name] = xr.Variable("station", readings.places.x)
            coords[y_name] = xr.Variable("station", readings.places.y)
        data = xr.DataArray(
            self.data.values[0, self._listed_steps], coords, ("time", "station"), self.quantity
        )
        return Field(self.flags.input, "map", data, self._storage, {"featureType": "timeSeries"})

    def _write_as_a_grid(self, forecast: Forecast, target: Target, outputs: Outputs) -> None:
        field = self._field
        labels = UserArray.of(field.data)
        product = product_of(
            forecast, lambda stack, kind: labels.layer(stack[..., self._listed_steps, :], kind), target
        )
        with outputs.staged(target.path) as path:
            write_field(field, replace(target, path=path), product)


class ArrayRecords(RecordSource):
    """A variable with an axis of stations, and one of times or of readings."""

    _labels: UserArray

    def __init__(self, flags: Flags, field: Field) -> None:
        super().__init__(flags)
        self.field = _with_names_of_stations(field)
        self.quantity = str(field.data.name)
        self.units = str(field.data.attrs.get("units", ""))

    def readings(self) -> Readings:
        """A covariate, the noise and the domain are coordinates, other variables or FILE:VAR."""
        flags = self.flags
        if flags.x or (flags.time and flags.time not in self.field.data.coords):
            raise InputError(
                f"{flags.input} names its own times and places, and has no columns. Leave them out."
            )
        self._labels = UserArray.of(
            in_memory(self.field), nodata=flags.nodata if self.field.format == "map" else None
        )
        if flags.every is not None:
            self._labels = replace(self._labels, data=on_regular_times(self._labels.data, flags.every))
            self.field = replace(self.field, data=self._labels.data, format="map", layout=None)
        request = RasterRequest(
            covariates={spec: self._coordinate_or_variable(spec) for spec in flags.covariate or ()},
            noise=self._coordinate_or_variable(flags.noise) if isinstance(flags.noise, str) else flags.noise,
            domain=flags.domain
            if flags.domain in (None, *NAMED_DOMAINS)
            else self._coordinate_or_variable(str(flags.domain)),
            period=flags.period,
        )
        self._warnings += self.field.warnings
        return readings_of_array(self._labels, request, self.listed, flags.crs)

    def _coordinate_or_variable(self, spec: str) -> str | xr.DataArray:
        if spec in self.field.data.coords or (self.listed is not None and self.listed.has(spec)):
            return self.field.data[spec] if spec in self.field.data.coords else spec
        field = open_named(spec if names_files(spec) else f"{self.flags.input}:{spec}")
        self._other_files.append(field.path)
        return in_memory(field)

    def output_paths(self, target: Target) -> list[Path]:
        """Return the files of every layer."""
        _ = self.data
        return check_target(self.field, target, leaves_gaps=self.flags.domain is not None)

    def write(self, forecast: Forecast, target: Target, outputs: Outputs) -> None:
        """Write the layers in the input's own layout."""

        def labelled(stack: np.ndarray, kind: str) -> xr.DataArray:
            return self._labels.layer(self.record_input.laid_out(stack, kind)[..., None, :, :], kind)

        with outputs.staged(target.path) as path:
            write_field(self.field, replace(target, path=path), product_of(forecast, labelled, target))


class RaggedRecords(ArrayRecords):
    """A NetCDF file with the readings of all stations along one axis."""

    def __init__(self, flags: Flags, series: RaggedSeries) -> None:
        self._series = series
        others = [*(flags.covariate or ()), str(flags.noise), str(flags.domain)]
        self._name = series.choose(flags.variable, others)
        super().__init__(
            flags, Field(flags.input, "map", series.padded(self._name), Storage(np.dtype(float)))
        )

    def output_paths(self, target: Target) -> list[Path]:
        """Return the one file."""
        if target.path.suffix.lower() != self.flags.input.suffix.lower():
            raise InputError(
                f"A ragged series is written in its own form. End {target.path} in {self.flags.input.suffix}."
            )
        return [target.path]

    def write(self, forecast: Forecast, target: Target, outputs: Outputs) -> None:
        """Write a copy of the file, with a variable for each layer."""
        with outputs.staged(target.path) as path:
            self._series.write(self._name, self._layers(forecast, target), replace(target, path=path))


def _with_names_of_stations(field: Field) -> Field:
    """CF may keep them in a variable of characters, which is no coordinate."""
    axes = station_axes(field.data)
    if axes is None or not isinstance(field.layout, FileVariable) or axes.station in field.data.coords:
        return field
    for variable in field.layout.dataset.variables.values():
        is_text = variable.dtype.kind in "SUOT" or "cf_role" in variable.attrs
        if (
            is_text
            and variable.dims[:1] == (axes.station,)
            and (variable.ndim == 1 or variable.dtype == "S1")
        ):
            names = variable.values if variable.ndim == 1 else [b"".join(row) for row in variable.values]
            texts = [
                name.decode(errors="replace").strip() if isinstance(name, bytes) else name for name in names
            ]
            field = replace(field, data=field.data.assign_coords({axes.station: texts}))
            if "cf_role" in variable.attrs:
                break
    return field


def table_request(flags: Flags, listed: Table | None) -> TableRequest:
    """Return what the flags say about a table of readings, but for covariates, noise and domain."""
    if bool(flags.x) != bool(flags.y):
        raise InputError("Give both --x and --y, or neither.")
    return TableRequest(
        value=flags.variable,
        time=flags.time,
        coordinates=(flags.x, flags.y) if flags.x and flags.y else None,
        crs=flags.crs,
        stations=listed,
        nodata=flags.nodata or (),
        period=flags.period,
        every=flags.every,
    )
