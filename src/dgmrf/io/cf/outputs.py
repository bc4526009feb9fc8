"""The variables that a fill puts into a NetCDF or Zarr file, and those that it carries along."""

import json
import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.io.cf.coordinates import Place, with_grid_mappings
from dgmrf.io.cf.reader import ADDED
from dgmrf.io.field import Field, Product, Target
from dgmrf.labels.crs import crs_of, grid_mapping
from dgmrf.labels.storage import Storage, lasting_attrs, physical_attrs


@dataclass(frozen=True)
class Layer:
    name: str
    values: xr.Variable  # physical
    storage: Storage
    dtype: np.dtype  # in the file, which may be the signed twin of the storage's
    attrs: dict[str, Any]

    def encode(self, values: np.ndarray) -> np.ndarray:
        return self.storage.encode(values).astype(self.dtype, copy=False)


def place_of(field: Field) -> Place:
    """The field among its file's variables; for a format that has none, among its coordinates alone."""
    if isinstance(field.layout, Place):
        return with_grid_mappings(field.layout)
    data = field.data.copy()
    mapping, crs = grid_mapping(data), crs_of(data)
    if mapping is not None:
        data = data.assign_coords(
            {mapping.name: mapping.assign_attrs((_as_cf(crs) if crs else {}) | mapping.attrs)}
        )
        data.attrs["grid_mapping"] = mapping.name
    names = {name: _legal(name) for name in (data.name, *data.dims)}
    dataset = data.to_dataset().rename({old: new for old, new in names.items() if old != new})
    others = [
        str(name)
        for name in dataset.coords
        if name not in dataset.dims and name != data.attrs.get("grid_mapping")
    ]
    dataset[names[data.name]].attrs |= {"coordinates": " ".join(others)} if others else {}
    return Place({"/": dataset.reset_coords().assign_attrs(field.attrs)}, "/", names[data.name])


def _as_cf(crs: Any) -> dict[str, Any]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # on parameters that only the WKT, which is there too, can hold
        return dict(crs.to_cf())


def check(field: Field, target: Target) -> list[Path]:
    added_names(place_of(field), target)
    return [target.path]


def added_names(place: Place, target: Target | None = None) -> list[str]:
    """The variables that a fill adds; those of an earlier fill give way, and would be stale anyway."""
    names = [place.name + suffix for suffix in (*(target.derived if target else ["_sd"]), "_samples")]
    present = place.groups[place.group].variables
    earlier = re.compile(re.escape(place.name) + r"_(q|exceeds_)[-+.e\d]+")
    names += [str(name) for name in present if earlier.fullmatch(str(name)) and ADDED in present[name].attrs]
    for name in names:
        if name in present and ADDED not in present[name].attrs:
            raise InputError(f"The input already has a variable {name}, which would be lost. Rename it.")
    return names


def carried_groups(place: Place) -> dict[str, xr.Dataset]:
    """All but the field, ready for xarray to write as it is in the other format."""
    groups = {}
    for key, dataset in place.groups.items():
        dropped = [place.name, *added_names(place)] if key == place.group else []
        groups[key] = dataset = dataset.drop_vars(dropped, errors="ignore").drop_encoding()
        dataset.attrs = portable(physical_attrs(dataset.attrs))
        for variable in dataset.variables.values():
            variable.attrs = portable(variable.attrs)
            if "_FillValue" not in variable.attrs:
                variable.encoding["_FillValue"] = None  # or xarray makes one up
    return groups


def portable(attrs: dict[Any, Any]) -> dict[str, Any]:
    """Zarr's attributes are any JSON and GDAL's names any text, but NetCDF is choosy."""
    return {_legal(name): value if _is_plain(value) else json.dumps(value) for name, value in attrs.items()}


def _is_plain(value: Any) -> bool:
    if isinstance(value, list):
        return any(all(type(item) in kinds for item in value) for kinds in ((int, float), (str,)))
    return not isinstance(value, bool | dict | None)


def _legal(name: Any) -> str:
    return re.sub(r"^(?!\w)|[/\x00-\x1f]", "_", str(name).strip())


def layers(field: Field, place: Place, target: Target, product: Product) -> list[Layer]:
    source = place.variable
    storage = target.storage(field.storage)
    if storage == field.storage and isinstance(field.layout, Place):
        dtype, attrs = source.dtype.newbyteorder("="), lasting_attrs(source.attrs)
        if not {"_FillValue", "missing_value"} & set(attrs) and np.isfinite(storage.mark or np.nan):
            attrs["_FillValue"] = np.array(storage.mark).astype(dtype)[()]
    else:
        dtype, attrs = storage.dtype, _restated(source.attrs, storage)
        if storage.flags and "flag_values" in field.data.attrs:
            attrs["flag_values"] = storage.encode_flags(field.data.attrs["flag_values"])
    shared = {key: attrs[key] for key in ("units", "coordinates", "grid_mapping", "_CRS") if key in attrs}
    label = attrs.get("long_name", place.name)
    floats = target.storage(field.storage, "_sd")
    found = [Layer(place.name, xr.Variable(source.dims, product.mean.data), storage, dtype, attrs)]
    for (suffix, meaning), layer in zip(target.derived.items(), (product.sd, *product.others), strict=True):
        own = {"long_name": f"{meaning} {label}", ADDED: suffix[1:], **shared}
        own |= {"units": units} if (units := target.units(suffix, "")) else {}
        values = xr.Variable(source.dims, layer.data)
        found.append(Layer(place.name + suffix, values, floats, floats.dtype, _restated(own, floats)))
    if target.samples:
        draws = xr.Variable((_sample_dim(place, target.samples), *source.dims), product.samples.data)
        labels = {"long_name": f"conditional simulations of {label}", ADDED: "samples"}
        found.append(Layer(f"{place.name}_samples", draws, storage, dtype, attrs | labels))
    return found


def _sample_dim(place: Place, count: int) -> str:
    dataset, name = place.groups[place.group], "sample"
    while name in place.variable.dims or name in dataset.variables or dataset.sizes.get(name, count) != count:
        name += "_"
    return name


def _restated(attrs: dict[Any, Any], storage: Storage) -> dict[str, Any]:
    """The attributes, with those that describe the stored numbers written anew."""
    fresh = physical_attrs(attrs)
    number = storage.dtype.type
    if storage.mark is not None:
        fresh["_FillValue"] = number(storage.mark)
        if "missing_value" in attrs:
            fresh["missing_value"] = number(storage.mark)
    if storage.packed:
        fresh |= {"scale_factor": storage.scale, "add_offset": storage.offset}
    if "valid_range" in attrs and np.isfinite(storage.valid).all():
        return fresh | {"valid_range": np.array(storage.valid, storage.dtype)}
    ends = zip(("valid_min", "valid_max"), storage.valid, strict=True)
    return fresh | {key: number(end) for key, end in ends if np.isfinite(end)}
