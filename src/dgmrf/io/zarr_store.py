"""Zarr stores in a folder, of format 2 or 3."""

import json
import os
import shutil
import warnings
from base64 import b64decode
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
import zarr

from dgmrf.errors import InputError
from dgmrf.io.cf import UNDECODED, field_from_groups, window_chunks
from dgmrf.io.cf_layers import added_names, carried_groups, layers, place_of
from dgmrf.io.field import Field, Product, Request, Target, check_size


def read(path: Path, request: Request) -> Field:
    _refuse_pickles(path)
    if not _is_group(path):  # a bare array, which xarray does not open
        return field_from_groups(path, "Zarr", {"/": _bare(path).to_dataset(name="value")}, request)
    try:
        groups = xr.open_groups(path.resolve(), engine="zarr", consolidated=False, **UNDECODED)
    except KeyError as error:
        raise InputError(
            f"The arrays in {path} have no names for their axes. Name one array's folder."
        ) from error
    return field_from_groups(path, "Zarr", groups, request)


def _bare(path: Path) -> xr.DataArray:
    """With the names of its axes and its mark for gaps, as xarray gives them to an array in a group."""
    root = zarr.open_array(path.resolve(), mode="r")
    check_size(path, root.shape)
    attrs: dict[str, Any] = dict(root.attrs)
    if "_ARRAY_DIMENSIONS" in attrs and root.metadata.zarr_format == 2 and root.fill_value is not None:
        attrs["_FillValue"] = root.fill_value
    elif isinstance(attrs.get("_FillValue"), str):  # in format 3, xarray writes a float's bytes in base 64
        with suppress(ValueError):
            (attrs["_FillValue"],) = np.frombuffer(b64decode(attrs["_FillValue"]), "<f8")
    dims = attrs.pop("_ARRAY_DIMENSIONS", getattr(root.metadata, "dimension_names", None))
    array = xr.DataArray(da.from_zarr(root), dims=dims if dims and all(dims) else None, attrs=attrs)
    array.encoding["fill_value"] = root.fill_value
    return array


def _is_group(path: Path) -> bool:
    modern = path / "zarr.json"
    return (path / ".zgroup").exists() or (
        modern.exists() and json.loads(modern.read_bytes())["node_type"] == "group"
    )


def _refuse_pickles(path: Path) -> None:
    """Reading an array whose codec is `pickle` would run whatever code it holds."""

    def inspect(entry: dict[str, Any]) -> dict[str, Any]:
        if any(str(entry.get(key)).lower().removeprefix("numcodecs.") == "pickle" for key in ("id", "name")):
            raise InputError(f"{path} holds pickled objects, which are unsafe to read. Save it without them.")
        return entry

    for folder, _, names in os.walk(path, followlinks=True):
        for name in {".zarray", ".zmetadata", "zarr.json"}.intersection(names):
            json.loads(Path(folder, name).read_bytes(), object_hook=inspect)


def check(field: Field, target: Target) -> list[Path]:
    added_names(place_of(field))
    return [target.path]


def write(field: Field, target: Target, product: Product) -> None:
    place = place_of(field)
    chunks = dict(zip(place.variable.dims, window_chunks(field.data).values(), strict=True))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")  # on features that format 3 has yet to standardise
        if field.format == "Zarr" and _is_group(field.path):
            _copy_without(field.path, target.path, place.group, [place.name, *added_names(place)])
            chunks = place.variable.encoding.get("preferred_chunks", chunks)
        else:
            for key, dataset in carried_groups(place).items():
                dataset.chunk().to_zarr(target.path, mode="a", group=key, consolidated=False, zarr_format=2)
        root = zarr.open_group(target.path, mode="r+", use_consolidated=False)
        group = root if place.group == "/" else root[place.group.lstrip("/")]
        for layer in layers(field, place, target, product):
            sizes = dict.fromkeys(layer.values.dims, 1) | chunks
            blocks = layer.values.chunk(sizes).data.map_blocks(layer.encode, dtype=layer.dtype)
            encoding = {} if "_FillValue" in layer.attrs else {"_FillValue": None}
            variable = xr.Variable(layer.values.dims, blocks, layer.attrs, encoding)
            xr.Dataset({layer.name: variable}, attrs=dict(group.attrs)).to_zarr(
                target.path,
                mode="a",
                group=place.group,
                consolidated=False,
                zarr_format=root.metadata.zarr_format,
            )
        root.attrs.update(target.provenance)
        zarr.consolidate_metadata(target.path)


def _copy_without(source: Path, copy: Path, group: str, names: list[str]) -> None:
    """File by file, so that every other array keeps its bytes; but without a read-only source's modes."""
    for folder, children, files in os.walk(source, followlinks=True):
        inner = Path(folder).relative_to(source)
        if inner == Path(group.lstrip("/")):
            children[:] = [child for child in children if child not in names]
        (copy / inner).mkdir()
        for name in set(files) - {".zmetadata"}:
            shutil.copyfile(Path(folder, name), copy / inner / name)
