"""Putting a stack together from a handful of choices."""

from collections.abc import Callable, Sequence

import torch

from dgmrf.core.geometry import ORIENTATIONS
from dgmrf.errors import InputError
from dgmrf.prior.layers.activations import PReLU, Smooth
from dgmrf.prior.layers.channels import Mixing, Squeeze
from dgmrf.prior.layers.convolution import Convolution
from dgmrf.prior.layers.filter import Filter, Role
from dgmrf.prior.layers.layer import Layer
from dgmrf.prior.layers.stack import Prior

SQUEEZES = {1: 0, 4: 1, 16: 2}
ACTIVATIONS = {"none": None, "prelu": PReLU, "smooth": Smooth}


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
    """A stack of `depth` convolutions, with `channels` hidden channels for each band of the data.

    An intrinsic prior with hidden channels has one more convolution, in front of the squeeze.
    The seed sets the initial values, and the orientations of any layers beyond those given.
    """
    if channels not in SQUEEZES:
        raise InputError(f"A prior cannot have {channels!r} channels; choose from 1, 4, 16.")
    if activation not in ACTIVATIONS:
        raise InputError(f"There is no activation {activation!r}; choose from {', '.join(ACTIVATIONS)}.")
    if mixing and bands * channels == 1:
        raise InputError("Mixing needs several channels; choose model.channels=4 or model.mixing=false.")
    in_front = int(intrinsic and channels > 1)
    count, given = in_front + depth, orientations or []

    layers: list[Layer] = []
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        drawn = torch.randint(ORIENTATIONS, (count,)).tolist()
        for index, orientation in enumerate([*given, *drawn[len(given) :]][:count]):
            if index == in_front:
                layers += [Squeeze() for _ in range(SQUEEZES[channels])]
            width = bands if index < in_front else bands * channels
            role = Role(first=index == 0, intrinsic=intrinsic and index == 0, orientation=orientation)
            # Reversing the order in every other layer lets each channel inform all the others.
            order = range(width)[:: -1 if index % 2 else 1]
            layers.append(Convolution([filter(role) for _ in range(width)], order, bias, role.intrinsic))
            if mixing and width > 1:
                layers.append(Mixing(width))
            if elementwise := ACTIVATIONS[activation]:
                layers.append(elementwise())
    return Prior(layers)
