"""The weights that mix the members of a stack."""

import numpy as np

from dgmrf.methods.stacked.stacking import stacking_weights


def test_stacking_prefers_the_better_member_and_drops_a_failed_one():
    errors = np.random.default_rng(0).normal(size=(20_000, 3)) * [1, 2, np.nan]
    np.testing.assert_allclose(stacking_weights(errors, np.ones(3), 0), [0.8, 0.2, 0], atol=0.02)
