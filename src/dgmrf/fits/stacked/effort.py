"""The parts of the stacked fit, and which of them each effort uses. `fit=stacked` has a key for each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Recipe:
    """A member to regress from complete windows. Several regimes follow the local direction of the field."""

    size: int
    usual_weight: float  # where the variogram's member has 1
    regimes: int = 1
    intrinsic: bool = True
    covariate_blurs: tuple[float, ...] = ()
    depth: int = 1  # layers of this size, which make one wider filter
    spacings: tuple[int, ...] = ()  # for a filter at each of several scales

    @property
    def width(self) -> int:
        return self.depth * (self.size - 1) + 1

    @property
    def name(self) -> str:
        kind = "directional" if self.regimes > 1 else "intrinsic" if self.intrinsic else "stationary"
        kind = "deep" if self.depth > 1 else "multiscale" if self.spacings else kind
        return f"{kind} {self.size}x{self.size}"


RECIPES = {
    "intrinsic3": Recipe(3, 0.4, covariate_blurs=(8,)),
    "intrinsic5": Recipe(5, 0.6, covariate_blurs=(2,)),
    "intrinsic7": Recipe(7, 1, covariate_blurs=(1.2, 4)),
    "directional5": Recipe(5, 0.6, regimes=4, covariate_blurs=(2,)),
    "directional7": Recipe(7, 1, regimes=4),
    "deep7": Recipe(7, 1, depth=2),
    "multiscale5": Recipe(5, 0.5, spacings=(1, 3)),
    "stationary5": Recipe(5, 0, intrinsic=False),
}


@dataclass(frozen=True)
class Effort:
    pilot_size: int  # of the variogram's member, which is always there
    members: tuple[str, ...]
    hold_outs: int  # on an ordinary grid; larger ones need fewer
    neighbours: int  # the most other slices to borrow from
    rounds: int = 0  # of EM for a series; with none, its dates are filled one by one
    local_scale: bool = True
    stacking: bool = True  # else the members keep their usual weights
    calibration: bool = True  # else the sd keeps its usual coefficients


_BALANCED = ("intrinsic7", "directional5", "intrinsic3", "stationary5")
EFFORTS = {
    "fast": Effort(5, ("intrinsic5",), 2, 12, 4),
    "balanced": Effort(7, _BALANCED, 6, 24, 7),
    "best": Effort(7, (*_BALANCED, "directional7", "deep7", "multiscale5"), 12, 32, 12),
}
