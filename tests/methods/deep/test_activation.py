"""The activation's derivatives against autograd."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from dgmrf.methods.deep.activation import Activation


@given(st.floats(0.1, 8), st.floats(0.1, 8), st.floats(0.01, 5))
def test_the_activation_rises_through_zero_with_the_derivatives_of_autograd(left, right, knee):
    curve = Activation(left, right, knee)
    h = torch.linspace(-20, 20, 81, dtype=torch.float64).requires_grad_()
    value, slope = curve(h)
    assert abs(value[h == 0]) < 1e-12
    assert min(left, right, 1) - 1e-9 < slope.min()
    assert slope.max() < max(left, right, 1) + 1e-9
    torch.testing.assert_close(slope, torch.autograd.grad(value.sum(), h, retain_graph=True)[0])
    torch.testing.assert_close(curve.curvature(h), torch.autograd.grad(slope.sum(), h)[0])


def test_with_no_knee_it_is_prelu_and_has_a_slope_on_the_corner():
    activated = Activation(0.25, 1.0, 0.0)(np.array([-4.0, 0.0, 4.0]))
    assert_allclose(activated.value, [-1, 0, 4], atol=1e-12)
    assert_allclose(activated.slope, [0.25, 0.625, 1])
