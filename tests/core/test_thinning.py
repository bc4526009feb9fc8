import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.thinning import evenly


@given(st.integers(1, 500), st.integers(1, 500))
def test_no_entry_is_taken_twice_and_few_are_lost(count, most):
    taken = evenly(np.arange(count), most)
    assert (np.diff(taken) > 0).all()
    assert 0.7 * min(count, most) <= len(taken) <= most
