"""Many files as one series: finding them, dating them, and writing each back under its own name."""

import glob
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Product, Target
from dgmrf.io.formats import READ_ONLY, is_zarr
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.axes import holds_dates, spatial_dims, time_dim
from dgmrf.labels.crs import grid_mapping
from dgmrf.labels.dates import date_in

_GRIDS = re.compile(r"(?i)\.(tiff?|jp2|img|dat|bil|bsq|asc|nc4?|cdf|hdf\d?|he?5|zarr|npy|gri?b2?|csv|vrt)")
_ADDED = re.compile(r"(.+)_(sd|sample_\d+|q[\d.]+|exceeds_[-+.e\d]+)")
_DATE_TAGS = (
    *("acquisitiondatetime", "acquisition_date", "sensing_time", "product_start_time", "date_acquired"),
    *("time_coverage_start", "rangebeginningdate"),
)


@dataclass(frozen=True)
class Files:
    fields: list[Field]
    dates: list[np.ndarray]  # of each


def series_paths(path: Path, without: Iterable[Path] = ()) -> list[Path] | None:
    """The files of a folder or a pattern; None for the name of one file."""
    if path.is_dir() and not (is_zarr(path) or (path / "hdr.adf").exists()):
        found = [file for file in path.iterdir() if _GRIDS.fullmatch(file.suffix) and file.name[0] != "."]
        found = [file for file in found if file.suffix.lower() != ".csv"] or found
    elif not path.exists() and glob.has_magic(str(path)):
        found = [Path(name) for name in glob.glob(str(path), recursive=True)]  # noqa: PTH207
        found = [file for file in found if _GRIDS.fullmatch(file.suffix)] or found
    else:
        return None
    others = {each.resolve() for each in without}
    kept = {file for file in found if file.resolve() not in others}
    if not kept:
        raise InputError(
            f"{path} holds or matches no grid file. Check the path; "
            "for subfolders, give a pattern such as 'scenes/*/B04.tif'."
        )
    return sorted(f for f in kept if not ((own := _ADDED.fullmatch(f.stem)) and f.with_stem(own[1]) in kept))


def open_series(path: Path, paths: list[Path], open_one: Callable[[Path], Field]) -> Field:
    """Reads headers only. The dates are sorted."""
    fields = [open_one(file) for file in paths]
    first, arrays, owners = fields[0], [dated(field) for field in fields], dict[object, Path]()
    plane = UserArray.of(arrays[0].isel(time=0, drop=True))
    for field, array in zip(fields, arrays, strict=True):
        _check_grid(field.path, array.isel(time=0, drop=True), first.path, plane)
        for date in array.indexes["time"]:
            if date in owners:
                raise InputError(
                    f"{owners[date]} and {field.path} have the same date, {date}. "
                    "Merge them, or give a pattern that matches one file for each date."
                )
            owners[date] = field.path
    try:
        dates = sorted(owners)  # type: ignore[type-var]
    except TypeError:
        raise InputError(f"The files of {path} use different calendars. Convert them to one.") from None
    values = np.concatenate([array.data for array in arrays])
    coords = {**plane.data.coords, "time": list(owners)}
    data = xr.DataArray(values, coords, arrays[0].dims, first.data.name, first.data.attrs).sel(time=dates)
    shared = {k: v for k, v in first.attrs.items() if all(str(f.attrs.get(k)) == str(v) for f in fields)}
    series = Field(
        path, "series", data, first.storage, shared, Files(fields, [a.time.values for a in arrays])
    )
    series.mixed_storage = any(f.mixed_storage or str(f.storage) != str(first.storage) for f in fields)
    series.sidecars = tuple(file for field in fields for file in (field.path, *field.sidecars))
    series.warnings = list(
        {line.replace(str(f.path), ""): line for f in fields for line in f.warnings}.values()
    )
    series.stored_attrs = first.stored_attrs
    counts = [field.census for field in fields if field.census is not None]
    series.census = sum(counts) if counts and not series.mixed_storage else None
    return series


