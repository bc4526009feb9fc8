"""The windows of seq filters."""

import pytest

from dgmrf.core.geometry import seq_offsets


@pytest.mark.parametrize("size", [3, 5, 7])
def test_seq_filters_have_eight_different_half_windows(size):
    windows = {frozenset(seq_offsets(size, orientation)) for orientation in range(8)}
    assert len(windows) == 8
    assert {len(window) for window in windows} == {(size**2 + 1) // 2}
