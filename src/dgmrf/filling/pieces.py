"""A piece of a job: a part of a scene, and its fill."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from dgmrf.engine.model import Model
from dgmrf.engine.scene import Filled, Options, Progress, Scene

Window = tuple[slice, slice, slice]  # slices, rows, columns
ALL = slice(0, None)


class Outcome(NamedTuple):
    """The fill of a whole scene. Either part may be on Dask."""

    layers: Any  # as in a Filled
    summary: Any  # a Summary


def model_for(model: Model | None, slices: Sequence[int]) -> Model | None:
    """For some of the slices of a stack."""
    return model if model is None or len(model.slices) == 1 else Model(tuple(model.slices[k] for k in slices))


def options_for(options: Options, slices: Sequence[int]) -> Options:
    return replace(options, model=model_for(options.model, slices))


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
        picked=[scene.numbers[k] for k in slices],
    )


def in_float64(scene: Scene) -> Scene:
    """A scene in memory, as the engine takes it."""
    return replace(
        scene,
        values=np.asarray(scene.values, float),
        domain=np.asarray(scene.domain),
        covariates=tuple(np.asarray(layer, float) for layer in scene.covariates),
    )


def solve(scene: Scene, options: Options, progress: Progress | None = None) -> Filled:
    from dgmrf.engine.stack import fill_scene  # slow to import, and bad input should be refused at once

    return fill_scene(in_float64(scene), options, progress)
