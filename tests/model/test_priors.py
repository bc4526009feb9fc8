"""The pooled prior, its closed-form filters and the variogram, each against the obvious computation."""

import itertools

import numpy as np
import pytest
from scipy import signal

from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.prior import factorised, stencil_matrix
from dgmrf.fits.stacked.hold_outs import stacking_weights
from dgmrf.kernels.pyramid import bumps
from dgmrf.methods.stacked.pool import Pool
from dgmrf.methods.stacked.taps import (
    best_taps,
    layered_taps,
    noise_ceiling,
    weighted_covariance,
    window_differences,
)
from dgmrf.methods.stacked.variogram import empirical_variogram, fit_variogram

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
    pool, profiles = random_pool((60, 60), varied=False), bumps(3)
    strengths, energies = pool.hint()[:2]
    for profile, energy in zip(profiles, strengths[0, :, 30, 30] @ energies[0, :, :3], strict=True):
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


def test_a_multiscale_pool_adds_a_filter_on_each_coarse_lattice():
    rng = np.random.default_rng(0)
    taps, x = rng.normal(size=(2, 2, 5)), rng.normal(size=(1, 15, 18))
    ones = np.ones((2, 15, 18), "f4")
    coarse = Pool(taps, ones, [1, 3]).apply(x)[2:4]
    for row, column in np.ndindex(3, 3):
        lattice = np.s_[:, row::3, column::3]
        np.testing.assert_allclose(coarse[lattice], Pool(taps[1:], ones[lattice][:1]).apply(x[lattice])[:2])


@pytest.mark.parametrize("orientation", SCANS)
def test_layers_recover_a_filter_that_is_their_product(orientation):
    first, second = np.array([1, -0.5, 0.1, -0.4, -0.2]), np.array([2, 0.5, -0.3, 0.2, 0.4])
    narrow, wide, product = seq_offsets(3, orientation), seq_offsets(5, orientation), np.zeros(13)
    for (a, at), (b, on) in itertools.product(
        zip(first, narrow, strict=True), zip(second, narrow, strict=True)
    ):
        product[wide.index((at[0] + on[0], at[1] + on[1]))] += a * b
    rng, size = np.random.default_rng(0), 300
    x = factorised(stencil_matrix(product[None, None], wide, (size, size))).solve(rng.normal(size=size**2))
    centres = np.flatnonzero(np.pad(np.ones((size - 4, size - 4)), 2))
    windows = window_differences(x.reshape(size, size), wide, centres)
    taps = layered_taps(weighted_covariance(windows, np.ones(len(centres)))[1:, 1:], 0, 3, 2)
    np.testing.assert_allclose(taps, product, atol=0.03)
