"""What each choice of `build_prior` does to the stack."""

from functools import partial

import pytest
import torch

from dgmrf.errors import InputError
from dgmrf.prior import MaternFilter, PlusFilter, SeqFilter, build_prior


@pytest.mark.parametrize("filter", [SeqFilter, PlusFilter])
@pytest.mark.parametrize("options", [{}, {"bands": 2}, {"channels": 4}])
def test_an_intrinsic_prior_ignores_constants_away_from_the_border(filter, options):
    prior = build_prior(filter, 2, intrinsic=True, **options)
    for parameter in prior.parameters():
        parameter.data += torch.randn(parameter.shape, generator=torch.manual_seed(0))
    levels = torch.arange(1.0, options.get("bands", 1) + 1, dtype=torch.float64)
    response = prior.linear(levels[None, :, None, None].expand(-1, -1, 32, 32))
    assert response[..., 6:-6, 6:-6].abs().max() < 1e-10 < response.abs().max()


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


def test_orientations_are_those_of_the_first_layers_and_the_seed_draws_the_rest():
    def offsets(depth, given):
        return [layer.offsets for layer in build_prior(SeqFilter, depth, orientations=given).layers]

    assert offsets(1, [1, 2]) == offsets(1, [1])
    assert offsets(3, [1, 2]) == offsets(2, [1, 2]) + offsets(3, None)[2:]
    assert offsets(2, [1, 2]) != offsets(2, None)


def test_building_leaves_the_global_generator_alone():
    state = torch.get_rng_state()
    build_prior(SeqFilter, 2, seed=7)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize(
    ("options", "keys"),
    [
        ({"filter": SeqFilter, "activation": "prelu"}, "0.bias 0.filters.0.weights 1.log_slope"),
        (
            {"filter": PlusFilter, "activation": "smooth", "bias": False},
            "0.filters.0.strength 0.filters.0.skew 0.filters.0.coupling 1.slopes 1.log_knee",
        ),
        (
            {"filter": MaternFilter, "bands": 2, "mixing": True},
            "0.blocks 0.bias 0.filters.0.weights 0.filters.1.weights 1.matrix",
        ),
    ],
)
def test_the_state_has_the_keys_that_stored_checkpoints_hold(options, keys):
    assert list(build_prior(**options).state_dict()) == [f"layers.{key}" for key in keys.split()]
