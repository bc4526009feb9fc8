"""HDF4, with the grids and swaths of HDF-EOS, as NASA ships MODIS."""

import re
from pathlib import Path
from threading import Lock
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from rasterio.crs import CRS
from rasterio.transform import Affine

from dgmrf.errors import InputError, missing_extra
from dgmrf.io.field import Field, Request, check_size, decoded_field, dividing_scale
from dgmrf.labels.dates import date_in
from dgmrf.labels.storage import Storage
from dgmrf.labels.transforms import coordinates

_LOCK = Lock()  # the library is not thread-safe
_TYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
_CALIBRATION = ("scale_factor_err", "add_offset_err", "calibrated_nt", "Number Type")
# By GCTP's name. Of its parameters, 4 and 5 are a longitude and a latitude, and 6 and 7 the false origin.
_PROJECTIONS = {
    "SNSOID": "+proj=sinu +lon_0={lon}",
    "LAMAZ": "+proj=laea +lon_0={lon} +lat_0={lat}",
    "PS": "+proj=stere +lon_0={lon} +lat_ts={lat} +lat_0={pole}",
    "CEA": "+proj=cea +lon_0={lon} +lat_ts={lat}",
}


def _open(path: Path) -> Any:
    try:
        from pyhdf.SD import SD
    except ImportError:
        raise missing_extra(f"{path} is HDF4, which", "hdf4") from None
    return SD(str(path.resolve()))


def _values(path: Path, name: str) -> np.ndarray:
    with _LOCK:
        return np.asarray(_open(path).select(name).get())


def read(path: Path, request: Request) -> Field:
    with _LOCK:
        file = _open(path)
        sets, about = file.datasets(), file.attributes()
        name = _choose(path, sets, request)
        attrs = {
            key: value for key, value in file.select(name).attributes().items() if key not in _CALIBRATION
        }
    dims, shape, kind, _ = sets[name]
    check_size(path, shape)
    structure, core = (
        "".join(str(about[k]) for k in sorted(about) if k.startswith(key))
        for key in ("StructMetadata", "CoreMetadata")
    )
    product, warnings = _core_value(core, "SHORTNAME") or path.name, list[str]()
    # HDF4's rule is scale · (stored − offset), but the temperature products add their offsets as CF does.
    scale = dividing_scale(path, product, float(np.ravel(attrs.get("scale_factor", 1))[0]), warnings)
    offset = float(np.ravel(attrs.get("add_offset", 0))[0]) * (
        1 if re.match(r"M[OY]D[12]1", product) else -scale
    )
    attrs |= {"scale_factor": scale, "add_offset": offset + 0.0}
    values = da.from_delayed(dask.delayed(_values)(path, name), shape, np.dtype(_TYPES[kind]))
    names = [
        {"YDim": "y", "XDim": "x"}.get(dim.split(":")[0], re.sub(r"\W", "_", dim.split(":")[0]))
        for dim in dims
    ]
    stored = xr.DataArray(values, dims=names, name=re.sub(r"\W+", "_", name), attrs=attrs)
    grids = re.findall(r"(?s)\bGROUP=GRID_\d+(.*?)END_GROUP=GRID_", structure)
    if grid := next((each for each in grids if f'DataFieldName="{name}"' in each), None):
        stored = stored.assign_coords(_grid(path, dict(re.findall(r"(\w+)=(.*)", grid)), warnings))
    elif {"Latitude", "Longitude"} <= sets.keys():
        stored = stored.assign_coords(
            _swath(path, structure, sets["Latitude"][0], dict(zip(dims, stored.sizes.items(), strict=True)))
        )
    start = date_in(f"{_core_value(core, 'RANGEBEGINNINGDATE')}T{_core_value(core, 'RANGEBEGINNINGTIME')}")
    stored = stored.assign_coords({} if start is None else {"time": start})
    field = decoded_field(
        path, "HDF4", stored, Storage.from_attrs(values.dtype, attrs, request.nodata), {"product": product}
    )
    field.warnings = warnings
    return field


