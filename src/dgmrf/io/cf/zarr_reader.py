"""Reading Zarr stores in a folder, of format 2 or 3."""

import json
import os
import posixpath
import re
import struct
import warnings
from base64 import b64decode, b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import xarray as xr
import zarr
from zarr.abc.store import ByteRequest
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import LocalStore

from dgmrf.errors import InputError
from dgmrf.io.cf.reader import UNDECODED, field_from_groups
from dgmrf.io.cf.variables import Groups
from dgmrf.io.field import Attrs, Field, Request, check_size
from dgmrf.io.windows import Slices, unread_array

GDAL_SIDECAR = "pam.aux.xml"  # it lies inside the store


@contextmanager
def without_zarr_warnings() -> Iterator[None]:
    """Silence zarr about stray files, and about features that format 3 has yet to standardise."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")
        yield


def is_group(path: Path) -> bool:
    """Return whether a store is a group, and not a bare array."""
    header = path / "zarr.json"
    if (path / ".zgroup").exists():
        return True
    return header.exists() and json.loads(header.read_bytes())["node_type"] == "group"


def read(path: Path, request: Request) -> Field:
    """Open one array of a store, or a store that is one array."""
    _check_codecs(path)
    # A store object, since zarr takes any `::` in a plain path for a chain of URLs.
    store = _FillValueStore(path.resolve(), read_only=True)
    with without_zarr_warnings():
        groups = _open_groups(path, store) if is_group(path) else _open_bare_array(path, store)
    _adopt_sidecar_crs(path / GDAL_SIDECAR, groups)
    return field_from_groups(path, "Zarr", groups, request)


class _FillValueStore(LocalStore):
    """A store that shows each float's `_FillValue` in base 64.

    In format 3, xarray reads it in no other form, while other programs write a number or null.
    """

    async def get(
        self, key: str, prototype: BufferPrototype | None = None, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await super().get(key, prototype, byte_range)
        if content is None or posixpath.basename(key) != "zarr.json":
            return content
        header = json.loads(content.to_bytes())
        attrs = header.get("attributes", {})
        if "_FillValue" not in attrs:
            return content
        if attrs["_FillValue"] is None:
            del attrs["_FillValue"]
        elif str(header.get("data_type")).startswith("float"):
            with suppress(ValueError):  # it is in base 64 already
                attrs["_FillValue"] = b64encode(struct.pack("<d", float(attrs["_FillValue"]))).decode()
        return content.from_bytes(json.dumps(header).encode())


def _check_codecs(path: Path) -> None:
    """Refuse pickled arrays, which run code when read, and arrays with no codecs, which zarr would skip."""

    def check_entry(entry: Attrs) -> Attrs:
        codec_names = {str(entry.get(key)).lower().removeprefix("numcodecs.") for key in ("id", "name")}
        if "pickle" in codec_names:
            raise InputError(f"{path} holds pickled objects, which are unsafe to read. Save it without them.")
        if entry.get("node_type") == "array" and "codecs" not in entry:
            raise InputError(
                f"An array in {path} lists no codecs, which Zarr 3 requires. If GDAL wrote it, write it "
                "again with FORMAT=ZARR_V2."
            )
        return entry

    for folder, _, names in os.walk(path, followlinks=True):
        for name in {".zarray", ".zmetadata", "zarr.json"}.intersection(names):
            json.loads(Path(folder, name).read_bytes(), object_hook=check_entry)


def _open_groups(path: Path, store: LocalStore) -> Groups:
    try:
        # xarray takes a store here, though its annotation leaves that out.
        return xr.open_groups(store, engine="zarr", consolidated=False, **UNDECODED)  # type: ignore[arg-type]
    except KeyError as error:
        raise InputError(
            f"The arrays in {path} have no names for their axes. Name one array's folder."
        ) from error


def _open_bare_array(path: Path, store: LocalStore) -> Groups:
    """Open an array with its axes and its mark for gaps, as xarray does only for one in a group."""
    array = zarr.open_array(store, mode="r")
    check_size(path, array.shape)
    attrs: Attrs = dict(array.attrs)
    is_from_xarray = "_ARRAY_DIMENSIONS" in attrs
    if is_from_xarray and array.metadata.zarr_format == 2 and array.fill_value is not None:
        attrs["_FillValue"] = array.fill_value
    elif isinstance(attrs.get("_FillValue"), str):  # see `_FillValueStore`
        with suppress(ValueError):
            (attrs["_FillValue"],) = np.frombuffer(b64decode(attrs["_FillValue"]), "<f8")

    dims = attrs.pop("_ARRAY_DIMENSIONS", getattr(array.metadata, "dimension_names", None))
    values = unread_array(path, partial(_read_window, array), array.shape, array.dtype)
    data = xr.DataArray(values, dims=dims if dims and all(dims) else None, attrs=attrs)
    data.encoding["fill_value"] = array.fill_value
    return {"/": data.to_dataset(name="value")}


def _read_window(array: zarr.Array, window: Slices) -> np.ndarray:
    return np.asarray(array[window])


def _adopt_sidecar_crs(sidecar: Path, groups: Groups) -> None:
    """Give each array the CRS that GDAL's sidecar holds for it. For several bands, it may be nowhere else."""
    if not sidecar.exists():
        return
    for entry in ElementTree.parse(sidecar).findall("Array[SRS]"):
        # The name is the array's path, or a text such as "Sliced view of /v ([0])".
        array_path = re.sub(r"^Sliced view of | \(\[.*", "", entry.get("name", ""))
        group, name = posixpath.split(array_path)
        if group in groups and name in groups[group].variables:
            groups[group].variables[name].attrs.setdefault("_CRS", {"wkt": entry.findtext("SRS")})
