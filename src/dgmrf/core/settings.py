"""The options that reach a method."""

from collections.abc import Callable
from dataclasses import dataclass

# Called with the share of some work that has just been finished. The shares sum to one.
Progress = Callable[[float], None]


def no_progress(share: float) -> None:
    """Stand in for a `Progress` where nobody is watching."""


@dataclass(frozen=True)
class Effort:
    """How far to search for a model. `dgmrf train fit=stacked` has a key for each field."""

    pilot_size: int  # the side of a raster's first filter, which comes from the variogram
    members: tuple[str, ...]  # the other priors of a raster, as `methods.stacked.members` names them
    hold_outs: int  # on an ordinary grid; larger ones need fewer
    neighbours: int  # the most other slices that a slice borrows from, and near points that a point does
    rounds: int = 0  # of EM; with none, the dates of a series are filled one by one
    local_scale: bool = True  # whether a raster's priors follow its local roughness
    stacking: bool = True  # if not, the members keep their usual weights
    calibration: bool = True  # if not, the sd keeps its usual coefficients


# docs/benchmarks.md gives what each of these parts earns.
_BALANCED_MEMBERS = ("intrinsic7", "directional5", "intrinsic3", "stationary5")
_BEST_MEMBERS = (*_BALANCED_MEMBERS, "directional7", "deep7", "multiscale5")
EFFORTS = {
    "fast": Effort(pilot_size=5, members=("intrinsic5",), hold_outs=2, neighbours=12, rounds=4),
    "balanced": Effort(pilot_size=7, members=_BALANCED_MEMBERS, hold_outs=6, neighbours=24, rounds=7),
    "best": Effort(pilot_size=7, members=_BEST_MEMBERS, hold_outs=12, neighbours=32, rounds=12),
}


@dataclass(frozen=True, kw_only=True)
class Settings:
    """What a method may look at. The pipeline's own options, such as the warp, are none of its business."""

    effort: Effort = EFFORTS["balanced"]
    seed: int = 0
    denoise: bool = False  # whether the observed values are to be estimated too
    independent: bool = False  # whether each slice is to be filled without the others
