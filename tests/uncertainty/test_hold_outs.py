import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.gap_shapes import edge
from dgmrf.uncertainty.hold_outs import hold_out


@given(st.integers(1, 30), st.integers(1, 30), st.floats(0, 1), st.integers(0, 100))
def test_a_hold_out_hides_some_observed_cells_but_never_most(rows, columns, share, seed):
    rng = np.random.default_rng(seed)
    observed, domain = rng.random((rows, columns)) <= share, rng.random((rows, columns)) < 0.9
    hidden, usable = hold_out(observed, domain, rng), observed & domain
    assert not (hidden & ~usable).any()
    assert hidden.any() == (usable.sum() >= 2)
    assert hidden.sum() <= usable.sum() / 2


@pytest.mark.parametrize("period", [2, 7])
def test_missing_rows_are_held_out_as_rows(period):
    observed = np.indices((70, 50))[0] % period > 0
    for seed in range(4):
        counts = hold_out(observed, np.ones_like(observed), np.random.default_rng(seed)).sum(1)
        assert ((counts > 0) & (counts < 50)).sum() <= 1


def test_what_is_hidden_in_a_small_domain_does_not_depend_on_the_grid_around_it():
    domain = np.pad(np.ones((40, 50), bool), 300)
    inside = hold_out(domain[300:340, 300:350], domain[300:340, 300:350], np.random.default_rng(0))
    np.testing.assert_array_equal(hold_out(domain, domain, np.random.default_rng(0)), np.pad(inside, 300))


def test_an_open_side_is_held_out_as_an_open_side():
    observed = ~edge((40, 50), 0.25, 0)
    for seed in range(8):
        left = observed & ~hold_out(observed, np.ones((40, 50), bool), np.random.default_rng(seed))
        assert left.sum() < observed.sum()
        assert left.sum() == left.any(0).sum() * left.any(1).sum()  # still a rectangle,
        assert all((np.diff(np.flatnonzero(left.any(axis))) == 1).all() for axis in (0, 1))  # in one piece
