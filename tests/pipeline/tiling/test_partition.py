import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.pipeline.tiling import partition


@given(length=st.integers(1, 6000), side=st.sampled_from([partition.TILE // 2, partition.TILE]))
def test_the_weights_of_overlapping_tiles_sum_to_one(length, side):
    total, owners = np.zeros(length), np.zeros(length)
    for span in partition.spans(length, side):
        total[span.kept] += span.weights()
        owners[span.own] += 1
    assert np.allclose(total, 1) and (owners == 1).all()


@given(slices=st.integers(1, 500), cells=st.integers(1, 10**8), independent=st.booleans())
def test_batches_cover_a_stack_once_in_bounded_memory(slices, cells, independent):
    lenders = np.arange(0 if independent else slices)
    batches = [partition.with_context(own, lenders) for own in partition.batches(slices, cells, independent)]
    assert [k for read, own in batches for k in read[own]] == list(range(slices))
    assert all(len(read) * min(cells, partition.WHOLE_GRID) <= partition.BATCH for read, _ in batches)
