"""The variogram of the data, and the one that is fitted to it."""

import subprocess
import sys

import numpy as np
import pytest

from dgmrf.core.gap_shapes import clouds
from dgmrf.methods.stacked.variogram import empirical_variogram, fit_variogram


def test_the_empirical_variogram_is_the_mean_over_pairs(field):
    hidden = clouds((20, 25), 0.3, np.random.default_rng(100))
    x = np.where(hidden, np.nan, field((20, 25)))
    padded = np.pad(x, 8, constant_values=np.nan)
    empirical = empirical_variogram([x])
    assert len(empirical.gamma) == (17**2 - 1) // 2  # one of each two opposite lags, up to eight cells
    for dy, dx, gamma, pairs in zip(*empirical, strict=True):
        half_squares = (padded[8 + dy : 28 + dy, 8 + dx : 33 + dx] - x) ** 2 / 2
        assert gamma == pytest.approx(np.nanmean(half_squares))
        assert pairs == np.isfinite(half_squares).sum()


def test_pairs_are_sought_farther_apart_in_sparse_data():
    x = np.full((50, 50), np.nan)
    x[3, 40] = 1
    x[33, 20] = 5
    assert np.ravel(empirical_variogram([x])).tolist() == [30, -20, 8, 1]


def test_the_variogram_finds_noise_and_anisotropy(field):
    stretched = field((600, 200))[::3] + np.random.default_rng(1).normal(0, 0.3, (200, 200))
    variogram = fit_variogram([stretched])
    assert variogram.nugget == pytest.approx(0.09, rel=0.25)
    assert variogram.stretch**2 == pytest.approx(3, rel=0.25)


def test_importing_the_variogram_does_not_import_the_optimiser():
    code = "import sys, dgmrf.methods.stacked.variogram; sys.exit('scipy.optimize' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
