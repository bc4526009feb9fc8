"""NumPy's .npy files."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.io.field import Field, Product, Request, Target, check_size, refuse_selection
from dgmrf.io.windows import Slices, slabs, unread_array
from dgmrf.labels.storage import Storage


def read(path: Path, request: Request) -> Field:
    """Open an array of two or more axes. The last two are space."""
    refuse_selection(path, request, "a NumPy array")
    with path.open("rb") as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, _, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    check_size(path, shape)
    if len(shape) < 2:
        raise InputError(f"{path} has shape {shape}, but a grid needs two axes. Reshape it.")
    storage = Storage.from_attrs(dtype, {}, request.nodata)
    np.load(path, mmap_mode="r")  # fails now if the file is shorter than its header says
    values = unread_array(path, partial(_read_window, path.resolve(), storage), shape, storage.float_dtype)
    return Field(path, "NumPy", xr.DataArray(values, name="value"), storage)


def _read_window(path: Path, storage: Storage, window: Slices) -> np.ndarray:
    stored = np.load(path, mmap_mode="r")[window]
    return storage.decode(np.array(stored))


def check(field: Field, target: Target) -> list[Path]:
    """Return the files to be written, one for each layer."""
    if target.keep_dtype and field.storage.packed:
        raise InputError(".npy has no place for a scale and an offset. Leave out --keep-dtype.")
    return target.siblings


def write(field: Field, target: Target, product: Product) -> None:
    """Write each layer to a file of its own, a slab at a time."""
    for suffix, path, layer in zip(target.suffixes, target.siblings, product.layers, strict=True):
        storage = target.storage(field.storage, suffix)
        if not target.keep_dtype:
            storage = replace(storage, marks=())  # the format cannot declare a mark, so gaps are NaN
        header = {"descr": storage.dtype.str, "fortran_order": False, "shape": layer.shape}
        with path.open("wb") as file:
            np.lib.format.write_array_header_1_0(file, header)
            for slab in slabs(layer.shape):
                file.write(storage.encode(layer.variable[slab].values).tobytes())
