"""Each prior against its dense form."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dgmrf.core.observations import Mask
from dgmrf.inference.posterior import Posterior


def test_products_bias_and_diagonal(prior):
    fast, G, b = prior
    rng = np.random.default_rng(0)
    x = rng.normal(size=fast.shape)
    z = rng.normal(size=fast.innovations_shape)
    assert_allclose(fast.apply(x).ravel(), G @ x.ravel(), atol=1e-9)
    assert_allclose(fast.adjoint(z).ravel(), G.T @ z.ravel(), atol=1e-9)
    assert_allclose(0 if fast.bias is None else fast.bias.ravel(), b, atol=1e-12)
    assert_allclose(fast.diagonal.ravel(), np.square(G).sum(0), rtol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [("f8", 1e-9), ("f4", 1e-4)])
def test_the_shifted_product(prior, dtype, tolerance):
    rng = np.random.default_rng(0)
    x = rng.normal(size=prior.fast.shape).astype(dtype)
    shift = rng.random(prior.fast.shape, "f4")
    out = np.empty_like(x)
    energy = prior.fast.shifted(shift)(x, out)
    assert_allclose(out.ravel(), prior.G.T @ prior.G @ x.ravel() + (shift * x).ravel(), atol=tolerance)
    assert energy == pytest.approx((x * out).sum(), rel=1e-5)


def test_the_log_determinant(prior):
    singular = np.linalg.svd(prior.G, compute_uv=False)
    assert prior.fast.log_det() == pytest.approx(np.log(singular[singular > 1e-9]).sum(), abs=1e-6)


def test_the_hint_gives_a_symmetric_preconditioner_that_lowers_the_condition_number(prior):
    shape = prior.fast.shape
    stiffness = np.where(np.indices(shape)[-1] % 6 < 2, 1e3, 0).astype("f4")
    precondition = preconditioner(prior.fast, stiffness)
    inverse = np.empty((stiffness.size, *shape), "f4")
    for unit, out in zip(np.eye(stiffness.size, dtype="f4").reshape(inverse.shape), inverse, strict=True):
        precondition(unit, out)
    inverse = inverse.reshape(len(inverse), -1)
    matrix = prior.G.T @ prior.G + np.diag(stiffness.ravel())
    assert_allclose(inverse, inverse.T, atol=1e-5 * inverse.max())
    spectrum = np.linalg.eigvals(inverse @ matrix).real
    assert spectrum.min() > 0
    assert spectrum.max() / spectrum.min() < np.linalg.cond(matrix) / 10


def preconditioner(prior, stiffness):
    return Posterior(prior, Mask(0 * stiffness, stiffness, 1.0))._preconditioner()
