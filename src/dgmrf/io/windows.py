"""Reading and writing an array a window at a time, so that memory stays flat."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing  # public for those who write backends: see xarray's guide to them

from dgmrf.io.bad_files import reading
from dgmrf.labels.axes import spatial_dims

# One slice for each axis, with a start, a stop and no step.
Slices: TypeAlias = tuple[slice, ...]

# Both were set by judgement: large enough that opening a file for each piece costs little, and small
# enough that a few pieces fit in any memory.
WINDOW_SIDE = 1024  # cells along each side of a window in space
SLAB_CELLS = 2**23  # cells held at once in a pass through a whole array


def slabs(shape: tuple[int, ...]) -> Iterator[Slices]:
    """Yield indices that cover an array in pieces of at most `SLAB_CELLS`, in storage order."""
    if math.prod(shape) <= SLAB_CELLS:
        yield tuple(slice(0, length) for length in shape)
        return
    length, *inner_shape = shape
    step = max(1, SLAB_CELLS // math.prod(inner_shape))
    for start in range(0, length, step):
        for inner_slab in slabs(tuple(inner_shape)):
            yield (slice(start, min(start + step, length)), *inner_slab)


def window_chunks(data: xr.DataArray) -> dict[Hashable, int]:
    """Return chunk lengths of about one window's cells: part of a large slice, or several small slices."""
    space = spatial_dims(data)
    chunks = {dim: WINDOW_SIDE if dim in space else 1 for dim in data.dims}
    first_dim = data.dims[0]
    if first_dim not in space:
        cells_per_slice = math.prod(min(data.sizes[dim], WINDOW_SIDE) for dim in space)
        chunks[first_dim] = WINDOW_SIDE**2 // cells_per_slice
    return chunks


def unread_array(
    path: Path, read: Callable[[Slices], np.ndarray], shape: tuple[int, ...], dtype: np.dtype
) -> indexing.LazilyIndexedArray:
    """Return data for a DataArray that calls `read(window)` whenever values are wanted, and keeps none.

    Any thread or worker process may call `read`, so it must be picklable. If it fails, the error
    names `path` as damaged.
    """
    return indexing.LazilyIndexedArray(_WindowReader(path, read, shape, dtype))


@dataclass(eq=False)
class _WindowReader(BackendArray):
    """Answers any index of xarray's by reading the window that bounds it."""

    path: Path
    read: Callable[[Slices], np.ndarray]
    shape: tuple[int, ...]
    dtype: np.dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._get)

    def _get(self, key: tuple[int | slice, ...]) -> np.ndarray:
        """Read the cells of an index that holds only integers, and slices that run forwards."""
        window: list[slice] = []
        within_window: list[int | slice] = []
        for index, length in zip(key, self.shape, strict=True):
            if isinstance(index, slice):
                start, stop, step = index.indices(length)
                window.append(slice(start, max(start, stop)))
                within_window.append(slice(None, None, step))
            else:
                window.append(slice(index % length, index % length + 1))
                within_window.append(0)

        window_shape = [span.stop - span.start for span in window]
        if 0 in window_shape:
            values = np.empty(window_shape, self.dtype)
        else:
            with reading(self.path):
                values = self.read(tuple(window))
        return np.asarray(values[tuple(within_window)])
