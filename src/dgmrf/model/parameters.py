"""What is learned, as plain numbers: a stacked model of each slice, or one deep prior and its bands."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from dgmrf.methods.stacked.variogram import Variogram

SCALES = ("sd", "max", "none")
TRENDS = ("linear", "ols", "none")
VARIANCES = ("rbmc", "mc")


@dataclass(frozen=True)
class Member:
    """A prior: seq filters of one size, for each regime and scan, on standardised data."""

    name: str
    size: int
    taps: list[list[list[float]]]  # regime, scan, tap
    noise_variance: float
    intrinsic: bool = True
    covariate_blurs: list[float] = field(default_factory=list)  # in cells; blurred, they are covariates too
    spacings: list[int] = field(
        default_factory=list
    )  # if any, the regimes are scales, with taps this far apart


@dataclass(frozen=True)
class StackedModel:
    """All that is learned from one grid. The first member comes from the variogram."""

    scale: float  # the data's units in one standardised unit
    noise: float  # sd of an observation, in the data's units
    noise_is_known: bool  # if so it is the same everywhere; otherwise it follows the local roughness
    variogram: Variogram
    members: list[Member]
    weights: list[float]
    calibration: list[float]
    expected_mae: float | None = None  # on the hold-outs, in the data's units
    mae_per_sd: float = 0.8  # likewise, over their mean predictive sd
    local_scale: bool = True  # whether the priors follow the local roughness
    tails: float = 0.0  # see `warp.heavy`
    checks: dict[str, list[list[float]]] = field(default_factory=dict)  # `scores.reliability`, on hold-outs


@dataclass(frozen=True)
class DateModel:
    """A date of a series. How the dates relate belongs to those very dates, and is not kept."""

    rounds: int  # of EM
    calibration: list[float]
    noise: float = 0.0
    expected_mae: float | None = None
    mae_per_sd: float = 0.8
    tails: float = 0.0
    checks: dict[str, list[list[float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class GraphModel:
    """Of standardised values on a graph."""

    layers: list[list[float]]  # α, β, γ and the bias of each
    sigma: float
    widening: list[float] = field(
        default_factory=lambda: [0.0, 0.0]
    )  # log sd gains this, and that × log degree
    noise: float = 0.0  # σ in the data's units
    expected_mae: float | None = None
    mae_per_sd: float = 0.8
    tails: float = 0.0
    checks: dict[str, list[list[float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Preparation:
    """What is done to the data before a deep prior sees them: as the config's `model` keys say."""

    frame: int = 10
    scale: str = "sd"
    trend: str = "linear"


@dataclass(frozen=True)
class PosteriorSettings:
    draws: int = 32
    variance: str = "rbmc"
    tolerance: float = 1e-4
    max_iterations: int = 2000


@dataclass(frozen=True)
class DeepPrior:
    """The paper's model. A layer has the fields of a `Stencil` or of an `Activation`; None is a squeeze."""

    bands: int
    layers: list[dict[str, Any] | None]
    preparation: Preparation
    posterior: PosteriorSettings


@dataclass(frozen=True)
class Band:
    """What a deep prior learned of one band, in the data's units."""

    channel: int
    scale: float  # of the prior's unit
    step: float  # the rms difference of observed neighbours, by which another scene's scale is judged
    noise: float
    expected_mae: ClassVar[None] = None  # nothing was held out
    mae_per_sd: ClassVar[float] = 0.8
    tails: ClassVar[float] = 0.0
    checks: ClassVar[dict[str, list[list[float]]]] = {}


SliceModel = StackedModel | DateModel | GraphModel | Band
