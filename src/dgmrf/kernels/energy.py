"""The energy ‖g(x)‖² of a chain of stencils g, with all its gradients from the same sweep.

The sweep runs the chain, and then its adjoint on the result. On the way back, each plane is half the gradient
of the energy in the plane that it mirrors. Its inner products with that layer's inputs are then half the
gradients in the layer's weights, and its sum is half the gradient in the bias.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from dgmrf.kernels.autograd import AutogradContext, apply_stencil, as_array, runs_on_numba
from dgmrf.kernels.compiled import kernel
from dgmrf.kernels.network import CENTRE, BoundNetwork, Network, mirrored, taps_of
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.stencil import LayerLayout, Stencil, biases_of, flatten, layout_of
from dgmrf.kernels.threads import thread_map

Stencils = Sequence[Stencil[Tensor]]
NoiseKey = tuple[int, int]  # the seed, and the number of the sample

# Samples are summed in this many groups on any number of threads, so that rounding stays the same. Each group
# needs gradient fields of its own; two was set by judgement.
_SAMPLE_GROUPS = 2


def chain_energy(x: Tensor, stencils: Stencils) -> Tensor:
    """Return the sum of squares of the chain's output, over a batch x of (batch, channels, rows, columns)."""
    if runs_on_numba(x) and stencils:
        return _FusedEnergy.apply(stencils, [], x, None, *_parameters(stencils))
    for stencil in stencils:
        x = apply_stencil(x, stencil)
    return x.square().sum()


def sampled_energy(mean: Tensor, sd: Tensor, stencils: Stencils, n_samples: int, seed: int) -> Tensor:
    """Return the mean of ‖g(mean + sd · ε)‖² over draws of standard normal ε.

    `mean` and `sd` are (1, channels, rows, columns). A seed gives the same draws on every device.
    """
    keys = [(seed, sample) for sample in range(n_samples)]
    if runs_on_numba(mean) and stencils:
        return _FusedEnergy.apply(stencils, keys, mean, sd, *_parameters(stencils))
    shape = tuple(mean.shape[1:])
    noise = torch.from_numpy(np.stack([white_noise(shape, key) for key in keys]))
    return chain_energy(mean + sd * noise.to(mean), stencils) / n_samples


def _parameters(stencils: Stencils) -> list[Tensor | None]:
    """List the weights and biases, last layer first: the order in which the probes report their gradients."""
    return [tensor for stencil in reversed(stencils) for tensor in (stencil.weights, stencil.bias)]


@lru_cache(maxsize=256)
def _there_and_back(channels: int, layout: tuple[LayerLayout, ...]) -> Network:
    """Build the network of the inputs, a plane of ones, the chain and then its adjoint.

    Each returning plane probes its layer's inputs, and then the ones. The chain's outputs are the first to
    return, and before those probes each has one of itself, which gives the energy.
    """
    network = Network(channels)
    ones = network.add([])  # by its bias

    planes = network.inputs
    layer_inputs = []
    for layer in layout:
        layer_inputs.append(planes)
        planes = network.add_layer(planes, layer.offsets, layer.output_channels)
    for plane in planes:
        network.planes[plane].probes = taps_of([plane], CENTRE)

    for layer, sources in zip(reversed(layout), reversed(layer_inputs), strict=True):
        for plane in planes:
            network.planes[plane].probes += taps_of(sources, layer.offsets) + taps_of([ones], CENTRE)
        planes = network.add_layer(planes, mirrored(layer.offsets), len(sources))
    network.set_outputs(planes)
    return network


def _bind_chain(stencils: Stencils, field: np.ndarray) -> BoundNetwork:
    """Put a chain's weights into its `_there_and_back`, for fields like this one."""
    channels = stencils[0].weights.shape[1]
    adjoints = [stencil.adjoint() for stencil in reversed(stencils)]
    weights = flatten([stencil.weights for stencil in (*stencils, *adjoints)], field.dtype)
    biases = flatten(
        [np.zeros(channels), np.ones(1), *biases_of(stencils), *biases_of(adjoints)], field.dtype
    )
    return _there_and_back(channels, layout_of(stencils)).bind(weights, field.shape[2:], biases)


