"""Putting a stack together from a handful of choices."""

import json
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch

from dgmrf.core.geometry import ORIENTATIONS
from dgmrf.core.prediction import Json
from dgmrf.errors import InputError
from dgmrf.prior.layers.activations import PReLU, Smooth
from dgmrf.prior.layers.channels import Mixing, Squeeze
from dgmrf.prior.layers.convolution import Convolution
from dgmrf.prior.layers.filter import Filter, Role, seeded
from dgmrf.prior.layers.layer import Layer
from dgmrf.prior.layers.plus import MaternFilter, PlusFilter
from dgmrf.prior.layers.seq import SeqFilter
from dgmrf.prior.layers.stack import Prior

# How many squeezes give each number of hidden channels.
SQUEEZES = {1: 0, 4: 1, 16: 2}
# The layer that follows each convolution, by its name in a config.
ACTIVATIONS: dict[str, type[Layer] | None] = {"none": None, "prelu": PReLU, "smooth": Smooth}
# The only filters that a recipe can name, so that loading one imports nothing.
_OWN_FILTERS = {filter.__name__: filter for filter in (SeqFilter, PlusFilter, MaternFilter)}


def build_prior(
    filter: Callable[[Role], Filter],
    depth: int = 1,
    *,
    bands: int = 1,
    channels: int = 1,
    mixing: bool = False,
    activation: str = "none",
    intrinsic: bool = False,
    bias: bool = True,
    orientations: Sequence[int] | None = None,
    seed: int = 0,
) -> Prior:
    """Build a deep GMRF prior, ready to be fitted or to draw from.

    Args:
        filter: Makes the filter of one channel from its `Role`. A class such as `SeqFilter` will do.
        depth: The number of convolutions.
        bands: The number of bands in the data, which is the number of channels in a field.
        channels: The number of hidden channels for each band: 1, 4 or 16. They come from squeezing each
            block of 2×2 or 4×4 cells, so a grid's sides must be multiples of 2 or 4.
        mixing: Whether a learned 1×1 convolution mixes the channels after each convolution.
        activation: What follows each convolution: "none", "prelu" or "smooth".
        intrinsic: Whether the first convolution's taps sum to zero, so that a constant costs nothing. With
            hidden channels, that convolution is an extra one in front of the squeeze.
        bias: Whether each convolution adds a learned constant to each channel.
        orientations: The orientations of the first convolutions, each from 0 to 7.
        seed: Sets the initial values, and the orientations of any convolutions beyond those given.
    """
    _check_choices(bands, channels, mixing, activation)
    activation_layer = ACTIVATIONS[activation]
    before_squeeze = 1 if intrinsic and channels > 1 else 0  # the number of convolutions there

    layers: list[Layer] = []
    width = bands  # the number of channels at this point of the stack
    with seeded(seed):
        all_orientations = _all_orientations(orientations, before_squeeze + depth)
        for index, orientation in enumerate(all_orientations):
            if index == before_squeeze:
                layers += [Squeeze() for _ in range(SQUEEZES[channels])]
                width = bands * channels
            first = index == 0
            role = Role(first=first, intrinsic=intrinsic and first, orientation=orientation)
            filters = [filter(role) for _ in range(width)]
            layers.append(Convolution(filters, _channel_order(width, index), bias, role.intrinsic))
            if mixing and width > 1:
                layers.append(Mixing(width))
            if activation_layer is not None:
                layers.append(activation_layer())

    prior = Prior(layers)
    choices = {
        "depth": depth,
        "bands": bands,
        "channels": channels,
        "mixing": mixing,
        "activation": activation,
        "intrinsic": intrinsic,
        "bias": bias,
        "orientations": all_orientations,
        "seed": seed,
    }
    prior.recipe = _recipe(filter, choices)
    return prior


def prior_from_recipe(recipe: Json) -> Prior:
    """Build a prior again from its `recipe`, with its initial values."""
    choices = dict(recipe)
    filter = partial(_OWN_FILTERS[choices.pop("filter")], **choices.pop("filter_options"))
    return build_prior(filter, **choices)


def _recipe(filter: Callable[[Role], Filter], choices: Json) -> Json | None:
    """Return the arguments of `build_prior` in plain values, or None if the filter is not one of ours."""
    bound = filter if isinstance(filter, partial) else partial(filter)
    if bound.args or bound.func not in _OWN_FILTERS.values():
        return None
    recipe = {"filter": bound.func.__name__, "filter_options": bound.keywords, **choices}
    return json.loads(json.dumps(recipe, default=lambda number: np.asarray(number).item()))


def _check_choices(bands: int, channels: int, mixing: bool, activation: str) -> None:
    if channels not in SQUEEZES:
        raise InputError(f"A prior cannot have {channels!r} channels; choose from 1, 4, 16.")
    if activation not in ACTIVATIONS:
        raise InputError(f"There is no activation {activation!r}; choose from {', '.join(ACTIVATIONS)}.")
    if mixing and bands * channels == 1:
        raise InputError("Mixing needs several channels; choose model.channels=4 or model.mixing=false.")


def _all_orientations(given: Sequence[int] | None, count: int) -> list[int]:
    """Return `count` orientations: first those given, and then random ones."""
    # All are drawn, so that giving some changes neither the others nor the initial values.
    orientations = torch.randint(ORIENTATIONS, (count,)).tolist()
    if given is not None:
        orientations[: len(given)] = given
    return orientations[:count]


def _channel_order(width: int, index: int) -> range:
    """Return a convolution's order of channels. It turns round in every other one, so each informs all."""
    order = range(width)
    return order[::-1] if index % 2 else order
