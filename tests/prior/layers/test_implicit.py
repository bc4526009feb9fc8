"""`posterior_mean` against a dense solve that autograd differentiates."""

from functools import partial

import pytest
import torch

from dgmrf.errors import InputError
from dgmrf.prior import PlusFilter, SeqFilter, build_prior, posterior_mean

SEQ3 = partial(SeqFilter, size=3)


def dense_mean(prior, values, sigma):
    shape = values.shape[1:]
    eye = torch.eye(shape.numel(), dtype=torch.float64)
    matrix = prior.linear(eye.reshape(-1, *shape)).flatten(1).T
    bias = prior(torch.zeros(1, *shape, dtype=torch.float64)).flatten()
    weights = (~values.isnan() / sigma**2).flatten(1)
    y = torch.where(values.isnan(), 0, values).flatten(1)
    precisions = matrix.T @ matrix + torch.diag_embed(weights)
    return torch.linalg.solve(precisions, weights * y - matrix.T @ bias).reshape(values.shape)


@pytest.mark.parametrize(
    "options",
    [
        {"filter": SEQ3, "depth": 2, "intrinsic": True},
        {"filter": PlusFilter, "channels": 4},
        {"filter": SEQ3, "bands": 2, "mixing": True},
    ],
)
@pytest.mark.parametrize("size_of_loss", [1e-9, 1e6])
def test_the_mean_and_all_its_gradients_are_the_dense_ones(options, size_of_loss):
    torch.manual_seed(0)
    prior = build_prior(**options)
    for parameter in prior.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    values = torch.randn(2, prior.bands, 6, 8, dtype=torch.float64)
    values[torch.rand(values.shape) < 0.4] = torch.nan
    sigma = 0.1 + torch.rand(2, 1, 6, 8, dtype=torch.float64)
    inputs = [values.requires_grad_(), sigma.requires_grad_(), *prior.parameters()]
    direction = torch.randn_like(values)

    ours = posterior_mean(prior, values, sigma, tolerance=1e-6)
    expected = dense_mean(prior, values, sigma)
    torch.testing.assert_close(ours, expected, atol=1e-4, rtol=0)
    gradients = torch.autograd.grad(ours, inputs, size_of_loss * direction)
    torch.testing.assert_close(
        [each / size_of_loss for each in gradients],
        list(torch.autograd.grad(expected, inputs, direction)),
        atol=1e-3,
        rtol=1e-3,
    )


def test_it_keeps_the_precision_of_its_input_and_takes_a_gradient_of_zero():
    values = torch.randn(1, 1, 5, 5)
    values[..., 2, 2] = torch.nan
    mean = posterior_mean(build_prior(SEQ3), values.requires_grad_())
    (0 * mean).sum().backward()
    assert mean.dtype == torch.float32
    assert not values.grad.any()


@pytest.mark.parametrize(
    ("options", "shape", "message"),
    [
        ({"activation": "prelu"}, (1, 1, 4, 4), "Only a linear prior"),
        ({}, (4, 4), "batch, bands, rows, columns"),
        ({}, (1, 2, 4, 4), "bands=2"),
        ({"channels": 4}, (1, 1, 4, 5), "sides that 2 divides"),
    ],
)
def test_what_it_cannot_take_is_explained(options, shape, message):
    with pytest.raises(InputError, match=message):
        posterior_mean(build_prior(SEQ3, **options), torch.ones(shape))
