"""Splitting the fill of a series into files again, for a folder."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from dgmrf.io.field import Field, Product, Target
from dgmrf.io.formats import READ_ONLY
from dgmrf.io.series.joining import SeriesLayout
from dgmrf.labels.axes import time_dim


class FileToWrite(NamedTuple):
    """The arguments of `write_field` for one file of a series."""

    field: Field
    target: Target
    product: Product | None


class _Scene(NamedTuple):
    """A part of a series that gets a file of its own."""

    field: Field  # in whose likeness it is written
    file_name: str
    dates: np.ndarray  # with no axis, if it is one date and `field` has no axis of time


def as_files(field: Field, target: Target, product: Product | None = None) -> Iterator[FileToWrite]:
    """Yield the field, the target and the part of the product for each file in the folder `target.path`.

    Each input file comes back under its own name. If the series has been put on other, regular dates,
    each of those gets a file named by its date, in the format of the first input.
    """
    layout = field.layout
    assert isinstance(layout, SeriesLayout)
    first = layout.fields[0]
    if sorted(np.concatenate(layout.dates)) == list(field.data.time.values):
        scenes = _scenes_as_given(layout)
    else:
        scenes = _scenes_by_date(field, first.path.suffix)

    for scene in scenes:
        path = target.path / scene.file_name
        is_grib = "gr" in path.suffix.lower()
        if first.format in READ_ONLY or is_grib:
            path = path.with_suffix(".tif")
        part = None if product is None else _part_of(product, scene)
        yield FileToWrite(scene.field, replace(target, path=path), part)


def _scenes_as_given(layout: SeriesLayout) -> list[_Scene]:
    names = [field.path.name for field in layout.fields]
    if len(set(names)) < len(names):  # they come from a folder for each date
        names = [f"{field.path.parent.name}_{field.path.name}" for field in layout.fields]
    return [
        _Scene(field, name, dates)
        for field, name, dates in zip(layout.fields, names, layout.dates, strict=True)
    ]


def _scenes_by_date(series: Field, extension: str) -> list[_Scene]:
    times = series.data.indexes["time"]
    all_at_midnight = (times.floor("D") == times).all()
    date_format = "%Y-%m-%d" if all_at_midnight else "%Y-%m-%dT%H%M%S"
    scenes = []
    for index, time in enumerate(times):
        field = replace(series, data=series.data.isel(time=index), layout=None)
        scenes.append(_Scene(field, time.strftime(date_format) + extension, field.data.time.values))
    return scenes


def _part_of(product: Product, scene: _Scene) -> Product:
    """Return the product on the dates of a scene, and on the axes of its field."""
    return Product(
        mean=_on_scene_axes(product.mean, scene),
        sd=_on_scene_axes(product.sd, scene),
        samples=_on_scene_axes(product.samples, scene),
        quantiles_and_chances=tuple(_on_scene_axes(layer, scene) for layer in product.quantiles_and_chances),
    )


def _on_scene_axes(layer: xr.DataArray, scene: _Scene) -> xr.DataArray:
    like = scene.field.data
    part = layer.sel(time=scene.dates)
    if "time" in part.dims:
        dim = time_dim(like)
        if dim is None:
            part = part.isel(time=0, drop=True)
        elif dim != "time":
            part = part.rename({"time": dim})
    return part.transpose(..., *like.dims)
