"""One variable of a file, opened but not yet read, and what is to be written in its place."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.storage import Storage

MAX_CELLS = 4_000_000_000
CHUNK = 1024  # cells along each side of a window that is read
SLAB_CELLS = 2**23  # cells held at once while writing


@dataclass(frozen=True)
class Request:
    """Which part of a file to read, and which further stored values mean a gap."""

    var: str | None = None
    bands: tuple[int, ...] = ()
    nodata: tuple[float, ...] = ()


@dataclass
class Field:
    path: Path
    format: str
    data: xr.DataArray  # on Dask: physical units, NaN in the gaps, axes in the file's order
    storage: Storage
    attrs: dict[str, Any] = field(default_factory=dict)  # of the file as a whole
    layout: Any = None  # what a writer of the same format needs in order to keep everything else
    sidecars: tuple[Path, ...] = ()
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Product:
    """A fill, laid out like `Field.data`, in memory or on Dask."""

    mean: xr.DataArray
    sd: xr.DataArray
    samples: xr.DataArray  # with one more axis, the first
    keep_dtype: bool = False
    provenance: dict[str, str] = field(default_factory=dict)

    def storage_like(self, storage: Storage) -> Storage:
        return storage if self.keep_dtype else storage.as_float()

    def by_suffix(self) -> Iterator[tuple[str, xr.DataArray]]:
        """Each layer with the ending of its name, for formats that hold one layer a file or column."""
        yield from zip(layer_suffixes(len(self.samples)), [self.mean, self.sd, *self.samples], strict=True)


def layer_suffixes(samples: int) -> list[str]:
    return ["", "_sd", *(f"_sample_{number}" for number in range(1, samples + 1))]


def beside(path: Path, suffix: str) -> Path:
    return path.with_name(path.stem + suffix + path.suffix)


def check_size(path: Path, shape: tuple[int, ...]) -> None:
    """Refuse an absurd header before anything is allocated for it."""
    claim = " × ".join(f"{length:,}" for length in shape)
    if math.prod(shape) > MAX_CELLS:
        raise InputError(
            f"{path} claims {claim} cells, over the limit of {MAX_CELLS:,}. If that is its true size, "
            "cut it into parts."
        )
    if math.prod(shape) == 0:
        raise InputError(f"{path} holds no cells: its shape is {claim}.")


def refuse_selection(path: Path, request: Request, kind: str) -> None:
    """For files that hold one unnamed array."""
    if request.var is not None or request.bands:
        raise InputError(f"{path} is {kind}, with no variables or bands; leave out --var and --band.")


def decoded(stored: xr.DataArray, storage: Storage) -> xr.DataArray:
    """Lazy physical values of an array that can be read by window."""
    from dgmrf.axes import spatial_dims

    space = spatial_dims(stored)
    depth = max(1, CHUNK**2 // math.prod(min(stored.sizes[dim], CHUNK) for dim in space))
    chunks = {dim: CHUNK if dim in space else 1 for dim in stored.dims}
    chunks.update({dim: depth for dim in stored.dims[:1] if dim not in space})
    blocks = stored.variable.chunk(chunks).data
    return stored.copy(
        data=blocks.map_blocks(storage.decode, meta=np.empty((0,) * stored.ndim, storage.float_dtype))
    )


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Indices that cover an array in pieces of bounded size, in storage order."""
    if math.prod(shape) <= SLAB_CELLS:
        yield tuple(slice(0, length) for length in shape)
        return
    step = max(1, SLAB_CELLS // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        for rest in slabs(shape[1:]):
            yield (slice(start, min(start + step, shape[0])), *rest)
