import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from dgmrf.uncertainty.tails import chance_above, heavy


@given(st.floats(0, 1.5), st.floats(0.01, 0.99))
def test_chances_undo_quantiles(tails, level):
    assert chance_above(heavy(stats.norm.ppf(level), tails), tails) == pytest.approx(1 - level, abs=1e-6)
