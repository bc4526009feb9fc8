"""Work on arrays that may be on Dask."""

import dask.array as da
import numpy as np
import pytest

from dgmrf.pipeline.lazy import cellwise


@pytest.mark.parametrize("shape", [(2, 1, 1), (1, 6, 8), (2, 6, 8)])
def test_an_array_in_memory_joins_a_lazy_one_chunk_by_chunk(shape):
    first = np.random.default_rng(0).random((2, 6, 8))
    other = np.broadcast_to(np.random.default_rng(1).random(shape), first.shape)
    result = cellwise(lambda _, a, b: a + b, None, da.from_array(first, (1, 4, 3)), other)
    np.testing.assert_array_equal(result.compute(), first + other)


def test_a_broadcast_array_is_never_spelt_out():
    shape = (2, 2**20, 2**20)  # no machine holds this
    tails = np.broadcast_to(np.reshape([1.0, 2.0], (2, 1, 1)), shape)
    result = cellwise(lambda _, a, b: a + b, None, da.zeros(shape, chunks=(1, 2**19, 2**19)), tails)
    assert result.shape == shape
