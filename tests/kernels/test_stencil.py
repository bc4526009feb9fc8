from itertools import pairwise

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.kernels.autograd import apply_chain, apply_stencil, torch_backend
from dgmrf.kernels.energy import chain_energy, sampled_energy
from dgmrf.kernels.stencil import Stencil
from dgmrf.kernels.threads import using_threads

OFFSETS = ((0, 0), (0, 1), (1, -2), (-1, 0), (2, 2))


@st.composite
def chains(draw):
    torch.manual_seed(draw(st.integers(0, 1000)))
    channels = draw(st.lists(st.integers(1, 3), min_size=2, max_size=4))
    shape = draw(st.integers(1, 2)), channels[0], draw(st.integers(1, 12)), draw(st.integers(1, 170))
    stencils = []
    for before, after in pairwise(channels):
        offset = st.tuples(st.integers(-3, 3), st.integers(-3, 3))
        offsets = tuple(draw(st.lists(offset, min_size=1, max_size=6, unique=True)))
        weights = torch.randn(after, before, len(offsets), dtype=torch.float64, requires_grad=True)
        bias = torch.randn(after, dtype=torch.float64, requires_grad=True) if draw(st.booleans()) else None
        stencils.append(Stencil(weights, offsets, bias))
    return torch.randn(shape, dtype=torch.float64, requires_grad=True), stencils


def by_definition(x, stencils):
    for weights, offsets, bias in stencils:
        padded, (height, width) = torch.nn.functional.pad(x, (3, 3, 3, 3)), x.shape[2:]
        shifted = [padded[..., 3 + dy : 3 + dy + height, 3 + dx : 3 + dx + width] for dy, dx in offsets]
        x = torch.einsum("oct,tbcij->boij", weights.to(x), torch.stack(shifted))
        x = x if bias is None else x + bias.to(x)[:, None, None]
    return x


def layer_by_layer(x, stencils):
    for stencil in stencils:
        x = apply_stencil(x, stencil)
    return x


def with_gradients(value, fields, stencils):
    leaves = [*fields, *(t for s in stencils for t in (s.weights, s.bias) if t is not None)]
    return [value, *torch.autograd.grad(value, leaves)]


@given(chains())
def test_every_path_matches_the_definition(case):
    x, stencils = case
    expected = by_definition(x, stencils)
    torch.testing.assert_close(apply_chain(x, stencils), expected)
    torch.testing.assert_close(layer_by_layer(x, stencils), expected)
    torch.testing.assert_close(apply_chain(x.float(), stencils), expected.float(), atol=1e-3, rtol=1e-4)
    with torch_backend():
        torch.testing.assert_close(apply_chain(x, stencils), expected)


@given(chains())
def test_adjoint_is_the_transpose(case):
    x, stencils = case
    forward = apply_chain(x, [stencil._replace(bias=None) for stencil in stencils])
    z = torch.randn_like(forward)
    back = apply_chain(z, [stencil.adjoint() for stencil in reversed(stencils)])
    torch.testing.assert_close((forward * z).sum(), (x * back).sum())


@given(chains())
def test_gradients_match_autograd(case):
    x, stencils = case
    expected = with_gradients(by_definition(x, stencils).square().sum(), [x], stencils)
    for energy in (chain_energy(x, stencils), layer_by_layer(x, stencils).square().sum()):
        torch.testing.assert_close(with_gradients(energy, [x], stencils), expected)


@given(chains(), st.integers(1, 3))
def test_sampled_energy_matches_torch(case, samples):
    x, stencils = case
    mean, sd = x[:1], torch.rand_like(x[:1]).requires_grad_()
    fused = with_gradients(sampled_energy(mean, sd, stencils, samples, 7), [x, sd], stencils)
    with torch_backend():
        plain = with_gradients(sampled_energy(mean, sd, stencils, samples, 7), [x, sd], stencils)
    torch.testing.assert_close(fused, plain)


def test_gradcheck():
    torch.manual_seed(0)
    args = [torch.randn(s, dtype=torch.float64, requires_grad=True) for s in [(2, 2, 4, 5), (3, 2, 5), (3,)]]
    assert torch.autograd.gradcheck(lambda x, w, b: apply_stencil(x, Stencil(w, OFFSETS, b)), args)
    assert torch.autograd.gradcheck(lambda x, w, b: chain_energy(x, [Stencil(w, OFFSETS, b)]), args)


def test_bands_of_rows_give_the_same_bits_on_any_number_of_threads():
    torch.manual_seed(0)
    x = torch.randn(1, 1, 700, 900, dtype=torch.float64, requires_grad=True)
    stencils = [Stencil(torch.randn(1, 1, 5).double().requires_grad_(), OFFSETS) for _ in range(4)]
    results = []
    for threads in (1, 3):
        with using_threads(threads):
            results.append(
                [apply_chain(x, stencils), *with_gradients(chain_energy(x, stencils), [x], stencils)]
            )
    torch.testing.assert_close(*results, atol=0, rtol=0)
    expected = by_definition(x, stencils)
    torch.testing.assert_close(
        results[1], [expected, *with_gradients(expected.square().sum(), [x], stencils)]
    )


def test_mismatched_channels_are_refused():
    with pytest.raises(ValueError, match="do not match"):
        apply_stencil(torch.zeros(1, 2, 3, 3), Stencil(torch.zeros(1, 1, 5), OFFSETS))
