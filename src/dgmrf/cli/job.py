"""What `fill` and `validate` share: the files named by the flags, opened and checked."""

import math
from argparse import Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.cli.clouds import as_clouds, open_with_clouds
from dgmrf.cli.opening import open_named, read
from dgmrf.cli.shared import noting, options_of
from dgmrf.filling.notices import axis_warnings, jump_warnings, suspect_warnings, thinned
from dgmrf.filling.options import Options
from dgmrf.filling.tiling.runner import computed
from dgmrf.io.field import Field
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import time_dim
from dgmrf.labels.to_scene import NAMED_DOMAINS, Prepared, prepared
from dgmrf.model.file import model_file


@dataclass(frozen=True)
class Job:
    arguments: Namespace
    options: Options
    field: Field
    domain: Field | str | None
    covariates: dict[str, Field]
    clouds: Field | None
    noise: Field | None

    @classmethod
    def open(cls, arguments: Namespace) -> "Job":
        """Reads headers only."""
        options = options_of(arguments)
        field, clouds = open_with_clouds(arguments)
        domain = (
            arguments.domain if arguments.domain in (None, *NAMED_DOMAINS) else open_named(arguments.domain)
        )
        covariates = {spec: open_named(spec) for spec in arguments.covariate or ()}
        return cls(
            arguments,
            options,
            field,
            domain,
            covariates,
            clouds,
            open_named(arguments.noise) if isinstance(arguments.noise, str) else None,
        )

    @property
    def fields(self) -> list[Field]:
        return [
            field
            for field in (self.field, self.domain, self.clouds, self.noise, *self.covariates.values())
            if isinstance(field, Field)
        ]

    @property
    def inputs(self) -> list[Path]:
        """Every file that is read."""
        paths = [
            path
            for field in self.fields
            for path in (*[field.path] * (field.format != "series"), *field.sidecars)
        ]
        return [*paths, model_file(self.arguments.model)] if self.arguments.model else paths

    def load(self) -> tuple[Prepared, list[str]]:
        """The values, in memory if they are few, and warnings. Every cell is read, so damage shows now."""
        arrays: dict[int, Any] = {}
        lines, arguments = [], self.arguments
        for field in self.fields:
            arrays[id(field)] = read(field)
            lines += field.warnings
        if self.clouds is not None:
            arrays[id(self.clouds)] = as_clouds(self.clouds, arrays[id(self.clouds)], self.field)
        with noting(lines):
            job = prepared(
                UserArray.of(arrays[id(self.field)]),
                arrays.get(id(self.domain), self.domain),
                {spec: arrays[id(field)] for spec, field in self.covariates.items()},
                clouds=arrays.get(id(self.clouds)),
                noise=arrays.get(id(self.noise)),
                **{
                    name: getattr(arguments, name, None) for name in ("clouds_are", "grow", "every", "period")
                },
            )
        field, data = self.field, arrays[id(self.field)]
        if field.census is not None:
            lines += field.storage.notes(computed(field.census), field.stored_attrs, "--nodata {}")
        sample = field.storage.without_flags(computed(thinned(job.grid.data)).values)
        if self.clouds is not None and not getattr(arguments, "every", None):
            left, given = (
                np.isfinite(sample).sum(),
                np.isfinite(field.storage.without_flags(computed(thinned(data)).values)).sum(),
            )
            if given and left in (0, given):
                lines.append(
                    f"The mask marks {'no' if left else 'every'} cell that has a value. Check --clouds-are."
                )
        lines += axis_warnings(data) + suspect_warnings(sample, "--nodata {}", field.storage)
        lines += [] if job.scene.period else jump_warnings(sample, "--period {}")
        for field in self.covariates.values():
            advice = f"it as nodata in {field.path}".replace("{", "{{").replace("}", "}}")
            sample = field.storage.without_flags(computed(thinned(arrays[id(field)])).values)
            lines += suspect_warnings(sample, advice, field.storage)
        return job, list(dict.fromkeys(lines))

    def describe(self) -> str:
        data = self.field.data
        name = f"{data.name}, " if data.name != "value" else ""
        line = f"{self.field.path} ({self.field.format}): {name}{' x '.join(map(str, data.shape))} cells"
        if self.field.format == "series":
            line += f", from {str(data.time.values[0])[:10]} to {str(data.time.values[-1])[:10]}"
        return line

    def with_units(self, number: float) -> str:
        return f"{number:.3g} {self.field.data.attrs.get('units', '')}".rstrip()

    def write_plot(
        self, path: Path, *layers: xr.DataArray, checks: Any, interval: list[xr.DataArray]
    ) -> None:
        """Data, mean, sd and perhaps truth, of a slice with much of both data and filled cells.

        `checks` are those of `scores.reliability`, or a list with them for each slice.
        """
        from dgmrf.io.raster.georeference import north_up
        from dgmrf.plots import fill_figure, series_figure

        dim = time_dim(layers[0])
        dated = dim is not None and layers[0].sizes[dim] >= 5

        def stack(layer: xr.DataArray) -> Any:
            upright = north_up(layer)
            upright = upright.isel({name: 0 for name in upright.dims[:-2] if dated and name != dim})
            step = math.ceil(max(upright.shape[-2:]) / (200 if dated else 1500))
            return upright.data[..., ::step, ::step].reshape(-1, *upright[..., ::step, ::step].shape[-2:])

        stacks = [stack(layer) for layer in layers]
        gained = (np.isnan(stacks[0]) & ~np.isnan(stacks[1])).sum(axis=(1, 2))
        chosen = int((gained * (~np.isnan(stacks[0])).sum(axis=(1, 2))).argmax())
        title = self.field.path.name + (
            f": {self.field.data.name}" if self.field.data.name != "value" else ""
        )
        if dated and layers[0].ndim > 3:
            title += ", first band"
        checks = checks[chosen] if isinstance(checks, list) else checks
        if dated:
            data, mean, _, *truth = map(np.asarray, stacks)
            ends, times = np.array([stack(end) for end in interval]), layers[0][dim].values
            series_figure(times, data, mean, ends, truth[0] if truth else None, title, checks).savefig(path)
            return
        if len(stacks[0]) > 1:
            title += f", slice {chosen}"
        data, mean, sd, *truth = (np.asarray(layer[chosen], float) for layer in stacks)
        fill_figure(data, mean, sd, truth[0] if truth else None, title, checks).savefig(path)
