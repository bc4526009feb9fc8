"""A stack of grids in plain arrays and the data's own units, and parts of one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

Window = tuple[slice, slice, slice]  # slices, rows, columns
ALL = slice(0, None)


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
    censored: Any = None  # (low, high, depth): values `depth` beyond a bound are only known to lie beyond it
    kinds: np.ndarray | None = None  # (slices,) int, where the dates have several bands or depths
    period: float = 0.0  # a full turn, if the values are angles
    noise: np.ndarray | None = None  # each cell's sd over the usual one, where they differ
    # Either of these makes each slice one row of values that lie on no grid.
    places: np.ndarray | None = None  # (values, 2): x and y, in one unit of length
    graph: Any = None  # a symmetric sparse matrix of weights

    @classmethod
    def of(cls, values: np.ndarray, covariates: Sequence[np.ndarray] = ()) -> "Scene":
        """With no labels, and every cell in its domain."""
        layers = tuple(np.broadcast_to(each, values.shape) for each in covariates)
        return cls(values, np.broadcast_to(True, values.shape), layers)

    @property
    def numbers(self) -> Sequence[int]:
        """Of the slices in the whole stack. They name a slice in reports, and key its noise."""
        return range(len(self.values)) if self.picked is None else self.picked

    @property
    def bands(self) -> np.ndarray:
        """The kind of each slice."""
        return np.zeros(len(self.values), int) if self.kinds is None else self.kinds


def cut(scene: Scene, window: Window) -> Scene:
    """A part of a scene. It wraps only along an axis that it spans."""
    values = scene.values[window]
    spans = [part == whole for part, whole in zip(values.shape[1:], scene.values.shape[1:], strict=True)]
    return replace(
        scene,
        values=values,
        domain=scene.domain[window],
        covariates=tuple(layer[window] for layer in scene.covariates),
        wrap=(scene.wrap[0] and spans[0], scene.wrap[1] and spans[1]),
        times=None if scene.times is None else scene.times[window[0]],
        kinds=None if scene.kinds is None else scene.kinds[window[0]],
        noise=None if scene.noise is None else scene.noise[window],
        origin=(scene.origin[0] + window[1].start, scene.origin[1] + window[2].start),
        picked=scene.numbers[window[0]],
    )


def pick(scene: Scene, slices: Sequence[int]) -> Scene:
    """Some of the slices, in the order given."""
    if list(slices) == list(range(slices[0], slices[-1] + 1)):
        return cut(scene, (slice(slices[0], slices[-1] + 1), ALL, ALL))

    def take(stack: Any) -> Any:
        # One grid that is broadcast to all slices needs no copy.
        shared = isinstance(stack, np.ndarray) and not stack.strides[0]
        return stack[: len(slices)] if shared else stack[list(slices)]

    return replace(
        scene,
        values=take(scene.values),
        domain=take(scene.domain),
        covariates=tuple(map(take, scene.covariates)),
        times=None if scene.times is None else take(scene.times),
        kinds=None if scene.kinds is None else take(scene.kinds),
        noise=None if scene.noise is None else take(scene.noise),
        picked=[scene.numbers[k] for k in slices],
    )


def in_float64(scene: Scene) -> Scene:
    """A scene in memory, as a model takes it."""
    return replace(
        scene,
        values=np.asarray(scene.values, float),
        domain=np.asarray(scene.domain),
        noise=None if scene.noise is None else np.asarray(scene.noise),
        covariates=tuple(np.asarray(layer, float) for layer in scene.covariates),
    )
