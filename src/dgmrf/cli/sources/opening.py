"""From what an argument names, be it a file, FILE:VAR, a folder or a pattern, to a field and its values."""

import glob
from collections.abc import Iterable
from functools import partial
from pathlib import Path

import xarray as xr

from dgmrf.io.field import Field
from dgmrf.io.formats import open_field
from dgmrf.io.loading import check_readable, in_memory, on_dask
from dgmrf.io.series import open_series, series_paths
from dgmrf.labels.axes import space_last
from dgmrf.pipeline.tiling.partition import fits_in_memory


def open_any(
    path: Path,
    var: str | None = None,
    without: Iterable[Path] = (),
    *,
    band: int | Iterable[int] | None = None,
    nodata: Iterable[float] = (),
    skip: str | None = None,
) -> Field:
    """Open one file, or the series in a folder or a pattern, leaving out the files in `without`.

    The other arguments are those of `open_field`, and apply to every file.
    """
    open_file = partial(open_field, var=var, band=band, nodata=nodata, skip=skip)
    paths = series_paths(path, without)
    if paths is None:
        return open_file(path)
    return open_series(path, paths, open_file)


def open_named(spec: str) -> Field:
    """Open FILE or FILE:VAR. The file's own name may hold a colon."""
    file_name, colon, var = spec.rpartition(":")
    if colon and not Path(spec).exists() and _is_path_or_pattern(file_name):
        return open_any(Path(file_name), var)
    return open_any(Path(spec))


def names_files(spec: str) -> bool:
    """Return whether an argument is meant for `open_named`, and is not the name of a band or a variable."""
    file_name, _, _ = spec.rpartition(":")
    if file_name and _is_path_or_pattern(file_name):
        return True
    return _is_path_or_pattern(spec) or bool(Path(spec).suffix)


def _is_path_or_pattern(name: str) -> bool:
    return Path(name).exists() or glob.has_magic(name)


def read(field: Field) -> xr.DataArray:
    """Return a field's values: in memory if they can be filled whole, and on Dask otherwise.

    Either way every cell is read now, so that a damaged file is named before the fit starts.
    """
    if fits_in_memory(space_last(field.data).shape):
        return in_memory(field)
    data = on_dask(field)
    check_readable(data)
    return data
