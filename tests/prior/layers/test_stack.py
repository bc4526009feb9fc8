"""Every kind of stack against its dense matrix."""

from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.errors import InputError
from dgmrf.kernels.autograd import torch_backend
from dgmrf.prior import MaternFilter, PlusFilter, SeqFilter, build_prior
from dgmrf.prior.layers.channels import Squeeze

SEQ3, SEQ5, SEQ7 = (partial(SeqFilter, size=size) for size in (3, 5, 7))
LINEAR = {
    **{f"seq5 facing {o}": {"filter": SEQ5, "orientations": [o]} for o in range(8)},
    "seq3": {"filter": SEQ3, "depth": 3},
    "seq7": {"filter": SEQ7, "depth": 2, "bias": False},
    "seq intrinsic": {"filter": SEQ3, "depth": 2, "intrinsic": True},
    "plus": {"filter": PlusFilter, "depth": 2},
    "plus intrinsic": {"filter": PlusFilter, "intrinsic": True},
    "matern": {"filter": partial(MaternFilter, kappa2=0.1, tau=2), "depth": 2},
    "bands": {"filter": SEQ3, "depth": 2, "bands": 3, "mixing": True, "intrinsic": True},
    "squeeze": {"filter": PlusFilter, "depth": 2, "channels": 4, "mixing": True},
    "squeeze intrinsic": {"filter": SEQ3, "channels": 4, "intrinsic": True},
    "two squeezes": {"filter": SEQ3, "channels": 16},
}
for_each_linear_stack = pytest.mark.parametrize("options", LINEAR.values(), ids=LINEAR)


def perturbed_prior(options, grid=(8, 12), seed=0):
    """A prior with all its parameters far from their initial values, and the shape of its fields."""
    prior = build_prior(**options, seed=seed)
    torch.manual_seed(seed)
    for parameter in prior.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    return prior, (options.get("bands", 1), *grid)


def layer_matrix(layer, shape):
    """The matrix and bias, cell by cell from the definition, without the kernels."""
    cells = np.arange(np.prod(shape)).reshape(shape)
    if isinstance(layer, Squeeze):
        order = np.stack([cells[:, i::2, j::2] for i in (0, 1) for j in (0, 1)], axis=1)
        return np.eye(cells.size)[order.ravel()], 0
    weights, offsets, bias = layer.stencil()
    weights = weights.detach().numpy()
    _, rows, columns = shape
    matrix = np.zeros((cells.size, cells.size))
    for i, j in np.ndindex(rows, columns):
        for tap, (dy, dx) in enumerate(offsets):
            if 0 <= i + dy < rows and 0 <= j + dx < columns:
                matrix[cells[:, i, j, None], cells[:, i + dy, j + dx]] = weights[..., tap]
    return matrix, 0 if bias is None else np.repeat(bias.detach().numpy(), cells[0].size)


def dense(prior, shape):
    """The matrix G and the bias b of a whole linear stack."""
    matrix = np.eye(np.prod(shape))
    bias = np.zeros(np.prod(shape))
    for layer in prior.layers:
        step, shift = layer_matrix(layer, shape)
        matrix = step @ matrix
        bias = step @ bias + shift
        shape = layer.output_shape(shape)
    return matrix, bias


def assert_close(tensor, array):
    np.testing.assert_allclose(tensor.detach().numpy().ravel(), np.ravel(array), rtol=1e-8, atol=1e-9)


@for_each_linear_stack
def test_products_determinant_and_density(options):
    prior, shape = perturbed_prior(options)
    matrix, bias = dense(prior, shape)
    x = torch.randn(1, *shape, dtype=torch.float64)
    z = torch.randn_like(prior(x))
    flat = x.numpy().ravel()
    log_det = np.linalg.slogdet(matrix).logabsdet
    assert_close(prior(x), matrix @ flat + bias)
    assert_close(prior.linear(x), matrix @ flat)
    assert_close(prior.adjoint(z), matrix.T @ z.detach().numpy().ravel())
    assert_close(prior.log_det(shape), log_det)
    energy = np.square(matrix @ flat + bias).sum()
    assert_close(prior.log_density(x), log_det - (energy + flat.size * np.log(2 * np.pi)) / 2)


@for_each_linear_stack
def test_precision_diagonal_on_a_grid_with_an_interior(options):
    prior, shape = perturbed_prior(options, grid=(20, 16))
    matrix, _ = dense(prior, shape)
    assert_close(prior.precision_diagonal(shape), np.square(matrix).sum(0))


@given(st.integers(1, 12), st.integers(1, 12), st.sampled_from([SEQ3, SEQ5, PlusFilter]), st.integers(0, 99))
def test_determinant_and_diagonal_at_any_size(rows, columns, filter, seed):
    prior, shape = perturbed_prior({"filter": filter, "depth": 2}, (rows, columns), seed)
    matrix, _ = dense(prior, shape)
    assert_close(prior.precision_diagonal(shape), np.square(matrix).sum(0))
    assert prior.log_det(shape).item() == pytest.approx(np.linalg.slogdet(matrix).logabsdet, abs=1e-6)


@for_each_linear_stack
def test_a_sample_is_white_noise_put_through_the_inverse(options):
    prior, shape = perturbed_prior(options)
    white = prior(prior.sample(3, shape, seed=5)).detach()
    assert_close(white, torch.randn(white.shape, dtype=white.dtype, generator=torch.manual_seed(5)))


@pytest.mark.parametrize("name", ["seq intrinsic", "plus", "plus intrinsic", "bands", "squeeze"])
def test_gradients_match_finite_differences_and_the_torch_path(name):
    prior, shape = perturbed_prior(LINEAR[name], grid=(4, 6))
    x = torch.randn(2, *shape, dtype=torch.float64, requires_grad=True)
    inputs = (x, *prior.parameters())

    def objective(*_):  # gradcheck perturbs the tensors in place
        return prior.log_density(x) - prior.precision_diagonal(shape).log().sum()

    assert torch.autograd.gradcheck(objective, inputs, fast_mode=True)
    with torch_backend():
        expected = torch.autograd.grad(objective(), inputs)
    torch.testing.assert_close(torch.autograd.grad(objective(), inputs), expected)


@pytest.mark.parametrize("activation", ["prelu", "smooth"])
def test_non_linear_density_and_inverse_follow_the_jacobian(activation):
    prior, shape = perturbed_prior(
        {"filter": SEQ3, "depth": 2, "channels": 4, "activation": activation}, grid=(4, 6)
    )
    x = prior.sample(2, shape, seed=1)
    white = prior(x).detach()
    assert_close(white, torch.randn(white.shape, dtype=white.dtype, generator=torch.manual_seed(1)))
    jacobians = [torch.autograd.functional.jacobian(prior, one[None]).reshape(24, 24) for one in x]
    log_jacobians = torch.stack(jacobians).slogdet().logabsdet
    total = log_jacobians.sum() + torch.distributions.Normal(0, 1).log_prob(white).sum()
    assert prior.log_density(x).item() == pytest.approx(total.item() / 2)
    assert torch.autograd.gradcheck(
        lambda *_: prior.log_density(x), tuple(prior.parameters()), fast_mode=True
    )


def test_misuse_of_a_stack_is_explained():
    with pytest.raises(InputError, match="cannot be squeezed"):
        build_prior(SeqFilter, channels=4)(torch.zeros(1, 1, 5, 4))
    with pytest.raises(InputError, match="no matrix"):
        build_prior(SeqFilter, activation="prelu").linear(torch.zeros(1, 1, 4, 4))
