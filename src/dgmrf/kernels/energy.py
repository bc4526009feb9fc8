"""‖g(x)‖² for a chain of stencils g, with all its gradients from the same sweep."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.kernels.autograd import apply_stencil, as_array, runs_on_numba
from dgmrf.kernels.compiled import compiled
from dgmrf.kernels.network import CENTRE, Network, mirrored, taps_of
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.stencil import Layout, Stencil, flatten, layout_of, plane_biases
from dgmrf.kernels.threads import thread_map


def chain_energy(x: Tensor, stencils: Sequence[Stencil]) -> Tensor:
    """The sum of squares of the chain's output, over the whole batch."""
    if runs_on_numba(x) and stencils:
        return _FusedEnergy.apply(stencils, None, x, None, *_parameters(stencils))
    for stencil in stencils:
        x = apply_stencil(x, stencil)
    return x.square().sum()


def sampled_energy(
    mean: Tensor, sd: Tensor, stencils: Sequence[Stencil], n_samples: int, seed: int
) -> Tensor:
    """The mean of ‖g(mean + sd · ε)‖² over draws of ε, for `mean` and `sd` of shape (1, C, rows, columns)."""
    keys = [(seed, sample) for sample in range(n_samples)]
    if runs_on_numba(mean) and stencils:
        return _FusedEnergy.apply(stencils, keys, mean, sd, *_parameters(stencils))
    noise = torch.from_numpy(np.stack([white_noise(tuple(mean.shape[1:]), key) for key in keys]))
    return chain_energy(mean + sd * noise.to(mean), stencils) / n_samples


def _parameters(stencils: Sequence[Stencil]) -> list[Tensor | None]:
    """Weights and biases, last layer first: the order in which the probes report their gradients."""
    return [tensor for stencil in reversed(stencils) for tensor in (stencil.weights, stencil.bias)]


@lru_cache(maxsize=256)
def _there_and_back(channels: int, layout: Layout) -> Network:
    """The chain, then its adjoint. Each returning plane probes its layer's input and a plane of ones."""
    network = Network(channels)
    ones = network.add([])
    hidden = [network.inputs]
    for offsets, width in layout:
        hidden.append(network.add_layer(hidden[-1], offsets, width))
    returning = hidden.pop()
    for plane in returning:
        network.planes[plane].probes = taps_of([plane], CENTRE)
    for offsets, _ in reversed(layout):
        sources = hidden.pop()
        for plane in returning:
            network.planes[plane].probes += taps_of(sources, offsets) + taps_of([ones], CENTRE)
        returning = network.add_layer(returning, mirrored(offsets), len(sources))
    network.set_outputs(returning)
    return network


class _Sweep:
    """The energy of fields of one dtype, and half of its gradients."""

    def __init__(self, stencils: Sequence[Stencil], dtype: np.dtype) -> None:
        self.stencils, channels = stencils, stencils[0].weights.shape[1]
        self.network = _there_and_back(channels, layout_of(stencils))
        adjoints = [stencil.adjoint() for stencil in reversed(stencils)]
        self.weights = flatten([stencil.weights for stencil in (*stencils, *adjoints)], dtype)
        forward = plane_biases(stencils, dtype)[channels:]
        self.biases = np.zeros(len(self.network.planes), dtype)
        self.biases[channels : channels + 1 + len(forward)] = [1, *forward]

    def __call__(self, x: np.ndarray, in_bands: bool = True) -> tuple[np.ndarray, np.ndarray]:
        grad_x = np.empty_like(x)
        return self.network.run(self.weights, x, grad_x, self.biases, in_bands=in_bands), grad_x

    def unpack(self, sums: np.ndarray) -> tuple[float, list[np.ndarray]]:
        energy, grads = 0.0, []
        for index, stencil in enumerate(reversed(self.stencils)):
            shape, extra = stencil.weights.shape, 1 if index else 2
            block, sums = np.split(sums, [shape[0] * (shape[1] * shape[2] + extra)])
            block = block.reshape(shape[0], -1)
            if index == 0:
                energy, block = block[:, 0].sum(), block[:, 1:]
            grads += [block[:, :-1].reshape(shape), block[:, -1]]
        return energy, grads


@compiled
def _perturb(mean: np.ndarray, sd: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    for i in range(len(out)):
        out[i] = mean[i] + sd[i] * noise[i]


@compiled
def _accumulate(grad: np.ndarray, noise: np.ndarray, grad_mean: np.ndarray, grad_sd: np.ndarray) -> None:
    for i in range(len(grad)):
        grad_mean[i] += grad[i]
        grad_sd[i] += grad[i] * noise[i]


def _over_samples(
    sweep: _Sweep, mean: np.ndarray, sd: np.ndarray, keys: list[tuple[int, int]]
) -> list[np.ndarray]:
    """Probe sums and the half gradients in `mean` and `sd`, summed over the samples."""

    def run_group(group: list[tuple[int, int]]) -> list[np.ndarray]:
        x, grad_mean, grad_sd, sums = np.empty_like(mean), np.zeros_like(mean), np.zeros_like(mean), []
        for key in group:
            noise = white_noise(mean.shape[1:], key).ravel()
            _perturb(mean.ravel(), sd.ravel(), noise, x.ravel())
            sample_sums, grad = sweep(x, in_bands=False)  # the samples are what is shared out
            _accumulate(grad.ravel(), noise, grad_mean.ravel(), grad_sd.ravel())
            sums.append(sample_sums)
        return [np.sum(sums, axis=0), grad_mean, grad_sd]

    # Fixed groups, so that rounding does not depend on the number of threads.
    totals, *others = thread_map(run_group, [keys[start::2] for start in range(min(2, len(keys)))])
    for other in others:
        for total, part in zip(totals, other, strict=True):
            total += part
    return totals


class _FusedEnergy(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, stencils: Sequence[Stencil], keys: Any, x: Tensor, sd: Tensor | None, *parameters: Any
    ) -> Tensor:
        field = as_array(x)
        sweep = _Sweep(stencils, field.dtype)
        if sd is None:
            ctx.count, (sums, grad_x), grad_sd = 1, sweep(field), None
        else:
            ctx.count = len(keys)
            sums, grad_x, grad_sd = _over_samples(sweep, field, as_array(sd.to(x).expand_as(x)), keys)
        energy, grads = sweep.unpack(sums)
        ctx.half_grads = [None, None, grad_x, grad_sd, *grads]
        return x.new_tensor(energy / ctx.count)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        factor = 2 * float(grad) / ctx.count
        pairs = zip(ctx.half_grads, ctx.needs_input_grad, strict=True)
        return tuple(torch.from_numpy(factor * half) if wanted else None for half, wanted in pairs)
