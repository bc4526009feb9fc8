"""What `fill` and `validate` share: the files named by the flags, opened and checked."""

import json
import math
from argparse import Namespace
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import dgmrf
from dgmrf.errors import InputError
from dgmrf.filling.notices import axis_warnings, suspect_warnings, thinned
from dgmrf.filling.options import Options, check_options
from dgmrf.filling.tiling.partition import fits_in_memory
from dgmrf.filling.tiling.runner import computed
from dgmrf.io.field import Field
from dgmrf.io.formats import open_field, reading
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import space_last
from dgmrf.labels.to_scene import scene_of
from dgmrf.model.file import model_file
from dgmrf.observations.scene import Scene

_PICTURES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
# Flags that leave the numbers as they are.
_UNRECORDED = {
    "command",
    "input",
    "output",
    "overwrite",
    "plot",
    "report",
    "save_model",
    "scheduler",
    "threads",
}


@dataclass(frozen=True)
class Job:
    arguments: Namespace
    options: Options
    field: Field
    domain: Field | str | None
    covariates: dict[str, Field]

    @classmethod
    def open(cls, arguments: Namespace) -> "Job":
        """Reads headers only."""
        given = vars(arguments)
        options = check_options(**{f.name: given[f.name] for f in fields(Options) if f.name in given})
        if arguments.plot and arguments.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot {arguments.plot} must end in one of {', '.join(_PICTURES)}.")
        field = open_field(arguments.input, arguments.var, arguments.band, arguments.nodata or ())
        domain = arguments.domain if arguments.domain in (None, "interior") else _open_named(arguments.domain)
        return cls(
            arguments, options, field, domain, {spec: _open_named(spec) for spec in arguments.covariate or ()}
        )

    @property
    def fields(self) -> list[Field]:
        return [
            field
            for field in (self.field, self.domain, *self.covariates.values())
            if isinstance(field, Field)
        ]

    @property
    def inputs(self) -> list[Path]:
        """Every file that is read."""
        paths = [path for field in self.fields for path in (field.path, *field.sidecars)]
        return [*paths, model_file(self.arguments.model)] if self.arguments.model else paths

    @property
    def recorded_options(self) -> dict[str, Any]:
        return _json_ready(
            {key: value for key, value in vars(self.arguments).items() if key not in _UNRECORDED}
        )

    def load(self) -> tuple[UserArray, Scene, list[str]]:
        """The values, in memory if they are few, and warnings. Every cell is read, so damage shows now."""
        arrays, warnings = {}, []
        for field in self.fields:
            with reading(field.path):
                data = field.data
                if fits_in_memory(space_last(data).shape):
                    data = computed(data)
                sample = computed(thinned(data)).values
            arrays[id(field)] = data
            warnings += field.warnings
            if field is self.field:
                warnings += axis_warnings(data) + suspect_warnings(sample, "--nodata {}", field.storage)
            elif field is not self.domain:
                advice = f"it as nodata in {field.path}".replace("{", "{{").replace("}", "}}")
                warnings += suspect_warnings(sample, advice, field.storage)
        grid = UserArray.of(arrays[id(self.field)])
        covariates = {spec: arrays[id(field)] for spec, field in self.covariates.items()}
        return grid, scene_of(grid, arrays.get(id(self.domain), self.domain), covariates), warnings

    def describe(self) -> str:
        data = self.field.data
        name = f"{data.name}, " if data.name != "value" else ""
        return f"{self.field.path} ({self.field.format}): {name}{' x '.join(map(str, data.shape))} cells"

    def with_units(self, number: float) -> str:
        return f"{number:.3g} {self.field.data.attrs.get('units', '')}".rstrip()

    def write_report(self, path: Path, report: dict[str, Any]) -> None:
        whole = {
            "version": dgmrf.__version__,
            "input": self.field.path,
            "options": self.recorded_options,
            **report,
        }
        path.write_text(json.dumps(_json_ready(whole), indent=2) + "\n")

    def write_plot(self, path: Path, *layers: xr.DataArray, checks: Any = None) -> None:
        """Data, mean, sd and perhaps truth, of a slice with much of both data and filled cells.

        `checks` are those of `scores.reliability`, or a list with them for each slice.
        """
        from dgmrf.io.raster.georeference import north_up
        from dgmrf.plots import fill_figure

        def stack(layer: xr.DataArray) -> Any:
            upright = north_up(layer)
            step = math.ceil(max(upright.shape[-2:]) / 1500)
            return upright.data[..., ::step, ::step].reshape(-1, *upright[..., ::step, ::step].shape[-2:])

        stacks = [stack(layer) for layer in layers]
        gained = (np.isnan(stacks[0]) & ~np.isnan(stacks[1])).sum(axis=(1, 2))
        chosen = int((gained * (~np.isnan(stacks[0])).sum(axis=(1, 2))).argmax())
        title = self.field.path.name + (
            f": {self.field.data.name}" if self.field.data.name != "value" else ""
        )
        if len(stacks[0]) > 1:
            title += f", slice {chosen}"
        checks = checks[chosen] if isinstance(checks, list) else checks
        data, mean, sd, *truth = (np.asarray(layer[chosen], float) for layer in stacks)
        fill_figure(data, mean, sd, truth[0] if truth else None, title, checks).savefig(path)


def _open_named(spec: str) -> Field:
    """FILE or FILE:VAR, where the file's own name may hold a colon."""
    path, colon, var = spec.rpartition(":")
    if not colon or Path(spec).exists() or not Path(path).exists():
        return open_field(spec)
    return open_field(path, var)


def _json_ready(value: Any) -> Any:
    """Strict JSON has no infinity or NaN."""
    if isinstance(value, dict):
        return {key: _json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_json_ready(item) for item in value]
    if isinstance(value, Path) or (isinstance(value, float) and not math.isfinite(value)):
        return str(value)
    return value
