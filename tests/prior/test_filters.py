from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.geometry import seq_offsets
from dgmrf.errors import FitError, InputError
from dgmrf.prior import MaternFilter, PlusFilter, Role, SeqFilter, build_prior
from dgmrf.prior.layers.stability import MAX_GROWTH, growth, stabilise


def matrix_of(prior, shape):
    cells = int(np.prod(shape))
    return prior.linear(torch.eye(cells, dtype=torch.float64).reshape(-1, *shape)).detach().flatten(1).T


@pytest.mark.parametrize("size", [3, 5, 7])
def test_seq_filters_have_eight_different_half_windows(size):
    windows = {frozenset(seq_offsets(size, orientation)) for orientation in range(8)}
    assert len(windows) == 8
    assert {len(window) for window in windows} == {(size**2 + 1) // 2}


@given(st.lists(st.floats(-2, 2), min_size=6, max_size=6))
def test_plus_filters_have_real_positive_eigenvalues(values):
    prior = build_prior(PlusFilter, bias=False)
    torch.nn.utils.vector_to_parameters(torch.tensor(values, dtype=torch.float64), prior.parameters())
    eigenvalues = torch.linalg.eigvals(matrix_of(prior, (1, 3, 4)))
    assert eigenvalues.real.min() > 0
    assert eigenvalues.imag.abs().max() < 1e-6


def test_the_plus_filter_is_the_supplements():
    rho1, rho2, rho3, rho4, rho5, rho6 = 0.3, -0.2, -0.9, 0.5, 0.4, -0.7
    filter = PlusFilter(Role())
    values = {"strength": [rho2, rho1], "coupling": [rho5, rho3], "skew": [rho6, rho4]}
    filter.load_state_dict({name: torch.tensor(value) for name, value in values.items()})
    taps = dict(zip(filter.offsets, filter.taps().tolist(), strict=True))
    a1, a2, a3, a4, a5 = (taps[offset] for offset in [(0, 0), (0, -1), (-1, 0), (0, 1), (1, 0)])
    across, down = np.logaddexp(0, [rho1, rho2])
    assert a1 == pytest.approx(across + down)
    assert (a2 * a4, a4 / a2) == pytest.approx(((across * np.tanh(rho3) / 2) ** 2, np.exp(rho4)))
    assert (a3 * a5, a5 / a3) == pytest.approx(((down * np.tanh(rho5) / 2) ** 2, np.exp(rho6)))
    assert a2 < 0 < a3


@pytest.mark.parametrize("filter", [SeqFilter, PlusFilter])
@pytest.mark.parametrize("options", [{}, {"bands": 2}, {"channels": 4}])
def test_an_intrinsic_prior_ignores_constants_away_from_the_border(filter, options):
    prior = build_prior(filter, 2, intrinsic=True, **options)
    for parameter in prior.parameters():
        parameter.data += torch.randn(parameter.shape, generator=torch.manual_seed(0))
    levels = torch.arange(1.0, options.get("bands", 1) + 1, dtype=torch.float64)
    response = prior.linear(levels[None, :, None, None].expand(-1, -1, 32, 32))
    assert response[..., 6:-6, 6:-6].abs().max() < 1e-10 < response.abs().max()


def test_the_presets_are_proposition_1():
    path = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    laplacian = np.kron(path, np.eye(5)) + np.kron(np.eye(5), path)
    thin_plate = build_prior(MaternFilter, bias=False)
    matern = build_prior(partial(MaternFilter, kappa2=0.3, tau=2), 2, bias=False)
    shifted = 0.3 * np.eye(25) + laplacian
    np.testing.assert_allclose(matrix_of(thin_plate, (1, 5, 5)), laplacian)
    np.testing.assert_allclose(matrix_of(matern, (1, 5, 5)), 2 * shifted @ shifted)
    assert not list(matern.parameters())


def test_the_channel_order_turns_round_in_the_next_layer():
    prior = build_prior(SeqFilter, 2, bands=3)
    for layer in prior.layers:
        layer.blocks.data += 1
    first, second = (stencil.weights.abs().sum(-1) > 0 for stencil in prior.stencils())
    assert torch.equal(first, torch.ones(3, 3).tril() > 0)
    assert torch.equal(second, first.T)


def test_the_seed_alone_decides_the_prior():
    def values(seed):
        torch.randn(3)
        prior = build_prior(SeqFilter, 4, seed=seed)
        return [(stencil.offsets, stencil.weights.tolist()) for stencil in prior.stencils()]

    assert values(0) == values(0) != values(1)


@pytest.mark.parametrize("orientation", range(8))
@pytest.mark.parametrize("offset", [1, 3])
def test_growth_is_that_of_the_recursion(orientation, offset):
    filter = SeqFilter(Role(orientation=orientation), size=3)
    filter.weights.data = (
        torch.eye(5, dtype=torch.float64)[0] - 1.2 * torch.eye(5, dtype=torch.float64)[offset]
    )
    length = 30 if filter.offsets[offset][0] else 50
    assert growth(filter, 30, 50) == pytest.approx(length * np.log(1.2))


@pytest.mark.parametrize("filter", [SeqFilter, PlusFilter, MaternFilter])
def test_an_intrinsic_prior_is_not_taken_for_an_unstable_one(filter):
    assert stabilise(build_prior(filter, 3, intrinsic=True), (1, 500, 500)) == 0


@pytest.mark.parametrize("kind", ["seq", "intrinsic seq", "plus"])
def test_an_exploding_prior_is_damped_until_its_samples_are_tame(kind):
    prior = build_prior(PlusFilter if kind == "plus" else SeqFilter, intrinsic=kind == "intrinsic seq")
    filter, shape = prior.layers[0].filters[0], (1, 60, 60)
    if kind == "plus":
        filter.skew.data += 1.5
    else:
        filter.weights.data[1] -= 1.2
    assert prior.sample(1, shape).abs().max() > 1e6
    assert stabilise(prior, shape) == 1
    assert growth(filter, 60, 60) <= MAX_GROWTH
    assert prior.sample(1, shape).abs().max() < 1e3
    assert stabilise(prior, shape) == 0


def test_a_prior_beyond_repair_is_an_error():
    prior = build_prior(SeqFilter)
    prior.layers[0].filters[0].weights.data[2] = torch.nan
    with pytest.raises(FitError, match="unstable"):
        stabilise(prior, (1, 20, 20))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"channels": 3}, "1, 4, 16"),
        ({"activation": "relu"}, "none, prelu"),
        ({"mixing": True}, "several channels"),
        ({"orientations": [8]}, "0 to 7"),
        ({"filter": partial(SeqFilter, size=4)}, "3, 5, 7"),
        ({"filter": partial(MaternFilter, kappa2=1), "intrinsic": True}, "thin_plate"),
    ],
)
def test_impossible_stacks_name_the_choices(options, message):
    with pytest.raises(InputError, match=message):
        build_prior(**{"filter": SeqFilter, **options})


def test_misuse_of_a_stack_is_explained():
    with pytest.raises(InputError, match="cannot be squeezed"):
        build_prior(SeqFilter, channels=4)(torch.zeros(1, 1, 5, 4))
    with pytest.raises(InputError, match="no matrix"):
        build_prior(SeqFilter, activation="prelu").linear(torch.zeros(1, 1, 4, 4))


def test_orientations_are_those_of_the_first_layers_and_the_seed_draws_the_rest():
    def offsets(depth, given):
        return [layer.offsets for layer in build_prior(SeqFilter, depth, orientations=given).layers]

    assert offsets(1, [1, 2]) == offsets(1, [1])
    assert offsets(3, [1, 2]) == offsets(2, [1, 2]) + offsets(3, None)[2:]
    assert offsets(2, [1, 2]) != offsets(2, None)
