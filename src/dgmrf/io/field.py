"""One variable of a file, opened but not yet read, and what is to be written in its place."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from dgmrf.errors import InputError
from dgmrf.labels.axes import spatial_dims
from dgmrf.labels.storage import Storage

MAX_CELLS = 4_000_000_000
CHUNK = 1024  # cells along each side of a window that is read
SLAB_CELLS = 2**23  # cells held at once while writing


@dataclass(frozen=True)
class Request:
    """Which part of a file to read, and which further stored values mean a gap."""

    var: str | None = None
    bands: tuple[int, ...] = ()
    nodata: tuple[float, ...] = ()
    skip: str | None = None  # a band or variable that is no candidate, since it marks the clouds


@dataclass
class Field:
    path: Path
    format: str
    data: xr.DataArray  # on Dask: physical units, NaN in the gaps, axes in the file's order
    storage: Storage
    attrs: dict[str, Any] = field(default_factory=dict)  # of the file as a whole
    layout: Any = None  # what a writer of the same format needs in order to keep everything else
    mixed_storage: bool = False  # whether some bands are stored otherwise than `storage` says
    sidecars: tuple[Path, ...] = ()
    warnings: list[str] = field(default_factory=list)
    stored_attrs: dict[str, Any] = field(default_factory=dict)  # of the variable, before decoding
    census: Any = None  # `Storage.census`, on Dask, where there is a valid range or a flag


@dataclass(frozen=True)
class Target:
    """Where and how to write a fill. It is known, and checked, before the fit starts."""

    path: Path
    samples: int = 0
    keep_dtype: bool = False
    provenance: dict[str, str] = field(default_factory=dict)
    quantiles: tuple[float, ...] = ()
    thresholds: tuple[float, ...] = ()

    @property
    def derived(self) -> dict[str, str]:
        """The endings of the layers that are always floats, and what each holds."""
        quantiles = {f"_q{100 * level:02.10g}": f"{level:g} quantile of" for level in self.quantiles}
        chances = {
            f"_exceeds_{each:.10g}": f"probability of more than {each:.10g} in" for each in self.thresholds
        }
        return {"_sd": "standard deviation of", **quantiles, **chances}

    def units(self, suffix: str, own: str) -> str:
        return "1" if suffix.startswith("_exceeds") else own

    @property
    def suffixes(self) -> list[str]:
        """The endings of the layers' names, for formats that hold one layer a file or a column."""
        return ["", *self.derived, *(f"_sample_{number}" for number in range(1, self.samples + 1))]

    @property
    def siblings(self) -> list[Path]:
        return [self.path.with_name(self.path.stem + suffix + self.path.suffix) for suffix in self.suffixes]

    def storage(self, source: Storage, suffix: str = "") -> Storage:
        """How to store a layer of a field that was stored as `source`."""
        if suffix in self.derived:
            return Storage(source.float_dtype)
        return source if self.keep_dtype else source.as_float()


@dataclass(frozen=True)
class Product:
    """A fill, laid out like `Field.data`, in memory or on Dask."""

    mean: xr.DataArray
    sd: xr.DataArray
    samples: xr.DataArray  # with one more axis, the first
    others: tuple[xr.DataArray, ...] = ()  # quantiles, then chances

    @property
    def layers(self) -> list[xr.DataArray]:
        """In the order of `Target.suffixes`."""
        return [self.mean, self.sd, *self.others, *self.samples]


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


def slabs(shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Indices that cover an array in pieces of bounded size, in storage order."""
    if math.prod(shape) <= SLAB_CELLS:
        yield tuple(slice(0, length) for length in shape)
        return
    step = max(1, SLAB_CELLS // math.prod(shape[1:]))
    for start in range(0, shape[0], step):
        for rest in slabs(shape[1:]):
            yield (slice(start, min(start + step, shape[0])), *rest)


def in_memory(
    path: Path,
    format: str,
    stored: xr.DataArray,
    marks: tuple[float, ...],
    packing: tuple[float, float] = (1, 0),
) -> Field:
    """The field of a text file, whose numbers have no type: they count as integers if all are whole."""
    values = Storage(np.dtype(float), marks=marks).decode(stored.values)
    numbers = np.append(values[~np.isnan(values)], marks)
    whole = (np.abs(numbers) < 2**31).all() and (numbers == np.rint(numbers)).all()
    storage = Storage(np.dtype(np.int32 if whole else float), *packing, marks)
    if storage.packed:
        values = values * storage.scale + storage.offset
    return Field(path, format, stored.copy(data=values).chunk(CHUNK), storage)


def window_chunks(data: xr.DataArray) -> dict[Any, int]:
    """Chunks of about one window's cells: part of a large slice, or several small ones."""
    space = spatial_dims(data)
    depth = CHUNK**2 // math.prod(min(data.sizes[dim], CHUNK) for dim in space)
    chunks = {dim: CHUNK if dim in space else 1 for dim in data.dims}
    return chunks | {dim: depth for dim in data.dims[:1] if dim not in space}


def decoded_field(
    path: Path, format: str, stored: xr.DataArray, storage: Storage, attrs: dict[str, Any], layout: Any = None
) -> Field:
    """From stored numbers with CF attributes."""
    blocks = stored.variable.chunk(window_chunks(stored)).data
    data = stored.copy(
        data=blocks.map_blocks(storage.decode, meta=np.empty((0,) * stored.ndim, storage.float_dtype))
    )
    data.attrs, data.encoding = storage.physical(stored.attrs), {}
    census = storage.census(blocks) if storage.flags or np.isfinite(storage.valid).any() else None
    return Field(path, format, data, storage, attrs, layout, stored_attrs=stored.attrs, census=census)


def dividing_scale(path: Path, product: str, scale: float, warnings: list[str]) -> float:
    """Some MODIS land products state the number to divide by."""
    if scale < 100 or not re.match(r"M[OYC]D(09|13)|VNP(09|13)", product):
        return scale
    warnings.append(
        f"{path} is {product}, whose values are divided by their scale of {scale:g}, not multiplied."
    )
    return 1 / scale
