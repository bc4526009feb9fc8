"""The tags, descriptions, units and colours of a raster that is being written."""

from rasterio.crs import CRS
from rasterio.enums import ColorInterp
from rasterio.io import DatasetReader, DatasetWriter

from dgmrf.io.field import Attrs, Field
from dgmrf.io.raster.band_labels import band_descriptions
from dgmrf.io.raster.bands import band_units
from dgmrf.io.raster.template import RasterTemplate
from dgmrf.labels.axes import holds_dates
from dgmrf.labels.storage import STORAGE_ATTRS, Storage, lasting_attrs

_WHOLE_FILE = 0  # the band number under which rasterio keeps the tags of the file itself
_MEANING_ATTRS = ("standard_name", "flag_values", "flag_meanings")
# Groups of tags that GDAL derives from the file, or that are written by other means.
_UNCOPIED_DOMAINS = {"IMAGE_STRUCTURE", "DERIVED_SUBDATASETS", "SUBDATASETS", "RPC", "ENVI", "COLOR_PROFILE"}
_RASTERIO_ARGUMENTS = {"bidx", "ns"}  # of `update_tags`, which takes the tags as further keywords


def write_metadata(file: DatasetWriter, template: RasterTemplate, suffix: str) -> None:
    """Describe the layer with that suffix, keeping whatever the input says that is still true."""
    storages = template.storages(suffix)
    _write_packing(file, list(storages.values()))

    is_derived = suffix in template.target.derived
    stale = STORAGE_ATTRS if is_derived or _is_repacked(template, storages) else frozenset()
    meaning = {} if is_derived else _meaning_tags(template.field, storages[template.layout.chosen[0]])
    source = template.source
    file_tags = source.tags() if source else template.field.attrs | _date_tag(template.field)
    _write_tags(file, _WHOLE_FILE, file_tags | template.target.provenance, stale)

    if source is None:
        units = str(template.field.data.attrs.get("units", ""))
        for band, description in enumerate(band_descriptions(template.upright), 1):
            file.set_band_description(band, description)
            file.update_tags(band, **meaning)
            file.set_band_unit(band, template.target.units(suffix, units))
        return

    _copy_other_domains(file, source, [_WHOLE_FILE, *storages])
    _copy_control_points(file, source)
    if not is_derived:
        _copy_colours(file, source)
    for band in storages:
        tags = source.tags(band)
        if band in template.layout.chosen:
            tags |= meaning
        _write_tags(file, band, tags, stale)
        file.set_band_description(band, source.descriptions[band - 1] or "")
        file.set_band_unit(band, template.target.units(suffix, band_units(source, band)))


def _write_packing(file: DatasetWriter, storages: list[Storage]) -> None:
    if any(storage.packed for storage in storages):
        alpha_bands = file.count - len(storages)
        file.scales = [float(storage.scale) for storage in storages] + [1.0] * alpha_bands
        file.offsets = [float(storage.offset) for storage in storages] + [0.0] * alpha_bands


def _is_repacked(template: RasterTemplate, storages: dict[int, Storage]) -> bool:
    """Return whether the output is packed otherwise than the input states."""
    if any(storage.packed != template.layout.storages[band].packed for band, storage in storages.items()):
        return True
    # The stated scale may have been a divisor: see `multiplying_scale`.
    band = template.layout.chosen[0]
    return template.source is not None and storages[band].scale != template.source.scales[band - 1]


def _meaning_tags(field: Field, storage: Storage) -> Attrs:
    """Return the attributes that say what the values are, with any flags as they will be stored."""
    tags = {key: value for key, value in field.data.attrs.items() if key in _MEANING_ATTRS}
    if storage.flags and "flag_values" in tags:
        tags["flag_values"] = " ".join(map(str, storage.encode_flags(tags["flag_values"])))
    return tags


def _date_tag(field: Field) -> Attrs:
    time = field.data.coords.get("time")
    if time is not None and time.ndim == 0 and holds_dates(time.values):
        return {"DATETIME": str(time.values)}
    return {}


def _write_tags(file: DatasetWriter, band: int, tags: Attrs, stale: frozenset[str]) -> None:
    # GDAL would heed a transparent colour, NODATA_VALUES, before our nodata value.
    file.update_tags(band, **lasting_attrs(tags, stale | _RASTERIO_ARGUMENTS | {"NODATA_VALUES"}))


def _copy_other_domains(file: DatasetWriter, source: DatasetReader, bands: list[int]) -> None:
    for band in bands:
        for domain in set(source.tag_namespaces(band)) - _UNCOPIED_DOMAINS:
            tags = source.tags(band, ns=domain)
            writable = {key: value for key, value in tags.items() if key not in _RASTERIO_ARGUMENTS}
            file.update_tags(band, ns=domain, **writable)


def _copy_control_points(file: DatasetWriter, source: DatasetReader) -> None:
    points, crs = source.gcps
    if points:
        file.gcps = (points, crs or CRS())
    if source.rpcs:
        file.rpcs = source.rpcs


def _copy_colours(file: DatasetWriter, source: DatasetReader) -> None:
    if source.colorinterp[0] != ColorInterp.palette:
        file.colorinterp = source.colorinterp
    elif file.dtypes[0] in ("uint8", "uint16"):  # no other type can have a colour table
        file.write_colormap(1, source.colormap(1))
