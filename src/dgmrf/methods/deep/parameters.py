"""A trained prior in plain numbers, so that filling with it needs no torch."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from dgmrf.core.geometry import FARTHEST_TAP
from dgmrf.core.prediction import Json
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.contract import Parameters, are_finite, are_not_negative, are_positive, are_whole, require
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Step

SCALES = ("sd", "max", "none")
TRENDS = ("linear", "ols", "none")
VARIANCES = ("rbmc", "mc")
_CHANNELS_A_SQUEEZE = 4  # it turns each 2×2 block of cells into channels


@dataclass(frozen=True)
class Preparation:
    """What is done to the data before the prior sees them, as the config's `model` keys say."""

    frame: int = 10
    scale: str = "sd"
    trend: str = "linear"


@dataclass(frozen=True)
class PosteriorSettings:
    """How the posterior is solved for, as the config's `posterior` keys say."""

    draws: int = 32
    variance: str = "rbmc"
    tolerance: float = 1e-4
    max_iterations: int = 2000


@dataclass(frozen=True)
class Band:
    """What was learned of one band, in the data's units."""

    channel: int
    scale: float  # of the prior's unit
    step: float  # the rms difference of observed neighbours, by which another scene's scale is judged
    noise: float


@dataclass(frozen=True)
class DeepParameters(Parameters):
    """The layers, and the bands that they take as channels."""

    channels: int
    layers: list[Json | None]  # the fields of a `Stencil` or of an `Activation`; None is a squeeze
    bands: list[Band]
    preparation: Preparation
    posterior: PosteriorSettings

    @classmethod
    def from_json(cls, content: Json) -> Self:
        """Rebuild the bands and the settings too."""
        return cls(
            channels=content["channels"],
            layers=content["layers"],
            bands=[Band(**band) for band in content["bands"]],
            preparation=Preparation(**content["preparation"]),
            posterior=PosteriorSettings(**content["posterior"]),
        )

    @property
    def steps(self) -> list[Step | Activation]:
        """The layers, as the prior takes them."""
        return [_step(layer) for layer in self.layers]

    @property
    def period(self) -> int:
        """What the sides of a grid must be multiples of, for the squeezes."""
        return int(2 ** self.layers.count(None))

    def check(self) -> None:
        """Raise ValueError if the kernels could not run these layers."""
        solving = self.posterior
        require(are_whole(self.channels, solving.draws, solving.max_iterations, self.preparation.frame))
        require(are_positive(self.channels, solving.draws, solving.max_iterations, solving.tolerance))
        require(
            self.preparation.frame >= 0, self.preparation.scale in SCALES, self.preparation.trend in TRENDS
        )
        require(solving.variance in VARIANCES, self.bands, self.layers[-1])
        for band in self.bands:
            require(are_whole(band.channel), 0 <= band.channel < self.channels)
            require(are_positive(band.scale, band.noise), are_not_negative(band.step))
        channels = self.channels
        for previous, step in pairwise([None, *self.steps]):
            if step is None:
                channels *= _CHANNELS_A_SQUEEZE
            elif isinstance(step, Activation):
                require(isinstance(previous, Stencil), are_positive(step.left, step.right))
                require(are_not_negative(step.knee))
            else:
                _check_stencil(step, channels)


def _step(layer: Json | None) -> Step | Activation:
    if layer is None:
        return None
    if "knee" in layer:
        return Activation(**layer)
    offsets = tuple((dy, dx) for dy, dx in layer["offsets"])
    bias = None if layer["bias"] is None else np.array(layer["bias"], float)
    return Stencil(np.array(layer["weights"], float), offsets, bias)


def _check_stencil(stencil: Stencil, channels: int) -> None:
    shifts = [shift for offset in stencil.offsets for shift in offset]
    require(are_whole(*shifts), max(map(abs, shifts)) <= FARTHEST_TAP)
    require(
        stencil.weights.shape == (channels, channels, len(stencil.offsets)), are_finite(*stencil.weights.flat)
    )
    if stencil.bias is not None:
        require(stencil.bias.shape == (channels,), are_finite(*stencil.bias))
