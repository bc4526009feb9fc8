"""A stencil as one operation of torch's autograd. It runs in numba on the CPU, and in torch elsewhere."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.kernels.network import Network, Offsets, taps_of
from dgmrf.kernels.stencil import Stencil, run_chain

# What torch passes to a custom function. That may set any attribute on it, so torch itself leaves it untyped.
AutogradContext: TypeAlias = Any

_force_torch = ContextVar("force_torch", default=False)


@contextmanager
def torch_backend() -> Iterator[None]:
    """Inside the block, take the path of other devices on the CPU too, so that it can be tested there."""
    token = _force_torch.set(True)
    try:
        yield
    finally:
        _force_torch.reset(token)


@contextmanager
def serial_torch() -> Iterator[None]:
    """Keep torch on one thread inside the block: its idle threads spin, and would take cores from ours."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(threads)


def runs_on_numba(x: Tensor) -> bool:
    """Tell whether our kernels take this tensor, or it is left to torch."""
    return x.device.type == "cpu" and x.dtype in (torch.float32, torch.float64) and not _force_torch.get()


def as_array(x: Tensor) -> np.ndarray:
    """Return a CPU tensor's values as a contiguous array, which shares their memory if it can."""
    return np.ascontiguousarray(x.detach().numpy())


def apply_stencil(x: Tensor, stencil: Stencil[Tensor]) -> Tensor:
    """Apply a stencil to a field (batch, channels, rows, columns). The result is differentiable once."""
    weights = stencil.weights.to(x.dtype)
    bias = None if stencil.bias is None else stencil.bias.to(x.dtype)
    if runs_on_numba(x):
        return _NumbaStencil.apply(x, weights, bias, stencil.offsets)
    return _convolve_in_torch(x, Stencil(weights, stencil.offsets, bias))


@torch.no_grad()
def apply_chain(x: Tensor, stencils: Sequence[Stencil[Tensor]]) -> Tensor:
    """Apply stencils one after another, in a single pass over memory. The result is not differentiable."""
    if runs_on_numba(x) and stencils:
        return torch.from_numpy(run_chain(as_array(x), stencils))
    for stencil in stencils:
        x = apply_stencil(x, stencil)
    return x


def _convolve_in_torch(x: Tensor, stencil: Stencil[Tensor]) -> Tensor:
    """Put the taps into the smallest square filter that holds them, and apply that."""
    radius = max(abs(step) for offset in stencil.offsets for step in offset)
    side = 2 * radius + 1
    places = [(dy + radius) * side + dx + radius for dy, dx in stencil.offsets]
    empty_filter = stencil.weights.new_zeros(*stencil.weights.shape[:2], side * side)
    flat_filter = empty_filter.index_add(2, torch.tensor(places, device=x.device), stencil.weights)
    return torch.nn.functional.conv2d(x, flat_filter.unflatten(2, (side, side)), stencil.bias, padding=radius)


class _NumbaStencil(torch.autograd.Function):
    """A stencil and its gradients, each computed by one sweep."""

    @staticmethod
    def forward(
        ctx: AutogradContext, x: Tensor, weights: Tensor, bias: Tensor | None, offsets: Offsets
    ) -> Tensor:
        ctx.save_for_backward(x, weights)
        ctx.offsets = offsets
        return apply_chain(x, [Stencil(weights, offsets, bias)])

    @staticmethod
    @once_differentiable
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        x, weights = ctx.saved_tensors
        wants_x, wants_weights, wants_bias, _ = ctx.needs_input_grad
        grad_x = apply_chain(grad, [Stencil(weights, ctx.offsets).adjoint()]) if wants_x else None
        grad_weights = _weight_gradient(x, grad, ctx.offsets) if wants_weights else None
        grad_bias = grad.sum((0, 2, 3)) if wants_bias else None
        return grad_x, grad_weights, grad_bias, None


def _weight_gradient(x: Tensor, grad: Tensor, offsets: Offsets) -> Tensor:
    """Return Σ grad[o, i, j] · x[c, i + dyₜ, j + dxₜ] over the batch and the grid, for each o, c and t."""
    input_channels = x.shape[1]
    output_channels = grad.shape[1]
    network = _weight_gradient_network(input_channels, output_channels, offsets)
    both = as_array(torch.cat([x, grad], dim=1))
    no_weights = np.empty(0, both.dtype)
    no_outputs = np.empty((len(x), 0, 0, 0), both.dtype)
    sums = network.run(no_weights, both, no_outputs)
    return torch.from_numpy(sums).to(x.dtype).view(output_channels, input_channels, len(offsets))


@lru_cache(maxsize=256)
def _weight_gradient_network(input_channels: int, output_channels: int, offsets: Offsets) -> Network:
    """Build a network that takes x and then the output's gradient, and probes the latter against x."""
    network = Network(input_channels + output_channels)
    for plane in network.planes[input_channels:]:
        plane.probes = taps_of(range(input_channels), offsets)
    return network


def to_array(tensor: Tensor) -> np.ndarray:
    """Return a float64 copy on the CPU, which is where solves run, whatever the fit's device."""
    return tensor.detach().double().cpu().numpy().copy()


def to_tensor(array: np.ndarray, like: Tensor) -> Tensor:
    """Return a solver's array with the type and on the device of `like`."""
    return torch.from_numpy(array).to(like)
