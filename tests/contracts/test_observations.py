"""Each kind of observations against its dense form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

SHAPE = (2, 5, 7)


def test_products(observe):
    seen = observe(SHAPE)
    x = np.random.default_rng(0).normal(size=SHAPE)
    assert_allclose(seen.fast.apply(x).ravel(), seen.H @ x.ravel())
    assert_allclose(seen.fast.adjoint(seen.fast.values), (seen.H.T @ seen.y).reshape(SHAPE))
    assert_allclose(seen.fast.precision.ravel(), seen.W.diagonal(), rtol=1e-6)


def test_the_diagonal_and_the_coupling_make_up_the_precision(observe):
    seen = observe(SHAPE)
    x = np.random.default_rng(0).normal(size=SHAPE)
    precision = seen.H.T @ seen.W @ seen.H
    assert_allclose(seen.fast.diagonal.ravel(), precision.diagonal(), rtol=1e-6)
    out = seen.fast.diagonal * x
    energy = (x * out).sum() + seen.fast.add_coupling(x, out)
    assert_allclose(out.ravel(), precision @ x.ravel(), rtol=1e-6)
    assert energy == pytest.approx((x * out).sum())
