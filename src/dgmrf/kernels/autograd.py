"""The stencil as one autograd operation: numba on the CPU, torch on any other device."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.kernels.network import Network, Offsets, taps_of
from dgmrf.kernels.stencil import Stencil, run_chain

_force_torch = ContextVar("force_torch", default=False)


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
    return torch.from_numpy(run_chain(as_array(x), stencils))


def as_array(x: Tensor) -> np.ndarray:
    return np.ascontiguousarray(x.detach().numpy())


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
