"""Zarr stores in a folder, of format 2 or 3."""

import json
import math
import os
import posixpath
import re
import shutil
import struct
import warnings
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from dgmrf.errors import InputError
from dgmrf.io.cf.outputs import added_names, carried_groups, layers, place_of
from dgmrf.io.cf.outputs import check as check
from dgmrf.io.cf.reader import UNDECODED, field_from_groups
from dgmrf.io.field import Field, Product, Request, Target, check_size, window_chunks
from dgmrf.labels.storage import lasting_attrs

_SIDECAR = "pam.aux.xml"  # GDAL's, inside a store
_LARGEST_SHARD = 2**25  # cells; a shard is one file, so one task must hold and write all of it


class _Source(LocalStore):
    """In format 3, xarray reads a float's `_FillValue` only in base 64, where others write a number."""

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        content = await super().get(key, *args, **kwargs)
        if content is None or posixpath.basename(key) != "zarr.json":
            return content
        header = json.loads(content.to_bytes())
        attrs = header.get("attributes", {})
        if attrs.get("_FillValue", 0) is None:
            del attrs["_FillValue"]
        elif "_FillValue" in attrs and str(header.get("data_type")).startswith("float"):
            with suppress(ValueError):  # it is in base 64 already
                attrs["_FillValue"] = b64encode(struct.pack("<d", float(attrs["_FillValue"]))).decode()
        return content.from_bytes(json.dumps(header).encode())


@contextmanager
def _store(path: Path, read_only: bool) -> Iterator[Any]:
    """Given a plain path, zarr takes any `::` in it for a chain of URLs."""
    with warnings.catch_warnings():
        # On stray files, and on features that format 3 has yet to standardise.
        warnings.filterwarnings("ignore", module="zarr")
        yield (_Source if read_only else LocalStore)(path.resolve(), read_only=read_only)


def read(path: Path, request: Request) -> Field:
    _check_codecs(path)
    with _store(path, read_only=True) as store:
        if not _is_group(path):  # a bare array, which xarray does not open
            groups = {"/": _bare(path, zarr.open_array(store, mode="r")).to_dataset(name="value")}
        else:
            try:
                groups = xr.open_groups(store, engine="zarr", consolidated=False, **UNDECODED)
            except KeyError as error:
                raise InputError(
                    f"The arrays in {path} have no names for their axes. Name one array's folder."
                ) from error
    _adopt_sidecar_crs(path / _SIDECAR, groups)
    return field_from_groups(path, "Zarr", groups, request)


def _adopt_sidecar_crs(sidecar: Path, groups: dict[str, xr.Dataset]) -> None:
    """GDAL may keep the CRS of several bands there alone, under names like "Sliced view of /v ([0])"."""
    for entry in ElementTree.parse(sidecar).findall("Array[SRS]") if sidecar.exists() else ():
        group, name = posixpath.split(re.sub(r"^Sliced view of | \(\[.*", "", entry.get("name", "")))
        if group in groups and name in groups[group].variables:
            groups[group].variables[name].attrs.setdefault("_CRS", {"wkt": entry.findtext("SRS")})


def _bare(path: Path, root: Any) -> xr.DataArray:
    """With the names of its axes and its mark for gaps, as xarray gives them to an array in a group."""
    check_size(path, root.shape)
    attrs: dict[str, Any] = dict(root.attrs)
    if "_ARRAY_DIMENSIONS" in attrs and root.metadata.zarr_format == 2 and root.fill_value is not None:
        attrs["_FillValue"] = root.fill_value
    elif isinstance(attrs.get("_FillValue"), str):  # see `_Source`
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


def _check_codecs(path: Path) -> None:
    """Reading an array whose codec is `pickle` would run whatever code it holds; zarr skips one with none."""

    def inspect(entry: dict[str, Any]) -> dict[str, Any]:
        if any(str(entry.get(key)).lower().removeprefix("numcodecs.") == "pickle" for key in ("id", "name")):
            raise InputError(f"{path} holds pickled objects, which are unsafe to read. Save it without them.")
        if entry.get("node_type") == "array" and "codecs" not in entry:
            raise InputError(
                f"An array in {path} lists no codecs, which Zarr 3 requires. If GDAL wrote it, write it "
                "again with FORMAT=ZARR_V2."
            )
        return entry

    for folder, _, names in os.walk(path, followlinks=True):
        for name in {".zarray", ".zmetadata", "zarr.json"}.intersection(names):
            json.loads(Path(folder, name).read_bytes(), object_hook=inspect)


