"""A Dask array over a function that reads one window of a file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np

from dgmrf.io.field import CHUNK


@dataclass(frozen=True)
class _Windows:
    """Holds no open file, so that any thread or worker process can read through it."""

    read: Callable[..., np.ndarray]
    arguments: tuple[Any, ...]
    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, window: tuple[slice, ...]) -> np.ndarray:
        return self.read(*self.arguments, window)


def lazy_array(
    read: Callable[..., np.ndarray], arguments: tuple[Any, ...], shape: tuple[int, ...], dtype: np.dtype
) -> da.Array:
    """Each chunk is `read(*arguments, window)`."""
    chunks = (*(["auto"] * (len(shape) - 2)), CHUNK, CHUNK)
    windows = _Windows(read, arguments, shape, dtype)
    meta = np.empty((0,) * len(shape), dtype)
    return da.from_array(windows, chunks, name=False, meta=meta, getitem=_get)


def _get(windows: _Windows, window: tuple[slice, ...], *_: Any, **__: Any) -> np.ndarray:
    """Dask fuses later indexing into its own getter only, so `read` meets plain slices alone."""
    return windows[window]
