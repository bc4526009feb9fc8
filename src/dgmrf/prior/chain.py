"""The paper's linear prior, fitted and in plain arrays: G is a chain of zero-padded stencils and squeezes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from dgmrf.kernels.network import Network, taps_of
from dgmrf.kernels.pyramid import bumps, level_count
from dgmrf.kernels.stencil import Stencil, flatten, run_chain
from dgmrf.prior import contract
from dgmrf.prior.border import padded_border
from dgmrf.prior.contract import Hint, LinearPrior, Operator, sparse_log_det, stencil_matrix

Step = Stencil | None  # None is a squeeze, which turns each 2×2 block of cells into four channels


class Chain(LinearPrior):
    """Squeezes are undone at the end, so that z has the shape of x."""

    def __init__(self, steps: Sequence[Step], shape: tuple[int, ...]) -> None:
        self.shape = self.innovations_shape = shape
        self.steps = [step and step._replace(bias=None) for step in steps]
        self.bias = _forward(steps, np.zeros((1, *shape)))[0]
        self.diagonal = column_norms(steps, shape, lambda x: _forward(self.steps, x))

    def apply(self, x: np.ndarray) -> np.ndarray:
        return _forward(self.steps, x[None])[0]

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return _backward(self.steps, z[None])[0]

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
        border = padded_border(lambda x: _backward(self.steps, _forward(self.steps, x)), self.shape)
        return Hint(np.ones((channels, 1, *self.shape[1:])), energies, border)

    def shifted(self, shift: np.ndarray) -> Operator:
        return (
            super().shifted(shift) if None in self.steps else contract.network_operator(*self._fused, shift)
        )

    @cached_property
    def _fused(self) -> tuple[Network, np.ndarray]:
        stencils = [step for step in self.steps if step]
        *body, last = stencils + [stencil.adjoint() for stencil in reversed(stencils)]
        network, ones = Network(self.shape[0]), np.ones((self.shape[0], 1))
        planes = network.inputs
        for stencil in body:
            planes = network.add_layer(planes, stencil.offsets, len(stencil.weights))
        contract.close_operator(network, [taps_of(planes, last.offsets)] * self.shape[0])
        closing = np.hstack([last.weights.reshape(len(ones), -1), ones])
        return network, flatten([*(stencil.weights for stencil in body), ones, closing], np.dtype(float))


def _forward(steps: Sequence[Step], x: np.ndarray) -> np.ndarray:
    for step in steps:
        x = run_chain(x, [step]) if step else _squeezed(x)
    for _ in range(steps.count(None)):
        x = _unsqueezed(x)
    return x


def _backward(steps: Sequence[Step], z: np.ndarray) -> np.ndarray:
    for _ in range(steps.count(None)):
        z = _squeezed(z)
    for step in reversed(steps):
        z = run_chain(z, [step.adjoint()]) if step else _unsqueezed(z)
    return z


def _squeezed(x: np.ndarray) -> np.ndarray:
    blocks = np.stack([x[..., i::2, j::2] for i in (0, 1) for j in (0, 1)], axis=2)
    return blocks.reshape(len(x), -1, *blocks.shape[-2:])


def _unsqueezed(z: np.ndarray) -> np.ndarray:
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