def _choose(path: Path, sets: dict[str, Any], request: Request) -> str:
    grids = [name for name, (_, shape, kind, _) in sets.items() if len(shape) >= 2 and kind in _TYPES]
    candidates = [name for name in grids if name not in (request.skip, "Latitude", "Longitude")]
    if request.skip in ("QC_Day", "QC_Night"):  # that says which temperature is meant
        candidates = [name for name in grids if name.startswith(f"LST_{request.skip[3:]}")] or candidates
    if not request.bands and (request.var in grids or (request.var is None and len(candidates) == 1)):
        return request.var or candidates[0]
    raise InputError(
        f"Choose a variable of {path} with --var NAME. It holds: {', '.join(grids) or 'no grid'}."
    )


def _core_value(core: str, key: str) -> str:
    found = re.search(rf'(?s)OBJECT\s*=\s*{key}\b.*?VALUE\s*=\s*"([^"]*)"', core)
    return found[1] if found else ""


def _degrees(packed: float) -> float:
    """From GCTP's DDDMMMSSS."""
    size = abs(packed)
    return float(np.sign(packed) * (size // 1e6 + size % 1e6 // 1e3 / 60 + size % 1e3 / 3600))


def _grid(path: Path, entries: dict[str, str], warnings: list[str]) -> dict[str, Any]:
    def numbers(key: str, default: tuple[float, ...] = ()) -> list[float]:
        return [float(n) for n in re.findall(r"-?[\d.]+(?:[eE][-+]?\d+)?", entries.get(key, ""))] or [
            *default
        ]

    corners = [*numbers("UpperLeftPointMtrs", (-180e6, 90e6)), *numbers("LowerRightMtrs", (180e6, -90e6))]
    kind, terms, crs = (
        entries["Projection"].strip().removeprefix("GCTP_"),
        numbers("ProjParams", (0,) * 8),
        None,
    )
    if kind == "GEO":
        crs, corners = (
            CRS.from_epsg(4326),
            [_degrees(each) if max(map(abs, corners)) > 360 else each for each in corners],
        )
    elif kind == "UTM":
        zone = int(entries["ZoneCode"])
        crs = CRS.from_epsg((32600 if zone > 0 else 32700) + abs(zone))
    elif kind in _PROJECTIONS and terms[0]:
        text = _PROJECTIONS[kind].format(
            lon=_degrees(terms[4]), lat=_degrees(terms[5]), pole=np.sign(terms[5]) * 90
        )
        minor = f"+b={terms[1]}" if terms[1] > 1 else f"+es={abs(terms[1])}"
        crs = CRS.from_proj4(f"{text} +x_0={terms[6]} +y_0={terms[7]} +a={terms[0]} {minor} +units=m")
    else:
        warnings.append(f"The projection of {path}, {kind}, cannot be read, so the output has no CRS.")
    (left, top, right, bottom), height, width = corners, int(entries["YDim"]), int(entries["XDim"])
    return coordinates(
        Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top), crs, height, width
    )


def _swath(
    path: Path, structure: str, own: tuple[str, ...], dims: dict[str, tuple[Any, int]]
) -> dict[str, Any]:
    """Places may be given for every few cells only. They are interpolated as points on the sphere."""
    from scipy.interpolate import make_interp_spline

    lat, lon = (
        np.radians(np.where(np.abs(each) <= 360, each, np.nan))
        for each in (_values(path, "Latitude"), _values(path, "Longitude"))
    )
    points, axes = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], float), []
    maps = re.findall(
        r'GeoDimension="(.*)"\s*DataDimension="(.*)"\s*Offset=(-?\d+)\s*Increment=(\d+)', structure
    )
    sizes = {name.split(":")[0]: entry for name, entry in dims.items()}
    for axis, geo in enumerate((name.split(":")[0] for name in own), 1):
        links = [
            (data, int(offset), int(step))
            for first, data, offset, step in maps
            if first == geo and data in sizes
        ]
        if geo not in sizes and not links:
            return {}
        data, offset, step = (geo, 0, 1) if geo in sizes else links[0]
        axes.append(sizes[data][0])
        if (offset, step) != (0, 1):
            given = offset + step * np.arange(points.shape[axis])
            points = make_interp_spline(given, points, 1, axis=axis, check_finite=False)(
                np.arange(sizes[data][1])
            )
    lat, lon = np.arctan2(points[2], np.hypot(*points[:2])), np.arctan2(points[1], points[0])
    return {
        "lat": (axes, np.degrees(lat).astype("f4"), {"units": "degrees_north"}),
        "lon": (axes, np.degrees(lon).astype("f4"), {"units": "degrees_east"}),
    }
