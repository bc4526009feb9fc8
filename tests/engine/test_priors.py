"""The pooled prior, its closed-form filters and the variogram, each against the obvious computation."""

import numpy as np
import pytest
from scipy import signal

from dgmrf.engine.filters import best_taps, noise_ceiling, weighted_covariance, window_differences
from dgmrf.engine.hold_outs import stacking_weights
from dgmrf.engine.model import ORIENTATIONS, Member
from dgmrf.engine.pool import Pool
from dgmrf.engine.variogram import empirical_variogram, fit_variogram
from dgmrf.inference.multilevel import bumps
from dgmrf.inference.system import System
from dgmrf.kernels.offsets import seq_offsets

SHAPE = (13, 15)


def random_pool(shape=SHAPE, varied=True):
    rng = np.random.default_rng(0)
    taps = rng.normal(size=(2, len(ORIENTATIONS), 13))
    taps[..., 0] -= taps.sum(-1)
    weights = rng.uniform(0.5, 2, (2, *shape)) if varied else np.ones((2, *shape))
    return Pool(Member("random", 5, taps.tolist(), 0.01), weights.astype("f4"))


def dense_root(pool):
    """G: a row for each term and cell."""
    rows = []
    for (offsets, weight), taps in zip(pool.terms, pool.taps, strict=True):
        shifts = [np.kron(np.eye(SHAPE[0], k=dy), np.eye(SHAPE[1], k=dx)) for dy, dx in offsets]
        rows.append(np.sqrt(pool.maps[weight].astype(float)).reshape(-1, 1) * np.tensordot(taps, shifts, 1))
    return np.concatenate(rows)


def test_the_pool_matches_its_dense_matrix_and_has_a_free_border():
    pool, rng = random_pool(), np.random.default_rng(1)
    G, x, z = dense_root(pool), rng.normal(size=pool.shape), rng.normal(size=pool.innovations_shape)
    Q, out = G.T @ G, np.empty_like(x)
    energy = pool.shifted(np.full(pool.shape, 2, "f4"))(x, out)
    np.testing.assert_allclose(out.ravel(), Q @ x.ravel() + 2 * x.ravel(), atol=1e-9)
    assert energy == pytest.approx((x * out).sum())
    np.testing.assert_allclose(pool.adjoint(z).ravel(), G.T @ z.ravel(), atol=1e-9)
    np.testing.assert_allclose(pool.diagonal.ravel(), Q.diagonal(), rtol=1e-5)
    # A constant costs nothing, and it alone.
    np.testing.assert_allclose(Q.sum(1), 0, atol=1e-9)
    assert np.linalg.matrix_rank(Q) == len(Q) - 1


def test_the_pools_posterior_mean_is_the_dense_one():
    pool, rng = random_pool(), np.random.default_rng(2)
    data, y, F = (
        64.0 * (rng.random(pool.shape) < 0.5),
        rng.normal(size=pool.shape),
        rng.normal(size=(3, *pool.shape)),
    )
    solve = System(pool, data, F, np.array([0.5, 1, 3])).solve(data * y, y, 1e-9).require()
    G, F = dense_root(pool), F.reshape(3, -1).T
    Q = G.T @ G
    A = Q - Q @ F @ np.linalg.solve(F.T @ Q @ F + np.diag([0.25, 1, 9]), F.T @ Q) + np.diag(data.ravel())
    np.testing.assert_allclose(solve.x.ravel(), np.linalg.solve(A, (data * y).ravel()), atol=1e-6)


def test_bump_energies_are_those_of_the_bumps():
    pool, profiles = random_pool((60, 60), varied=False), bumps(3)
    strengths, energies = pool.bump_energies(len(profiles))
    for profile, energy in zip(profiles, strengths[0, :, 30, 30] @ energies[0], strict=True):
        bump = np.pad(np.outer(profile, profile), 30 - len(profile) // 2)[None]
        assert pool.shifted(np.zeros(pool.shape, "f4"))(bump, np.empty_like(bump)) == pytest.approx(energy)


@pytest.mark.parametrize("intrinsic", [True, False])
def test_closed_form_taps_solve_the_regression(field, intrinsic):
    x, offsets = field(), seq_offsets(3, 5)
    centres = np.flatnonzero(np.pad(np.ones((62, 78)), 1))
    covariance = weighted_covariance(window_differences(x, offsets, centres), np.ones(len(centres)))
    taps = best_taps(covariance[1:, 1:], 0, None if intrinsic else covariance[0])
    centre, *others = (
        x[1 + dy : 63 + dy, 1 + dx : 79 + dx].ravel() - x[1:-1, 1:-1].mean() for dy, dx in offsets
    )
    last = others.pop() if intrinsic else 0  # taps that sum to zero leave the last one no freedom
    slopes, (squares,), *_ = np.linalg.lstsq(np.transpose(np.array(others) - last), centre - last)
    expected = np.r_[1, -slopes, [slopes.sum() - 1] * intrinsic] / np.sqrt(squares / len(centre))
    np.testing.assert_allclose(taps, expected, atol=2e-3 * expected[0])


def test_the_noise_ceiling_finds_the_noise_on_a_smooth_field():
    rng = np.random.default_rng(0)
    x = signal.convolve2d(rng.normal(size=(200, 200)), np.ones((9, 9)), "same")
    x = signal.convolve2d(x, np.ones((5, 5)) / 25, "same") + rng.normal(0, 2, x.shape)
    centres = np.flatnonzero(np.pad(np.ones((196, 196)), 2))
    covariance = weighted_covariance(window_differences(x, seq_offsets(5, 0), centres), np.ones(len(centres)))
    assert noise_ceiling(covariance[1:, 1:]) == pytest.approx(4, rel=0.06)


def test_the_empirical_variogram_is_the_mean_over_pairs(field, cloudy):
    x = cloudy(field((20, 25)))
    padded = np.pad(x, 8, constant_values=np.nan)
    for dy, dx, value, count in zip(*empirical_variogram([x]), strict=True):
        halves = (padded[8 + dy : 28 + dy, 8 + dx : 33 + dx] - x) ** 2 / 2
        assert (value, count) == (pytest.approx(np.nanmean(halves)), np.isfinite(halves).sum())


def test_the_variogram_finds_noise_and_anisotropy(field):
    stretched = field((600, 200))[::3] + np.random.default_rng(1).normal(0, 0.3, (200, 200))
    variogram = fit_variogram([stretched])
    assert variogram.nugget == pytest.approx(0.09, rel=0.25)
    assert variogram.stretch**2 == pytest.approx(3, rel=0.25)


def test_stacking_prefers_the_better_member_and_drops_a_failed_one():
    errors = np.random.default_rng(0).normal(size=(20_000, 3)) * [1, 2, np.nan]
    np.testing.assert_allclose(stacking_weights(errors, np.ones(3), 0), [0.8, 0.2, 0], atol=0.02)