def _read_probes(probe_sums: np.ndarray, stencils: Stencils) -> tuple[float, list[np.ndarray]]:
    """Split the probes' sums into the energy, and half its gradients in the order of `_parameters`."""
    energy = 0.0
    grads = []
    start = 0
    for index, stencil in enumerate(reversed(stencils)):
        output_channels, input_channels, taps = stencil.weights.shape
        energy_probes = 1 if index == 0 else 0
        probes_a_plane = energy_probes + input_channels * taps + 1
        end = start + output_channels * probes_a_plane
        by_plane = probe_sums[start:end].reshape(output_channels, probes_a_plane)
        energy += by_plane[:, :energy_probes].sum()
        grads.append(by_plane[:, energy_probes:-1].reshape(stencil.weights.shape))
        grads.append(by_plane[:, -1])
        start = end
    return energy, grads


@kernel
def _perturb(mean: np.ndarray, sd: np.ndarray, noise: np.ndarray, out: np.ndarray) -> None:
    """Set `out` to mean + sd · noise. All are flat."""
    for i in range(len(out)):
        out[i] = mean[i] + sd[i] * noise[i]


@kernel
def _accumulate(grad: np.ndarray, noise: np.ndarray, grad_mean: np.ndarray, grad_sd: np.ndarray) -> None:
    """Pass the gradient in mean + sd · noise back to those in the mean and the sd. All are flat."""
    for i in range(len(grad)):
        grad_mean[i] += grad[i]
        grad_sd[i] += grad[i] * noise[i]


class _SampleSums(NamedTuple):
    """What the sweeps gave, added up over samples. The gradients are half of the energy's."""

    probe_sums: np.ndarray
    grad_mean: np.ndarray
    grad_sd: np.ndarray


def _sum_over_samples(
    network: BoundNetwork, mean: np.ndarray, sd: np.ndarray, keys: list[NoiseKey]
) -> _SampleSums:
    """Sweep mean + sd · ε, for the noise ε of each key."""

    def sum_over_group(group: list[NoiseKey]) -> _SampleSums:
        x = np.empty_like(mean)
        grad_x = np.empty_like(mean)
        grad_mean = np.zeros_like(mean)
        grad_sd = np.zeros_like(mean)
        probe_sums = []
        for key in group:
            noise = white_noise(mean.shape[1:], key).ravel()
            _perturb(mean.ravel(), sd.ravel(), noise, x.ravel())
            probe_sums.append(network.run(x, grad_x, in_bands=False))  # the samples are what threads share
            _accumulate(grad_x.ravel(), noise, grad_mean.ravel(), grad_sd.ravel())
        return _SampleSums(np.sum(probe_sums, axis=0), grad_mean, grad_sd)

    groups = [keys[first::_SAMPLE_GROUPS] for first in range(min(_SAMPLE_GROUPS, len(keys)))]
    totals, *other_groups = thread_map(sum_over_group, groups)
    for group_totals in other_groups:
        for total, part in zip(totals, group_totals, strict=True):
            total += part
    return totals


class _FusedEnergy(torch.autograd.Function):
    """The energy of x or, given `sd`, its mean over a sample for each key, found with its gradients."""

    @staticmethod
    def forward(
        ctx: AutogradContext,
        stencils: Stencils,
        keys: list[NoiseKey],
        x: Tensor,
        sd: Tensor | None,
        *parameters: Tensor | None,  # those in `stencils`: autograd sees only tensors that are arguments
    ) -> Tensor:
        field = as_array(x)
        network = _bind_chain(stencils, field)
        if sd is None:
            ctx.sample_count = 1
            grad_x = np.empty_like(field)
            grad_sd = None
            probe_sums = network.run(field, grad_x)
        else:
            ctx.sample_count = len(keys)
            sd_field = as_array(sd.to(x).expand_as(x))
            probe_sums, grad_x, grad_sd = _sum_over_samples(network, field, sd_field, keys)
        energy, parameter_grads = _read_probes(probe_sums, stencils)
        ctx.half_grads = [None, None, grad_x, grad_sd, *parameter_grads]  # one for each argument
        return x.new_tensor(energy / ctx.sample_count)

    @staticmethod
    @once_differentiable
    def backward(ctx: AutogradContext, grad: Tensor) -> tuple[Tensor | None, ...]:
        factor = 2 * float(grad) / ctx.sample_count
        return tuple(
            torch.from_numpy(factor * half_grad) if is_wanted else None
            for half_grad, is_wanted in zip(ctx.half_grads, ctx.needs_input_grad, strict=True)
        )
