"""Work on arrays that may be on Dask. Dask is slow to import, so that is done only if one of them is."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dgmrf.core.memory import is_lazy

T = TypeVar("T")
U = TypeVar("U")
# Dask's collections have no useful types. Wherever one may stand in, we annotate what it will compute to.
Lazy = Any


def computed(value: T) -> T:
    """Compute the value, and any collections inside it, in this thread."""
    import dask

    # The scheduler is passed as a function, since a name would make Dask import `distributed`.
    (result,) = dask.compute(value, scheduler=dask.get)
    return result


def computed_together(arrays: T, others: U) -> tuple[T, U]:
    """Compute Dask arrays and other stand-ins in one pass, on the caller's scheduler.

    The two kinds must be given apart: where they alternate, Dask returns the results in another order.
    """
    import dask

    arrays, others = dask.compute(arrays, others)
    return arrays, others


def loaded(value: T) -> T:
    """Return one collection computed in this thread, or any other value as it is."""
    return computed(value) if is_lazy(value) else value


@contextmanager
def in_this_thread() -> Iterator[None]:
    """Have whatever Dask computes in the block run in this thread. If it is not imported, nothing is lazy."""
    dask = sys.modules.get("dask")
    if dask is None:
        yield
        return
    with dask.config.set(scheduler=dask.get):
        yield


def when_ready(function: Callable[..., T], *arguments: object) -> T:
    """Call the function now, or return a stand-in for its result if an argument is on Dask."""
    if not any(is_lazy(argument) for argument in arguments):
        return function(*arguments)
    import dask

    return dask.delayed(function)(*arguments)


def as_one_task(value: T) -> T:
    """Wrap a value for Dask, so that it does not search all of its fields for collections."""
    import dask

    return dask.delayed(value, traverse=False)


def cellwise(
    function: Callable[..., np.ndarray], context: object, first: np.ndarray, *others: np.ndarray
) -> np.ndarray:
    """Return function(context, first, *others) in the precision of `first`, chunk by chunk on Dask.

    All the arrays end in (slices, rows, columns). The context, such as a warp, may be on Dask if `first` is.
    """
    if not is_lazy(first):
        return _call(function, first.dtype, context, first, *map(np.asarray, others))
    import dask.array as da

    lazy_first: Lazy = first
    chunks = lazy_first.chunks[-3:]
    arrays = [_in_chunks(other, chunks) for other in others]
    meta = np.empty((0,) * first.ndim, first.dtype)
    return da.map_blocks(partial(_call, function, first.dtype), context, first, *arrays, meta=meta)


def _in_chunks(array: Lazy, chunks: tuple[tuple[int, ...], ...]) -> Lazy:
    import dask.array as da

    if is_lazy(array):
        return array.rechunk(chunks)
    # Dask copies what it is given, which would spell a broadcast array out in full.
    distinct = array[tuple(slice(None) if stride else slice(1) for stride in array.strides)]
    own_chunks = [sides if stride else (1,) for sides, stride in zip(chunks, array.strides, strict=True)]
    return da.broadcast_to(da.from_array(distinct, tuple(own_chunks), name=False), array.shape, chunks)


def _call(function: Callable[..., np.ndarray], dtype: np.dtype, *arguments: object) -> np.ndarray:
    return function(*arguments).astype(dtype, copy=False)
