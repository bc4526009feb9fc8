"""Finding and damping filters whose inverse explodes."""

import numpy as np
import pytest
import torch

from dgmrf.errors import FitError
from dgmrf.prior import MaternFilter, PlusFilter, Role, SeqFilter, build_prior
from dgmrf.prior.layers.stability import MAX_GROWTH, growth, stabilise


@pytest.mark.parametrize("orientation", range(8))
@pytest.mark.parametrize("offset", [1, 3])
def test_growth_is_that_of_the_recursion(orientation, offset):
    filter = SeqFilter(Role(orientation=orientation), size=3)
    unit_taps = torch.eye(5, dtype=torch.float64)
    filter.weights.data = unit_taps[0] - 1.2 * unit_taps[offset]
    dy, _ = filter.offsets[offset]
    length = 30 if dy else 50
    assert growth(filter, 30, 50) == pytest.approx(length * np.log(1.2))


@pytest.mark.parametrize("filter", [SeqFilter, PlusFilter, MaternFilter])
def test_an_intrinsic_prior_is_not_taken_for_an_unstable_one(filter):
    assert stabilise(build_prior(filter, 3, intrinsic=True), (1, 500, 500)) == 0


@pytest.mark.parametrize("kind", ["seq", "intrinsic seq", "plus"])
def test_an_exploding_prior_is_damped_until_its_samples_are_tame(kind):
    prior = build_prior(PlusFilter if kind == "plus" else SeqFilter, intrinsic=kind == "intrinsic seq")
    filter = prior.layers[0].filters[0]
    shape = (1, 60, 60)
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
