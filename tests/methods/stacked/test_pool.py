"""The pooled prior against the obvious computation."""

import numpy as np
import pytest

from dgmrf.kernels.pyramid import bumps
from dgmrf.methods.stacked.pool import Pool

SHAPE = (13, 15)


def random_pool(shape=SHAPE, varied=True):
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(2, 2, 13))
    taps[..., 0] -= taps.sum(-1)
    weights = rng.uniform(0.5, 2, (2, *shape)) if varied else np.ones((2, *shape))
    return Pool(taps, weights.astype("f4"))


def test_a_constant_costs_nothing_and_it_alone():
    pool = random_pool()
    root = np.array([pool.apply(unit.reshape(pool.shape)).ravel() for unit in np.eye(np.prod(SHAPE))])
    np.testing.assert_allclose(root.sum(0), 0, atol=1e-9)
    assert np.linalg.matrix_rank(root) == len(root) - 1


def test_bump_energies_are_those_of_the_bumps():
    pool = random_pool((60, 60), varied=False)
    hint = pool.hint()
    multiply = pool.shifted(np.zeros(pool.shape, "f4"))
    energy_by_level = hint.strengths[0, :, 30, 30] @ hint.energies[0]
    for level, profile in enumerate(bumps(3)):
        bump = np.pad(np.outer(profile, profile), 30 - len(profile) // 2)[None]
        assert multiply(bump, np.empty_like(bump)) == pytest.approx(energy_by_level[level])


def test_a_multiscale_pool_adds_a_filter_on_each_coarse_lattice():
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(2, 2, 5))
    x = rng.normal(size=(1, 15, 18))
    of_coarse_regime = Pool(taps, np.ones((2, 15, 18), "f4"), spacings=[1, 3]).apply(x)[2:4]
    on_a_lattice = Pool(taps[1:], np.ones((1, 5, 6), "f4"))
    for row, column in np.ndindex(3, 3):
        lattice = np.s_[:, row::3, column::3]
        np.testing.assert_allclose(of_coarse_regime[lattice], on_a_lattice.apply(x[lattice])[:2])
