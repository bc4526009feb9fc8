"""The paper's linear prior, fitted and in plain arrays: G is a chain of zero-padded stencils and squeezes."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import count
from typing import Any

import numpy as np

from dgmrf.core import prior as contract
from dgmrf.core.prior import Hint, LinearPrior, Operator, sparse_log_det, stencil_matrix
from dgmrf.kernels.network import Network, Offsets, taps_of
from dgmrf.kernels.pyramid import bumps, level_count
from dgmrf.kernels.stencil import Stencil, flatten, run_chain
from dgmrf.kernels.sweep import NONE
from dgmrf.methods.deep.border import padded_border

Step = Stencil | None  # None is a squeeze, which turns each 2×2 block of cells into four channels


class Chain(LinearPrior):
    """Squeezes are undone at the end, so that z has the shape of x."""

    def __init__(self, steps: Sequence[Step], shape: tuple[int, ...]) -> None:
        self.shape = self.innovations_shape = shape
        self.steps = [step and step._replace(bias=None) for step in steps]
        self.bias = forward(steps, np.zeros((1, *shape)))[0]
        self.diagonal = column_norms(steps, shape, lambda x: forward(self.steps, x))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return forward(self.steps, x[None])[0]

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return backward(self.steps, z[None])[0]

    def log_det(self) -> float:
        total, (_, rows, columns) = 0.0, self.shape
        for step in self.steps:
            if step is None:
                rows, columns = rows // 2, columns // 2
            else:
                total += sparse_log_det(stencil_matrix(step.weights, step.offsets, (rows, columns)))
        return total

    def hint(self) -> Hint:
        channels, profiles = self.shape[0], bumps(level_count(self.shape))
        energies = np.empty((channels, 1, len(profiles)))
        for level, profile in enumerate(profiles):
            bump = np.outer(*(_centred(profile, size) for size in self.shape[1:]))
            for channel, unit in enumerate(np.eye(channels)):
                energies[channel, 0, level] = np.square(self.apply(unit[:, None, None] * bump)).sum()
        border = padded_border(lambda x: backward(self.steps, forward(self.steps, x)), self.shape)
        return Hint(np.ones((channels, 1, *self.shape[1:])), energies, border)

    def shifted(self, shift: np.ndarray) -> Operator:
        return super().shifted(shift) if None in self.steps else fused(self.steps, shift)


def fused(steps: Sequence[Any], shift: np.ndarray) -> Operator:
    """The product with GᵀG + diag(shift) in one sweep. Each step is a stencil, or an array to multiply by."""
    layers: list[list[Any]] = []  # a stencil, and what its output is multiplied by
    for step in (*steps, *reversed(steps)):
        if isinstance(step, np.ndarray):
            layers[-1][1] = step if layers[-1][1] is None else step * layers[-1][1]
        else:
            returning = len(layers) >= sum(isinstance(each, Stencil) for each in steps)
            layers.append([step.adjoint() if returning else step, None])
    *body, (last, _) = layers
    layout = tuple((stencil.offsets, slopes is not None) for stencil, slopes in layers)
    ones = np.ones((len(shift), 1))
    closing = np.hstack([last.weights.reshape(len(ones), -1), ones])
    weights = flatten([*(stencil.weights for stencil, _ in body), ones, closing], np.dtype(float))
    scales = np.concatenate([shift, *(slopes for _, slopes in body if slopes is not None)], dtype="f4")
    return contract.network_operator(_there_and_back(len(shift), layout), weights, scales)


@lru_cache(maxsize=64)
def _there_and_back(channels: int, layout: tuple[tuple[Offsets, bool], ...]) -> Network:
    network, maps = Network(channels), count(channels)
    planes = network.inputs
    for offsets, scaled in layout[:-1]:
        planes = [network.add(taps_of(planes, offsets), next(maps) if scaled else NONE) for _ in planes]
    contract.close_operator(network, [taps_of(planes, layout[-1][0])] * channels)
    return network


def forward(steps: Sequence[Any], x: np.ndarray) -> np.ndarray:
    """Of a batch. Besides a `Step`, a step may be an array to multiply by, or a function."""
    for step in steps:
        if isinstance(step, Stencil):
            x = run_chain(x, [step])
        else:
            x = squeezed(x) if step is None else step(x) if callable(step) else x * step
    for _ in range(sum(step is None for step in steps)):
        x = unsqueezed(x)
    return x


def backward(steps: Sequence[Any], z: np.ndarray) -> np.ndarray:
    for _ in range(sum(step is None for step in steps)):
        z = squeezed(z)
    for step in reversed(steps):
        if isinstance(step, Stencil):
            z = run_chain(z, [step.adjoint()])
        else:
            z = unsqueezed(z) if step is None else step(z) if callable(step) else z * step
    return z


def squeezed(x: np.ndarray) -> np.ndarray:
    blocks = np.stack([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], axis=2)
    return blocks.reshape(len(x), -1, *blocks.shape[-2:])


def unsqueezed(z: np.ndarray) -> np.ndarray:
    batch, channels, rows, columns = z.shape
    x = np.empty((batch, channels // 4, 2 * rows, 2 * columns), z.dtype)
    for corner in range(4):
        x[..., corner // 2 :: 2, corner % 2 :: 2] = z[:, corner::4]
    return x


def _centred(profile: np.ndarray, size: int) -> np.ndarray:
    start = (len(profile) + size) // 2
    return np.pad(profile, size)[start : start + size]


def column_norms(steps: Sequence[Step], shape: tuple[int, ...], linear: Callable[[np.ndarray], Any]) -> Any:
    """diag(GᵀG), from a small grid: cells beyond the reach of the border all have the same value.

    `linear` applies G to a batch of fields. If it returns a tensor, so does this.
    """
    down, across = (_stand_ins(steps, axis, length) for axis, length in enumerate(shape[1:]))
    small = (shape[0], int(down[-1]) + 1, int(across[-1]) + 1)
    response = linear(np.eye(math.prod(small)).reshape(-1, *small))
    return (response**2).sum((1, 2, 3)).reshape(small)[:, :, across][:, down]


def _stand_ins(steps: Sequence[Step], axis: int, length: int) -> np.ndarray:
    """For each position along an axis, the position in the small grid that sees the same borders."""
    before, after, period = 0, 0, 1
    for step in steps:
        shifts = [offset[axis] for offset in step.offsets] if step else [0]
        before, after = before + period * max(0, *shifts), after - period * min(0, *shifts)
        period *= 1 if step else 2
    before, after = (period * math.ceil(reach / period) for reach in (before, after))
    position, spare = np.arange(length), length - (before + period + after)
    if spare <= 0:
        return position
    inner = np.where(position < before, position, before + (position - before) % period)
    return np.where(position >= length - after, position - spare, inner)