def write(field: Field, target: Target, product: Product) -> None:
    copying = field.format == "Zarr" and _is_group(field.path)
    place = field.layout if copying else place_of(field)
    chunks = dict(zip(place.variable.dims, window_chunks(field.data).values(), strict=True))
    shards = {}
    with _store(target.path, read_only=False) as store:
        if copying:
            _copy_without(field.path, target.path, place.group, [place.name, *added_names(place)])
            stored = place.variable.encoding
            chunks = dict(zip(place.variable.dims, stored["chunks"], strict=True))
            if stored.get("shards") and math.prod(stored["shards"]) <= _LARGEST_SHARD:
                shards = dict(zip(place.variable.dims, stored["shards"], strict=True))
        else:
            for key, dataset in carried_groups(place).items():
                dataset.chunk().to_zarr(store, mode="a", group=key, consolidated=False, zarr_format=2)
        root = zarr.open_group(store, mode="r+", use_consolidated=False)
        group = root if place.group == "/" else root[place.group.lstrip("/")]
        version, attrs = root.metadata.zarr_format, lasting_attrs(group.attrs)
        for layer in layers(field, place, target, product):
            sizes = {dim: chunks.get(dim, 1) for dim in layer.values.dims}
            encoding: dict[str, Any] = {} if "_FillValue" in layer.attrs else {"_FillValue": None}
            if shards:
                encoding["chunks"] = tuple(sizes.values())
                sizes = {dim: shards.get(dim, 1) for dim in sizes}
                encoding["shards"] = tuple(sizes.values())
            blocks = layer.values.chunk(sizes).data.map_blocks(layer.encode, dtype=layer.dtype)
            if version == 3 and "_FillValue" in layer.attrs:  # GDAL's nodata; xarray would leave it at 0
                encoding["fill_value"] = layer.attrs["_FillValue"]
            variable = xr.Variable(layer.values.dims, blocks, layer.attrs, encoding)
            xr.Dataset({layer.name: variable}, attrs=attrs).to_zarr(
                store, mode="a", group=place.group, consolidated=False, zarr_format=version
            )
        group.attrs.put(attrs)
        root.attrs.put(lasting_attrs(root.attrs) | target.provenance)
        for inner in _consolidated(field.path) if copying else ():
            zarr.consolidate_metadata(store, inner)
        zarr.consolidate_metadata(store)


def _consolidated(root: Path) -> list[str]:
    """The groups below the root that keep a copy of their members' metadata, the deepest first."""
    headers = [
        file
        for file in root.glob("*/**/zarr.json")
        if json.loads(file.read_bytes()).get("consolidated_metadata")
    ]
    groups = {file.parent.relative_to(root).as_posix() for file in (*headers, *root.glob("*/**/.zmetadata"))}
    return sorted(groups, key=len, reverse=True)


def _copy_without(source: Path, copy: Path, group: str, names: list[str]) -> None:
    """File by file, so that every other array keeps its bytes; but without a read-only source's modes."""
    for folder, children, files in os.walk(source, followlinks=True):
        inner = Path(folder).relative_to(source)
        if inner == Path(group.lstrip("/")):
            children[:] = [child for child in children if child not in names]
        (copy / inner).mkdir()
        for name in set(files) - {".zmetadata"}:
            shutil.copyfile(Path(folder, name), copy / inner / name)
        if "zarr.json" in files and (header := json.loads(Path(folder, "zarr.json").read_bytes())).pop(
            "consolidated_metadata", None
        ):
            (copy / inner / "zarr.json").write_text(json.dumps(header))
    if (sidecar := copy / _SIDECAR).exists():
        sidecar.write_bytes(re.sub(rb"(?s)<Statistics>.*?</Statistics>", b"", sidecar.read_bytes()))
