"""The closed-form filters against plain least squares, and on fields whose filter is known."""

import itertools

import numpy as np
import pytest
from scipy import signal

from dgmrf.core.geometry import SCANS, seq_offsets
from dgmrf.core.prior import factorised, stencil_matrix
from dgmrf.methods.stacked.taps import (
    best_taps,
    layered_taps,
    noise_ceiling,
    weighted_covariance,
    window_differences,
)


def window_covariance(x, offsets):
    """The covariance of the centre and the differences, over all the windows that lie inside the grid."""
    radius = np.abs(offsets).max()
    inside = np.pad(np.ones(np.subtract(x.shape, 2 * radius)), radius)
    centres = np.flatnonzero(inside)
    return weighted_covariance(window_differences(x, offsets, centres), np.ones(len(centres)))


@pytest.mark.parametrize("intrinsic", [True, False])
def test_closed_form_taps_solve_the_regression(field, intrinsic):
    x = field((64, 80))
    offsets = seq_offsets(3, 5)
    covariance = window_covariance(x, offsets)
    taps = best_taps(covariance[1:, 1:], 0, level=None if intrinsic else covariance[0])

    centred = x - x[1:-1, 1:-1].mean()
    centre, *others = (centred[1 + dy : 63 + dy, 1 + dx : 79 + dx].ravel() for dy, dx in offsets)
    last = others.pop() if intrinsic else 0  # taps that sum to zero leave the last one no freedom
    slopes, (squares,), *_ = np.linalg.lstsq(np.transpose(np.array(others) - last), centre - last)
    expected = np.r_[1, -slopes]
    if intrinsic:
        expected = np.r_[expected, -expected.sum()]
    expected /= np.sqrt(squares / len(centre))
    np.testing.assert_allclose(taps, expected, atol=2e-3 * expected[0])


def test_the_noise_ceiling_finds_the_noise_on_a_smooth_field():
    rng = np.random.default_rng(0)
    x = signal.convolve2d(rng.normal(size=(200, 200)), np.ones((9, 9)), "same")
    x = signal.convolve2d(x, np.ones((5, 5)) / 25, "same") + rng.normal(0, 2, x.shape)
    covariance = window_covariance(x, seq_offsets(5, 0))
    assert noise_ceiling(covariance[1:, 1:]) == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize("orientation", SCANS)
def test_layers_recover_a_filter_that_is_their_product(orientation):
    narrow = seq_offsets(3, orientation)
    wide = seq_offsets(5, orientation)
    first = zip(narrow, [1, -0.5, 0.1, -0.4, -0.2], strict=True)
    second = zip(narrow, [2, 0.5, -0.3, 0.2, 0.4], strict=True)
    product = np.zeros(len(wide))
    for (first_offset, first_tap), (second_offset, second_tap) in itertools.product(first, second):
        product[wide.index(tuple(np.add(first_offset, second_offset)))] += first_tap * second_tap

    shape = (300, 300)
    white = np.random.default_rng(0).normal(size=shape)
    x = factorised(stencil_matrix(product[None, None], wide, shape)).solve(white.ravel()).reshape(shape)
    taps = layered_taps(window_covariance(x, wide)[1:, 1:], 0, size=3, depth=2)
    np.testing.assert_allclose(taps, product, atol=0.03)