def dated(field: Field) -> xr.DataArray:
    """With `time` as its first axis."""
    data, dim = field.data, time_dim(field.data)
    if dim is not None and holds_dates(data[dim].values):
        return (
            data.rename({dim: "time"}).transpose("time", ...)
            if dim != "time"
            else data.transpose("time", ...)
        )
    if dim is not None and data.sizes[dim] == 1:
        data = data.isel({dim: 0}, drop=True)
    own = [
        data[key].values[()]
        for key in ("valid_time", "time", *data.coords)
        if key in data.coords and not data[key].ndim and holds_dates(data[key].values)
    ]
    tags = {str(key).lower(): str(value) for key, value in (field.attrs | data.attrs).items()}
    # A tag that does not say what it dates, a TIFF's own most of all, is often that of its processing.
    texts = [*(tags.get(key, "") for key in _DATE_TAGS), field.path.name]
    texts += [tags.get(key, "") for key in ("datetime", "date", "time")]
    found = [
        *own,
        *map(date_in, texts),
        date_in(field.path.stem, vague=True),
        date_in(field.path.parent.name),
    ]
    found.append(date_in(tags.get("tifftag_datetime", "").replace(":", "-", 2)))
    date = next((each for each in found if each is not None), None)
    if date is None or "time" in data.dims:
        raise InputError(f"{field.path} has no date. Put one in its name, as in scene_2020-02-17.tif.")
    return data.drop_vars("time", errors="ignore").expand_dims(time=[date])


def _check_grid(path: Path, array: xr.DataArray, first: Path, grid: UserArray) -> None:
    data = grid.data
    if array.dims != data.dims or array.shape != data.shape:
        raise InputError(
            f"{path} has {dict(array.sizes)} cells, but {first} has {dict(data.sizes)}. "
            "Bring them to one grid, as with `gdalwarp -te -tr`."
        )
    own, usual = (np.ravel(each.coords.get("band_name", ())).tolist() for each in (array, data))
    if any(name in usual and name != there for name, there in zip(own, usual, strict=False) if name):
        raise InputError(
            f"{path} has the bands {', '.join(own)}, but {first} has {', '.join(usual)}. "
            "Put them in one order, or fill one at a time with --var."
        )
    mappings = [str(getattr(grid_mapping(each), "attrs", None)) for each in (array, data)]
    if mappings[0] != mappings[1] or any(coord.ndim > 1 for coord in data.coords.values()):
        aligned(array, grid, f"{path}, compared with {first},")
    for dim in spatial_dims(data):
        slack = np.abs(np.diff(data[dim])).min(initial=np.inf) / 10
        if not np.allclose(array[dim], data[dim], rtol=0, atol=slack):
            raise InputError(f"{path} is on another grid than {first}. Resample it to that grid first.")


def as_files(
    field: Field, target: Target, product: Product | None = None
) -> Iterator[tuple[Field, Target, Product | None]]:
    """A series for a folder: each file's field, its target and its part of the product.

    Regular dates that the files do not have are written in the likeness of the first file, named by date.
    """
    fields, dates = field.layout.fields, field.layout.dates
    times = field.data.indexes["time"]
    if sorted(np.concatenate(dates)) == list(field.data.time.values):
        names = [each.path.name for each in fields]
        if len(set(names)) < len(names):  # from a folder for each date
            names = [f"{each.path.parent.name}_{each.path.name}" for each in fields]
        jobs = list(zip(fields, names, dates, strict=True))
    else:
        form = "%Y-%m-%d" if (times.floor("D") == times).all() else "%Y-%m-%dT%H%M%S"
        plain = [replace(field, data=field.data.isel(time=k), layout=None) for k in range(len(times))]
        ending = fields[0].path.suffix
        jobs = [
            (each, time.strftime(form) + ending, each.data.time.values)
            for each, time in zip(plain, times, strict=True)
        ]
    for each, name, own in jobs:
        ending = (
            ".tif"
            if fields[0].format in READ_ONLY or "gr" in Path(name).suffix.lower()
            else Path(name).suffix
        )

        def part(layer: xr.DataArray, like: xr.DataArray = each.data, own: np.ndarray = own) -> xr.DataArray:
            values, dim, extra = (
                layer.sel(time=own),
                time_dim(like),
                layer.dims[: layer.ndim - field.data.ndim],
            )
            if values.time.ndim:
                values = (
                    values.isel(time=0, drop=True)
                    if dim is None
                    else values.rename({"time": dim} if dim != "time" else {})
                )
            return values.transpose(*extra, *like.dims)

        parts = product and Product(
            part(product.mean), part(product.sd), part(product.samples), tuple(map(part, product.others))
        )
        yield each, replace(target, path=(target.path / name).with_suffix(ending)), parts
