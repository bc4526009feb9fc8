"""What goes into the engine and what comes out: plain arrays, in the data's own units."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from dgmrf.engine.model import Model

EFFORT_NAMES = ("fast", "balanced", "best")

NOTHING_OBSERVED = "No cell inside the domain is observed; check the nodata value and the domain."
FEW_CELLS = 50  # fewer than this say little about a field

# Called with the share of the whole job that has just been finished; the shares sum to one.
Progress = Callable[[float], None]


@dataclass(frozen=True)
class Scene:
    """A stack of grids. Cells outside the domain are neither used nor filled."""

    values: np.ndarray  # (slices, rows, columns) float64, NaN in the gaps
    domain: np.ndarray  # bool, of the same shape (a broadcast view will do)
    covariates: tuple[np.ndarray, ...] = ()  # each of the same shape; NaN where unknown
    wrap: tuple[bool, bool] = (False, False)  # whether the rows, and the columns, close on themselves
    times: np.ndarray | None = None  # (slices,) float, where the slices are known to be dates
    origin: tuple[int, int] = (0, 0)  # of a tile in its raster: overlapping tiles draw the same noise
    picked: Sequence[int] | None = None  # which slices of a longer stack these are

    @property
    def numbers(self) -> Sequence[int]:
        """Of the slices in the whole stack. They name a slice in reports, and key its noise."""
        return range(len(self.values)) if self.picked is None else self.picked


@dataclass(frozen=True)
class Options:
    """The arguments of `dgmrf.fill` that reach the engine, already checked."""

    samples: int = 0
    effort: str = "balanced"
    seed: int = 0
    bounds: tuple[float, float] | None = None  # either may be infinite
    noise: float | None = None
    denoise: bool = False
    independent: bool = False
    threads: int | None = None
    model: "Model | None" = None


@dataclass(frozen=True)
class Account:
    """What happened to one slice: its entry in a report."""

    observed: int
    filled: int
    unfilled: int
    expected_mae: float | None = None
    noise: float | None = None
    members: list[dict[str, Any]] = field(default_factory=list)
    borrowed_from: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Filled:
    """Outside the domain, the mean and the samples hold the input, and the sd is NaN."""

    layers: np.ndarray  # (2 + samples, slices, rows, columns): the mean, the sd, then the samples
    model: "Model | None"
    accounts: list[Account]


def thin_data_warnings(observed: int, constant: float | None = None) -> list[str]:
    """For a slice with gaps that a model was learned from. `constant` is its value, if it has only one."""
    if constant is not None:
        return [f"Every observed value is {constant:g}, so the gaps get it too, with no estimate of error."]
    if 0 < observed < FEW_CELLS:
        return [f"Only {observed} cells are observed, so the error bars are a rough guide."]
    return []
