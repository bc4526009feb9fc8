"""Chains of stencils on plain arrays."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dgmrf.kernels.network import Network, Offsets, mirrored

# What a network needs to know of a chain: each layer's offsets and output channels.
Layout = tuple[tuple[Offsets, int], ...]


class Stencil(NamedTuple):
    """out[o, i, j] = bias[o] + Σ weights[o, c, t] · x[c, i + dy_t, j + dx_t], with zeros outside the grid."""

    weights: Any  # an array or a tensor, and so is the bias
    offsets: Offsets
    bias: Any = None

    def adjoint(self) -> "Stencil":
        return Stencil(self.weights.swapaxes(0, 1), mirrored(self.offsets))


def run_chain(x: np.ndarray, stencils: Sequence[Stencil]) -> np.ndarray:
    """Apply stencils one after another to (batch, channels, rows, columns), in a single pass over memory."""
    out = np.empty((len(x), len(stencils[-1].weights), *x.shape[2:]), x.dtype)
    weights, network = (
        flatten([s.weights for s in stencils], x.dtype),
        _chain(x.shape[1], layout_of(stencils)),
    )
    network.run(weights, np.ascontiguousarray(x), out, plane_biases(stencils, x.dtype))
    return out


def flatten(weights: Sequence[Any], dtype: np.dtype) -> np.ndarray:
    return np.concatenate([np.asarray(each).ravel() for each in weights], dtype=dtype)


def layout_of(stencils: Sequence[Stencil]) -> Layout:
    return tuple((stencil.offsets, stencil.weights.shape[0]) for stencil in stencils)


def plane_biases(stencils: Sequence[Stencil], dtype: np.dtype) -> np.ndarray:
    """The biases of a chain's planes, its inputs first."""
    biases = [np.zeros(len(weights)) if bias is None else bias for weights, _, bias in stencils]
    return flatten([np.zeros(stencils[0].weights.shape[1]), *biases], dtype)


@lru_cache(maxsize=256)
def _chain(channels: int, layout: Layout) -> Network:
    network = Network(channels)
    planes = network.inputs
    for offsets, width in layout:
        planes = network.add_layer(planes, offsets, width)
    network.set_outputs(planes)
    return network
