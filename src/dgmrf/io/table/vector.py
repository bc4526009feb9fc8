"""The columns and points of a Parquet file or a vector layer. These need the `vector` extra."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from dgmrf.errors import InputError

# A CRS as a file states it, for pyproj to read: a code, WKT or PROJJSON.
StatedCrs: TypeAlias = str | dict[str, object] | None

# A point in well-known binary (WKB). Any z or m follows, and is not read.
_WKB_POINT = np.dtype([("byte_order", "u1"), ("type_code", "<u4"), ("xy", "<f8", 2)])
_LITTLE_ENDIAN = 1
_POINT_CODE = 1
_MULTIPOINT_OF_ONE = b"\1\4\0\0\0\1\0\0\0"  # the byte order, the type code and the count; the point follows
_NO_POINT = np.array((_LITTLE_ENDIAN, _POINT_CODE, [np.nan, np.nan]), _WKB_POINT).tobytes()


class Features(NamedTuple):
    """The attributes of a file's rows, and their points if it has any."""

    frame: pd.DataFrame  # indexed from 1
    crs: StatedCrs = None
    geometry: np.ndarray | None = None  # (rows, 2), with NaN for a row that has no point


def read_parquet(path: Path) -> Features:
    """Read a Parquet file, with its geometry if it is GeoParquet."""
    from pyarrow import parquet

    stored = parquet.read_table(path)
    frame = stored.to_pandas()
    has_named_index = frame.index.names != [None]
    frame = frame.reset_index(drop=not has_named_index).rename(columns=str)
    frame.index = pd.RangeIndex(1, len(frame) + 1)

    geo_metadata = json.loads((stored.schema.metadata or {}).get(b"geo", "{}"))
    geometry_name = geo_metadata.get("primary_column")
    if not geometry_name:
        return Features(frame)
    crs = geo_metadata["columns"][geometry_name].get("crs", "OGC:CRS84")  # GeoParquet's default
    shapes = frame.pop(geometry_name)
    return Features(frame, crs, _points(path, shapes))


def read_layer(path: Path) -> Features:
    """Read the one layer of points in a file, or its first layer if none is declared to hold points."""
    import pyogrio

    point_layers = [name for name, kind in pyogrio.list_layers(path.resolve()) if "Point" in str(kind)]
    if len(point_layers) > 1:
        raise InputError(
            f"{path} has several layers of points: {', '.join(point_layers)}. Save one on its own."
        )
    layer = point_layers[0] if point_layers else 0
    metadata, _, shapes, columns = pyogrio.raw.read(path.resolve(), layer=layer, force_2d=True)
    count = len(columns[0] if shapes is None else shapes)
    frame = pd.DataFrame(dict(zip(metadata["fields"], columns, strict=True)), pd.RangeIndex(1, count + 1))
    return Features(frame, metadata["crs"], None if shapes is None else _points(path, shapes))


def _points(path: Path, shapes: Iterable[object]) -> np.ndarray:
    """Return the x and y of shapes in WKB, refusing any that is not a point or a multipoint of one."""
    points = np.frombuffer(b"".join(map(_point_bytes, shapes)), _WKB_POINT)
    # A z or an m is declared by flags in the high bits of the code, or by adding thousands to it.
    plain_codes = points["type_code"] % 2**16 % 1000
    wrong = (points["byte_order"] != _LITTLE_ENDIAN) | (plain_codes != _POINT_CODE)
    if wrong.any():
        row = int(wrong.argmax()) + 1
        raise InputError(f"The geometry in row {row} of {path} is no point. Convert it to centroids.")
    return np.array(points["xy"])


def _point_bytes(shape: object) -> bytes:
    """Return as many bytes as a point has, from the start of a shape."""
    if not isinstance(shape, bytes):
        return _NO_POINT
    start = shape.removeprefix(_MULTIPOINT_OF_ONE)[: _WKB_POINT.itemsize]
    return start.ljust(_WKB_POINT.itemsize)
