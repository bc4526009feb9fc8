"""The non-linear prior in plain arrays against the torch layers."""

from functools import partial

import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose

from dgmrf.methods.deep.flow import Flow, Tangent
from dgmrf.prior import SeqFilter, build_prior


@pytest.mark.parametrize("activation", ["smooth", "prelu"])
@pytest.mark.parametrize("options", [{"depth": 3}, {"bands": 2, "mixing": True}, {"depth": 2, "channels": 4}])
def test_the_flow_and_its_tangent_are_the_torch_layers(options, activation):
    layers = build_prior(partial(SeqFilter, size=3), activation=activation, **options)
    shape = (options.get("bands", 1), 4, 6)
    rng = np.random.default_rng(0)
    for parameter in layers.parameters():
        parameter.data += torch.tensor(rng.normal(0, 0.2, parameter.shape))

    def g(x):
        return torch.pixel_shuffle(layers(x), layers.period)

    x, step = rng.normal(size=(2, *shape))
    batch = torch.tensor(x[None], requires_grad=True)
    flow = Flow(layers.plain_steps(), shape)
    point = flow.linearise(x, np.ones(shape))
    assert_allclose(point.z, g(batch)[0].detach().numpy(), atol=1e-9)
    (gradient,) = torch.autograd.grad(-layers.log_density(batch), batch)
    assert_allclose(flow.gradient(point, point.z), gradient[0].numpy(), atol=1e-4)

    J = torch.autograd.functional.jacobian(g, batch).reshape(x.size, x.size).numpy()
    tangent = Tangent(flow, point.jacobian)
    product = np.empty(shape)
    tangent.shifted(np.ones(shape, "f4"))(step, product)
    assert_allclose(product.ravel(), J.T @ J @ step.ravel() + step.ravel(), atol=1e-4)
    assert tangent.log_det() == pytest.approx(np.linalg.slogdet(J).logabsdet, abs=1e-4)
    assert point.log_slopes == pytest.approx(tangent.log_det() - flow.linear.log_det(), abs=1e-4)
