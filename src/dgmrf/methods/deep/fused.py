"""The product with GᵀG + diag(shift) for a chain of stencils, in a single sweep over memory."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from dgmrf.core.prior import Operator, close_operator, network_operator
from dgmrf.kernels.network import Network, Offsets, taps_of
from dgmrf.kernels.stencil import Stencil, flatten
from dgmrf.kernels.sweep import NONE
from dgmrf.methods.deep.steps import SQUEEZE, JacobianStep


@dataclass
class _Stage:
    """A stencil, and the map (channels, rows, columns) that its output is multiplied by, if any."""

    stencil: Stencil
    scale: np.ndarray | None = None


class _StageLayout(NamedTuple):
    """What the network must know of a stage. It holds no weights, so one network serves a whole fit."""

    offsets: Offsets
    is_scaled: bool


def fused_product(steps: Sequence[JacobianStep], shift: np.ndarray) -> Operator:
    """Return the product with GᵀG + diag(shift), where `shift` is (channels, rows, columns).

    The steps of G must start with a stencil, and hold no squeeze.
    """
    channels = len(shift)
    stages = _there_and_back(steps)
    layout = tuple(_StageLayout(stage.stencil.offsets, stage.scale is not None) for stage in stages)
    *inner_stages, last_stage = stages

    # The weights of the last stage are in the order that `close_operator` asks for.
    ones = np.ones((channels, 1))
    closing_weights = np.hstack([last_stage.stencil.weights.reshape(channels, -1), ones])
    inner_weights = [stage.stencil.weights for stage in inner_stages]
    weights = flatten([*inner_weights, ones, closing_weights], np.dtype(float))

    inner_scales = [stage.scale for stage in inner_stages if stage.scale is not None]
    scales = np.concatenate([shift, *inner_scales], dtype=np.float32)
    return network_operator(_network(channels, layout), weights, scales)


def _there_and_back(steps: Sequence[JacobianStep]) -> list[_Stage]:
    """Return the stages of G and then of Gᵀ. Maps that follow one another are merged into one."""
    back = [step.adjoint() if isinstance(step, Stencil) else step for step in reversed(steps)]
    stages: list[_Stage] = []
    for step in [*steps, *back]:
        assert step is not SQUEEZE, "All planes of a network have the same size."
        if isinstance(step, Stencil):
            stages.append(_Stage(step))
        elif stages[-1].scale is None:
            stages[-1].scale = step
        else:
            stages[-1].scale = step * stages[-1].scale
    return stages


@lru_cache(maxsize=64)
def _network(channels: int, layout: tuple[_StageLayout, ...]) -> Network:
    """Lay the stages out as a network with a plane for each stage and channel."""
    network = Network(channels)
    scale_numbers = itertools.count(channels)  # the first scale maps are the shift's
    *inner_stages, last_stage = layout
    planes = network.inputs
    for stage in inner_stages:
        scales = [next(scale_numbers) if stage.is_scaled else NONE for _ in range(channels)]
        planes = [network.add(taps_of(planes, stage.offsets), scale) for scale in scales]
    close_operator(network, [taps_of(planes, last_stage.offsets)] * channels)
    return network
