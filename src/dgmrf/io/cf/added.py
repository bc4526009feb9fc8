"""The variables that a fill puts into a NetCDF or Zarr file: the filled one, and its layers."""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from dgmrf.io.cf.variables import ADDED_MARK, FileVariable
from dgmrf.io.field import Attrs, Field, Product, Target
from dgmrf.labels.storage import Storage, lasting_attrs, physical_attrs

# The attributes of the filled variable that are as true of its sd, its quantiles and its chances.
_INHERITED_ATTRS = ("units", "coordinates", "grid_mapping", "_CRS")


@dataclass(frozen=True)
class AddedVariable:
    """A variable to be written, and how to store it."""

    name: str
    values: xr.Variable  # physical, in memory or on Dask
    storage: Storage
    dtype: np.dtype  # in the file, which may be the signed twin of the storage's
    attrs: Attrs

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the numbers to store for some of the physical values."""
        return self.storage.encode(values).astype(self.dtype, copy=False)


def added_variables(
    field: Field, source: FileVariable, target: Target, product: Product
) -> list[AddedVariable]:
    """Return the filled variable, then its derived layers, and then any samples as one variable."""
    filled = _filled_variable(field, source, target, product.mean)
    added = [filled]
    for suffix, layer in zip(target.derived, (product.sd, *product.quantiles_and_chances), strict=True):
        added.append(_derived_variable(filled, suffix, layer, target, field.storage))
    if target.samples:
        added.append(_samples_variable(filled, product.samples, _sample_dim(source, target.samples)))
    return added


def _filled_variable(field: Field, source: FileVariable, target: Target, mean: xr.DataArray) -> AddedVariable:
    stored = source.variable
    storage = target.storage(field.storage)
    if storage == field.storage and isinstance(field.layout, FileVariable):
        # It is stored as it was, so the file's own type and attributes stay.
        dtype = stored.dtype.newbyteorder("=")
        attrs = lasting_attrs(stored.attrs)
        declares_mark = "_FillValue" in attrs or "missing_value" in attrs
        if not declares_mark and storage.mark and np.isfinite(storage.mark):
            attrs["_FillValue"] = np.array(storage.mark).astype(dtype)[()]
    else:
        dtype = storage.dtype
        attrs = _restated(stored.attrs, storage)
        if storage.flags and "flag_values" in field.data.attrs:
            attrs["flag_values"] = storage.encode_flags(field.data.attrs["flag_values"])
    return AddedVariable(source.name, xr.Variable(stored.dims, mean.data), storage, dtype, attrs)


def _derived_variable(
    filled: AddedVariable, suffix: str, layer: xr.DataArray, target: Target, field_storage: Storage
) -> AddedVariable:
    attrs = {"long_name": f"{target.derived[suffix]} {_title(filled)}", ADDED_MARK: suffix.removeprefix("_")}
    attrs |= {key: filled.attrs[key] for key in _INHERITED_ATTRS if key in filled.attrs}
    other_units = target.units(suffix, field_units="")
    if other_units:
        attrs["units"] = other_units
    storage = target.storage(field_storage, suffix)
    values = xr.Variable(filled.values.dims, layer.data)
    return AddedVariable(filled.name + suffix, values, storage, storage.dtype, _restated(attrs, storage))


def _samples_variable(filled: AddedVariable, samples: xr.DataArray, sample_dim: str) -> AddedVariable:
    labels = {"long_name": f"conditional simulations of {_title(filled)}", ADDED_MARK: "samples"}
    values = xr.Variable((sample_dim, *filled.values.dims), samples.data)
    return replace(filled, name=f"{filled.name}_samples", values=values, attrs=filled.attrs | labels)


def _title(filled: AddedVariable) -> str:
    return filled.attrs.get("long_name", filled.name)


def _sample_dim(source: FileVariable, samples: int) -> str:
    """Return a name for the axis of the samples that the file does not use for anything else."""

    def is_taken(name: str) -> bool:
        has_other_length = source.dataset.sizes.get(name, samples) != samples
        return has_other_length or name in source.variable.dims or name in source.dataset.variables

    name = "sample"
    while is_taken(name):
        name += "_"
    return name


def _restated(attrs: Attrs, storage: Storage) -> Attrs:
    """Return the attributes, with those that describe the stored numbers written anew from `storage`."""
    restated = physical_attrs(attrs)
    as_stored = storage.dtype.type
    if storage.mark is not None:
        restated["_FillValue"] = as_stored(storage.mark)
        if "missing_value" in attrs:
            restated["missing_value"] = as_stored(storage.mark)
    if storage.packed:
        restated["scale_factor"] = storage.scale
        restated["add_offset"] = storage.offset
    if "valid_range" in attrs and np.isfinite(storage.valid).all():
        restated["valid_range"] = np.array(storage.valid, storage.dtype)
    else:
        for key, limit in zip(("valid_min", "valid_max"), storage.valid, strict=True):
            if np.isfinite(limit):
                restated[key] = as_stored(limit)
    return restated
