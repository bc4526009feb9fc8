"""From what a flag names, be it a file, FILE:VAR, a folder or a pattern, to a field."""

import glob
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import xarray as xr

from dgmrf.filling.notices import thinned
from dgmrf.filling.tiling.partition import fits_in_memory
from dgmrf.filling.tiling.runner import computed
from dgmrf.io.field import Field
from dgmrf.io.formats import open_field, reading
from dgmrf.io.series import open_series, series_paths
from dgmrf.labels.axes import space_last


def open_any(path: Path, var: str | None = None, without: Iterable[Path] = (), **request: Any) -> Field:
    """One file, or the series in a folder or a pattern."""
    paths = series_paths(path, without)
    if paths is None:
        return open_field(path, var, **request)
    return open_series(path, paths, lambda file: open_field(file, var, **request))


def _exists(name: str) -> bool:
    return Path(name).exists() or glob.has_magic(name)


def names_files(spec: str) -> bool:
    return _exists(spec) or _exists(spec.rpartition(":")[0] or spec) or bool(Path(spec).suffix)


def open_named(spec: str) -> Field:
    """FILE or FILE:VAR, where the file's own name may hold a colon."""
    path, colon, var = spec.rpartition(":")
    if not colon or Path(spec).exists() or not _exists(path):
        return open_any(Path(spec))
    return open_any(Path(path), var)


def read(field: Field) -> xr.DataArray:
    """In memory, if it is small."""
    small = fits_in_memory(space_last(field.data).shape)
    for part in field.layout.fields if field.format == "series" else [field]:
        with reading(part.path):  # so that a damaged file is named
            loaded = computed(part.data if small else thinned(part.data))
    return field.data if not small else computed(field.data) if field.format == "series" else loaded
