"""Rasters out: a GeoTIFF written by window, converted where another format is wanted, and read back."""

import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
import xarray as xr
from rasterio.crs import CRS
from rasterio.drivers import raster_driver_extensions
from rasterio.enums import ColorInterp, Resampling
from rasterio.transform import Affine
from rasterio.windows import Window, subdivide

from dgmrf.errors import InputError
from dgmrf.io.field import CHUNK, SLAB_CELLS, Field, Product, Target
from dgmrf.io.formats import output_format
from dgmrf.io.raster.georeference import georeference, north_up
from dgmrf.io.raster.reader import Bands, gdal, read_band
from dgmrf.labels.axes import holds_dates
from dgmrf.labels.storage import STORAGE_ATTRS, Storage, lasting_attrs

_CREATION: dict[str, dict[str, Any]] = {
    "AAIGrid": {"SIGNIFICANT_DIGITS": 17},
    "COG": {"COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"},
}
_MEANING = ("standard_name", "flag_values", "flag_meanings")
_OWN_DOMAINS = {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC", "ENVI", "COLOR_PROFILE"}


def check(field: Field, target: Target) -> list[Path]:
    """Tries the format on a few cells: only GDAL knows what each of its drivers can hold."""
    with _Writer(field, target) as writer, tempfile.TemporaryDirectory() as folder:
        for suffix in ("", "_sd"):
            profile = writer.profile(suffix) | {"width": 4, "height": 4, "tiled": False}
            draft = Path(folder, "draft.tif")
            with rasterio.open(draft, "w", **profile) as file:
                values = np.random.default_rng(0).uniform(1, 100, (file.count, 4, 4))
                file.write(values.astype(file.dtypes[0]))
            try:
                _convert(draft, Path(folder, f"trial{suffix}{target.path.suffix}"), writer.driver)
            except Exception as error:
                what = "the sd" if suffix else "this grid"
                raise InputError(
                    f"{target.path.suffix} cannot hold {what} exactly ({profile['count']} band(s) of "
                    f"{profile['dtype']}). Write .tif or .nc."
                ) from error
    return target.siblings


def write(field: Field, target: Target, product: Product) -> None:
    with _Writer(field, target) as writer:
        for suffix, path, layer in zip(target.suffixes, target.siblings, product.layers, strict=True):
            if writer.driver == "GTiff":
                writer.geotiff(path, layer, suffix)
            else:
                draft = path.with_name(f"{path.name}.draft.tif")
                writer.geotiff(draft, layer, suffix)
                like = writer.source if writer.source and writer.source.driver == writer.driver else None
                _convert(draft, path, writer.driver, like)
                if writer.driver == "ENVI":
                    _complete_header(path, like)
                rasterio.shutil.delete(draft)


class _Writer(ExitStack):
    """Writes layers in the likeness of the source raster, or of the field where that is no raster."""

    def __init__(self, field: Field, target: Target) -> None:
        super().__init__()
        self.field, self.target = field, target

    def __enter__(self) -> "_Writer":
        self.enter_context(gdal())
        self.source: Any = None
        if isinstance(self.field.layout, Bands):
            self.bands = self.field.layout
            self.source = self.enter_context(rasterio.open(self.field.path.resolve()))
            if self.source.gcps[0] and self.source.driver == self.driver == "GTiff":
                # GDAL shifts control points by half a cell the same way on reading and on writing.
                self.enter_context(rasterio.Env(GTIFF_POINT_GEO_IGNORE=True))
                self.source = self.enter_context(rasterio.open(self.field.path.resolve()))
        else:
            numbers = range(1, int(np.prod(north_up(self.field.data).shape[:-2])) + 1)
            self.bands = Bands(tuple(numbers), dict.fromkeys(numbers, self.field.storage), None, False)
        return self

    @property
    def driver(self) -> str:
        extension = self.target.path.suffix.lower()
        if output_format(self.target.path, self.field) == "ESRI ASCII":
            return "AAIGrid"
        driver = raster_driver_extensions().get(extension[1:])
        if self.source and extension == self.field.path.suffix.lower():
            driver = (
                "COG" if self.source.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG" else self.source.driver
            )
        if driver in (None, "VRT"):  # a VRT holds no values of its own
            raise InputError(
                f"Cannot tell a format to write from {self.target.path.name!r}. End it in .tif, .nc, .zarr, "
                ".asc, .npy or .csv."
            )
        return str(driver)

    def storages(self, suffix: str) -> dict[int, Storage]:
        """A GeoTIFF has one type and one nodata value for all its bands."""
        wanted = {band: self.target.storage(storage, suffix) for band, storage in self.bands.storages.items()}
        dtype = np.result_type(*(storage.dtype for storage in wanted.values()))
        mark = wanted[self.bands.chosen[0]].mark
        if len({str(storage.mark) for storage in wanted.values()}) > 1 and dtype.kind == "f":
            mark = np.nan
        if self.driver in ("AAIGrid", "GPKG") and (mark is None or np.isnan(mark)) and dtype.kind == "f":
            mark = -9999.0  # these have no NaN
        first = () if mark is None else (mark,)
        return {band: replace(s, dtype=dtype, marks=(*first, *s.marks)) for band, s in wanted.items()}

    def profile(self, suffix: str) -> dict[str, Any]:
        data, storage = north_up(self.field.data), self.storages(suffix)[self.bands.chosen[0]]
        height, width = data.shape[-2:]
        count = len(self.bands.storages) + bool(self.bands.alpha and suffix not in self.target.derived)
        profile: dict[str, Any] = {"driver": "GTiff", "height": height, "width": width, "count": count}
        profile |= {"dtype": storage.dtype.name, "nodata": storage.mark, "photometric": "MINISBLACK"}
        profile |= {"tiled": max(height, width) > CHUNK, "compress": "deflate", "bigtiff": "IF_SAFER"}
        if self.source:
            kept = self.source.profile
            if kept.get("compress") in (None, "lzw", "zstd", "packbits"):  # others may lose detail
                profile["compress"] = kept.get("compress")
            profile |= {
                "crs": kept["crs"],
                "transform": None if kept["transform"].is_identity else kept["transform"],
            }
        else:
            profile |= georeference(data)
        if self.driver == "AAIGrid" and profile["transform"] is None:
            profile["transform"] = Affine(1, 0, 0, 0, -1, height)
        return profile

    def geotiff(self, path: Path, layer: xr.DataArray, suffix: str) -> None:
        values = (layer if self.source else north_up(layer)).data
        values = values.reshape(-1, *values.shape[-2:])
        storages, checksum = self.storages(suffix), 0
        with rasterio.open(path, "w", **self.profile(suffix)) as file:
            self._describe(file, storages, suffix)
            for window in _windows(file):
                planes = dict(zip(self.bands.chosen, np.asarray(values[:, *window.toslices()]), strict=True))
                stored = self._write_window(file, window, planes, storages, suffix)
                checksum = zlib.crc32(stored.data, checksum)
            if self.source and self.source.overviews(1):
                file.build_overviews(self.source.overviews(1), Resampling.average)
        # GDAL writes much on closing, and rasterio does not pass on a failure then.
        with rasterio.open(path) as file:
            if _checksum(file, file.dtypes[0]) != checksum:
                raise OSError("it does not read back as it was written")

    def _write_window(
        self,
        file: Any,
        window: Window,
        planes: dict[int, np.ndarray],
        storages: dict[int, Storage],
        suffix: str,
    ) -> np.ndarray:
        for band in storages.keys() - planes.keys():  # bands that were not filled pass through
            passing = read_band(self.source, self.bands, band, window)
            planes[band] = np.full_like(passing, np.nan) if suffix in self.target.derived else passing
        # One mask serves all bands, so a cell comes out from under it only when all have a value.
        known = np.all([~np.isnan(plane) for plane in planes.values()], axis=0)
        if file.nodata is None and (self.bands.masked or self.bands.alpha):
            planes = {band: np.nan_to_num(plane) for band, plane in planes.items()}
            if not self.bands.alpha:
                file.write_mask(known, window=window)
        stored = [storage.encode(planes[band]) for band, storage in storages.items()]
        if file.count > len(stored):
            alpha = self.source.read(self.bands.alpha, window=window)
            opaque = 65535 if alpha.dtype == np.uint16 else 255
            stored.append(np.where(known & (alpha == 0), opaque, alpha).astype(stored[0].dtype))
        block = np.ascontiguousarray(np.stack(stored))
        file.write(block, window=window)
        return block

    def _describe(self, file: Any, storages: dict[int, Storage], suffix: str) -> None:
        padding = file.count - len(storages)
        if any(storage.packed for storage in storages.values()):
            file.scales = [float(storage.scale) for storage in storages.values()] + [1.0] * padding
            file.offsets = [float(storage.offset) for storage in storages.values()] + [0.0] * padding
        unpacked = any(s.packed != self.bands.storages[band].packed for band, s in storages.items())
        unpacked |= (
            bool(self.source)
            and storages[self.bands.chosen[0]].scale != self.source.scales[self.bands.chosen[0] - 1]
        )
        stale = STORAGE_ATTRS if unpacked or suffix in self.target.derived else frozenset()
        when = self.field.data.coords.get("time")
        dates = (
            {"DATETIME": str(when.values)}
            if when is not None and not when.ndim and holds_dates(when.values)
            else {}
        )
        _tag(
            file,
            0,
            (self.source.tags() if self.source else self.field.attrs | dates) | self.target.provenance,
            stale,
        )
        meaning = {
            k: v
            for k, v in self.field.data.attrs.items()
            if k in _MEANING and suffix not in self.target.derived
        }
        if (first := storages[self.bands.chosen[0]]).flags and "flag_values" in meaning:
            meaning["flag_values"] = " ".join(map(str, first.encode_flags(meaning["flag_values"])))
        if not self.source:
            for band, label in enumerate(_band_labels(north_up(self.field.data)), 1):
                file.set_band_description(band, label)
                file.update_tags(band, **meaning)
                file.set_band_unit(
                    band, self.target.units(suffix, str(self.field.data.attrs.get("units", "")))
                )
            return
        if self.source.gcps[0]:
            file.gcps = self.source.gcps[0], self.source.gcps[1] or CRS()
        for band in (0, *storages):
            for domain in set(self.source.tag_namespaces(band)) - _OWN_DOMAINS:
                tags = self.source.tags(band, ns=domain)
                file.update_tags(
                    band, ns=domain, **{k: v for k, v in tags.items() if k not in ("bidx", "ns")}
                )
        if self.source.rpcs:
            file.rpcs = self.source.rpcs
        if suffix not in self.target.derived and self.source.colorinterp[0] != ColorInterp.palette:
            file.colorinterp = self.source.colorinterp
        elif suffix not in self.target.derived and file.dtypes[0] in (
            "uint8",
            "uint16",
        ):  # floats have no colour table
            file.write_colormap(1, self.source.colormap(1))
        for band in storages:
            _tag(file, band, self.source.tags(band) | (meaning if band in self.bands.chosen else {}), stale)
            file.set_band_description(band, self.source.descriptions[band - 1] or "")
            file.set_band_unit(
                band,
                self.target.units(
                    suffix,
                    self.source.units[band - 1] or self.source.tags(band).get("GRIB_UNIT", "").strip("[]"),
                ),
            )


def _tag(file: Any, band: int, tags: dict[str, Any], stale: frozenset[str]) -> None:
    # GDAL would heed NODATA_VALUES before our nodata. The others are names of rasterio's own arguments.
    file.update_tags(band, **lasting_attrs(tags, stale | {"NODATA_VALUES", "bidx", "ns"}))


def _band_labels(data: xr.DataArray) -> Iterator[str]:
    name = data.attrs.get("long_name", data.name)
    if isinstance(name, list):  # rioxarray keeps the descriptions of bands so
        if (len(name),) == data.shape[:-2]:
            yield from map(str, name)
            return
        name = data.name
    for index in np.ndindex(data.shape[:-2]):
        at = dict(zip(data.dims, index, strict=False))
        own = "band_name" in data.coords and "band" in at and data["band_name"].values[at["band"]]
        labels = [f"{dim}={data[dim].values[i]}" for dim, i in at.items() if not (own and dim == "band")]
        yield " ".join([str(own or name), *labels])


def _windows(file: Any) -> list[Window]:
    side = CHUNK if file.count * CHUNK**2 <= 2 * SLAB_CELLS else CHUNK // 4
    return subdivide(Window(0, 0, file.width, file.height), side, side)


def _checksum(file: Any, dtype: str, flipped: bool = False) -> int:
    checksum = 0
    for window in _windows(file):
        top = file.height - window.row_off - window.height if flipped else window.row_off
        block = file.read(window=Window(window.col_off, top, window.width, window.height))
        checksum = zlib.crc32((block[:, ::-1] if flipped else block).astype(dtype).tobytes(), checksum)
    return checksum


def _complete_header(path: Path, source: Any) -> None:
    """GDAL writes the path of our hidden folder into an ENVI header, and leaves out what it does not use."""
    header = path.with_suffix(".hdr")
    text = re.sub(r"(?s)description = \{.*?\}\n", "", header.read_text("utf-8", "surrogateescape"), count=1)
    for key, value in source.tags(ns="ENVI").items() if source else ():
        name = key.replace("_", " ")
        if not re.search(rf"(?m)^{re.escape(name)} *=", text) and not name.startswith(("data ", "file ")):
            text += f"{name} = {value}\n"
    header.write_text(text, "utf-8", "surrogateescape")
    side = path.with_name(f"{path.name}.aux.xml")
    if side.exists():  # its copy of the header would win
        side.write_bytes(re.sub(rb'(?s)<Metadata domain="ENVI">.*?</Metadata>', b"", side.read_bytes()))


def _convert(draft: Path, path: Path, driver: str, like: Any = None) -> None:
    layout = (
        {"INTERLEAVE": like.tags(ns="ENVI").get("interleave", "bsq")} if like and driver == "ENVI" else {}
    )
    rasterio.shutil.copy(draft, path, driver=driver, **_CREATION.get(driver, {}), **layout)
    with rasterio.open(draft) as given, rasterio.open(path) as made:
        # ESRI ASCII always starts in the north, so GDAL turns a raster that starts in the south.
        flipped = driver == "AAIGrid" and given.transform.e > 0
        a, b, c, d, e, f = given.transform[:6]
        wanted = Affine(a, b, c, d, -e, f + e * given.height) if flipped else given.transform
        moved = not wanted.is_identity and not made.transform.almost_equals(wanted, 1e-3 * min(given.res))
        if moved or _checksum(made, given.dtypes[0], flipped) != _checksum(given, given.dtypes[0]):
            raise OSError("it does not read back as it was written")
