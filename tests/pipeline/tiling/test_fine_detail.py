"""Far from its data, a tiled slice takes its fine detail from covariates and other slices."""

from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dgmrf
from dgmrf.methods.likeness import PairSums
from dgmrf.pipeline.tiling.block_means import detail_of
from dgmrf.pipeline.tiling.fine_detail import DetailLender, Relations

fill = partial(dgmrf.fill, effort="fast")
UNSEEN = np.s_[:, 180:]  # in tiles that observe nothing of the slice


def test_lent_detail_is_the_regression_on_the_lenders_that_observe_a_block():
    rng, shape = np.random.default_rng(0), (320, 320)
    first, second, own = rng.normal(size=(3, *shape))
    planes = np.stack([3 * first - second + 2 * own, 10 * first, first + second])
    relations = Relations.of(PairSums.of(planes.reshape(3, -1)), np.array([np.mean(planes[0] ** 2)]))
    everywhere, left = np.ones((40, 40), bool), np.indices((40, 40))[1] < 20
    mean, variance = relations.lent(
        0, [DetailLender(1, planes[1], everywhere), DetailLender(2, planes[2], left)], shape
    )
    for columns, block, used in ((np.s_[:150], 0, [1, 2]), (np.s_[170:], -1, [1])):
        slopes = np.linalg.lstsq(planes[used].reshape(len(used), -1).T, planes[0].ravel())[0]
        expected = np.tensordot(slopes, planes[used], 1)
        np.testing.assert_allclose(mean[:, columns], expected[:, columns], atol=0.05)
        assert variance[0, block] == pytest.approx(np.mean((planes[0] - expected) ** 2), rel=0.02)


@given(seed=st.integers(0, 1000), count=st.integers(2, 6))
def test_correlations_that_contradict_each_other_leave_a_positive_variance(seed, count):
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.uniform(-1, 1, (count, count)), 1)
    relations = Relations(np.ones(count), upper + upper.T + np.eye(count))
    lenders = [DetailLender(k, rng.normal(size=(16, 24)), rng.random((2, 3)) < 0.7) for k in range(count)]
    mean, variance = relations.lent(0, lenders, (16, 24))
    assert np.isfinite(mean).all() and (variance > 0).all()


@pytest.mark.parametrize("source", ["slice", "covariate", "independent"])
def test_a_gap_wider_than_a_tile_is_as_sharp_as_what_lends_to_it(terrain, small_tiles, source):
    other = terrain(64, 256)
    truth = 100 - 20 * other + 4 * terrain(64, 256, seed=1)
    data = truth.copy()
    data[:, 80:] = np.nan
    if source == "covariate":
        other[3, 200] = np.nan
        result = fill(data, covariates=[other, np.ones_like(other)], samples=1)
        mean, sample = result.mean, result.samples[0]
    else:
        result = fill(np.stack([other, data]), independent=source == "independent", samples=1)
        mean, sample = result.mean[1], result.samples[0, 1]
    true, filled, drawn = (detail_of(plane)[UNSEEN] for plane in (truth, mean, sample))
    assert (filled - true).std() / true.std() == pytest.approx(1 if source == "independent" else 0.2, abs=0.1)
    assert drawn.std() == pytest.approx(true.std(), rel=0.2)
