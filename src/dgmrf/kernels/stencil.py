"""The stencil as one autograd operation: numba on the CPU, torch on any other device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.kernels.network import Network, taps_of
from dgmrf.kernels.offsets import Offsets, mirrored

# What a network needs to know of a chain: each layer's offsets and output channels.
Layout = tuple[tuple[Offsets, int], ...]

_force_torch = ContextVar("force_torch", default=False)


class Stencil(NamedTuple):
    """out[o, i, j] = bias[o] + Σ weights[o, c, t] · x[c, i + dy_t, j + dx_t], with zeros outside the grid."""

    weights: Tensor
    offsets: Offsets
    bias: Tensor | None = None

    def adjoint(self) -> "Stencil":
        return Stencil(self.weights.transpose(0, 1), mirrored(self.offsets))


@contextmanager
def torch_backend() -> Iterator[None]:
    """Take the path of other devices on the CPU too, so that it can be tested there."""
    token = _force_torch.set(True)
    try:
        yield
    finally:
        _force_torch.reset(token)


@contextmanager
def serial_torch() -> Iterator[None]:
    """For work that is mostly in our kernels: torch's idle threads spin, and would take cores from them."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def runs_on_numba(x: Tensor) -> bool:
    return x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64) and not _force_torch.get()


def apply_stencil(x: Tensor, stencil: Stencil) -> Tensor:
    """Apply a stencil to a field (batch, channels, rows, columns). Differentiable once."""
    weights, offsets, bias = stencil
    weights, bias = weights.to(x.dtype), None if bias is None else bias.to(x.dtype)
    if runs_on_numba(x):
        return _NumbaStencil.apply(x, weights, bias, offsets)
    radius = max(abs(step) for offset in offsets for step in offset)
    side = 2 * radius + 1
    places = torch.tensor([(dy + radius) * side + dx + radius for dy, dx in offsets], device=x.device)
    dense = weights.new_zeros(*weights.shape[:2], side * side).index_add(2, places, weights)
    return torch.nn.functional.conv2d(x, dense.unflatten(2, (side, side)), bias, padding=radius)


@torch.no_grad()
def apply_chain(x: Tensor, stencils: Sequence[Stencil]) -> Tensor:
    """Apply stencils one after another, in a single pass over memory. Not differentiable."""
    if not runs_on_numba(x) or not stencils:
        for stencil in stencils:
            x = apply_stencil(x, stencil)
        return x
    inputs = as_array(x)
    outputs = np.empty((len(x), len(stencils[-1].weights), *x.shape[2:]), inputs.dtype)
    weights = flatten([stencil.weights for stencil in stencils], inputs.dtype)
    _chain(x.shape[1], layout_of(stencils)).run(
        weights, inputs, outputs, plane_biases(stencils, inputs.dtype)
    )
    return torch.from_numpy(outputs)


def as_array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.detach().numpy())


def flatten(tensors: Sequence[Tensor], dtype: np.dtype) -> np.ndarray:
    return np.concatenate([tensor.detach().numpy().ravel() for tensor in tensors], dtype=dtype)


def layout_of(stencils: Sequence[Stencil]) -> Layout:
    return tuple((stencil.offsets, stencil.weights.shape[0]) for stencil in stencils)


def plane_biases(stencils: Sequence[Stencil], dtype: np.dtype) -> np.ndarray:
    """The biases of a chain's planes, its inputs first."""
    parts = [np.zeros(stencils[0].weights.shape[1])]
    parts += [np.zeros(weights.shape[0]) if bias is None else as_array(bias) for weights, _, bias in stencils]
    return np.concatenate(parts, dtype=dtype)


@lru_cache(maxsize=256)
def _chain(channels: int, layout: Layout) -> Network:
    network = Network(channels)
    planes = network.inputs
    for offsets, width in layout:
        planes = network.add_layer(planes, offsets, width)
    network.set_outputs(planes)
    return network


@lru_cache(maxsize=256)
def _weight_gradient(channels: int, offsets: Offsets, width: int) -> Network:
    """Takes x and then the output's gradient; probes each channel of the second against the first."""
    network = Network(channels + width)
    for plane in network.planes[channels:]:
        plane.probes = taps_of(range(channels), offsets)
    return network


class _NumbaStencil(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, weights: Tensor, bias: Tensor | None, offsets: Offsets) -> Tensor:
        ctx.save_for_backward(x, weights)
        ctx.offsets = offsets
        return apply_chain(x, [Stencil(weights, offsets, bias)])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weights = ctx.saved_tensors
        wants_x, wants_weights, wants_bias, _ = ctx.needs_input_grad
        grad_x = apply_chain(grad, [Stencil(weights, ctx.offsets).adjoint()]) if wants_x else None
        grad_weights = None
        if wants_weights:
            both = as_array(torch.cat([x, grad], dim=1))
            network = _weight_gradient(x.shape[1], ctx.offsets, len(weights))
            sums = network.run(np.empty(0, both.dtype), both, np.empty((len(x), 0, 0, 0), both.dtype))
            grad_weights = torch.from_numpy(sums).to(x.dtype).view(weights.shape)
        return grad_x, grad_weights, grad.sum((0, 2, 3)) if wants_bias else None, None
