"""Stencils, and chains of them applied to plain arrays."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING, Generic, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from dgmrf.kernels.network import Network, Offsets, mirrored

if TYPE_CHECKING:
    from torch import Tensor

# A stencil holds tensors while it is trained, and arrays once it is fitted.
Values = TypeVar("Values", bound="np.ndarray | Tensor")


class Stencil(NamedTuple, Generic[Values]):
    """A convolution of a field x that is zero outside the grid.

    out[o, i, j] = bias[o] + Σ weights[o, c, t] · x[c, i + dyₜ, j + dxₜ], summed over channels c and taps t.
    """

    weights: Values  # (output channels, input channels, taps)
    offsets: Offsets  # (dy, dx) for each tap
    bias: Values | None = None  # (output channels,)

    def adjoint(self) -> "Stencil[Values]":
        """Return the transpose of the linear part. It has no bias."""
        transposed = cast(Values, self.weights.swapaxes(0, 1))
        return Stencil(transposed, mirrored(self.offsets))


class LayerLayout(NamedTuple):
    """All of a stencil that shapes its network, so that networks can be cached whatever the weights."""

    offsets: Offsets
    output_channels: int


def run_chain(x: np.ndarray, stencils: Sequence[Stencil]) -> np.ndarray:
    """Apply stencils one after another to (batch, channels, rows, columns), in a single pass over memory."""
    batch, channels, rows, columns = x.shape
    layout = layout_of(stencils)
    weights = flatten([stencil.weights for stencil in stencils], x.dtype)
    biases = None
    if any(stencil.bias is not None for stencil in stencils):
        biases = flatten([np.zeros(channels), *biases_of(stencils)], x.dtype)  # the input planes come first
    out = np.empty((batch, layout[-1].output_channels, rows, columns), x.dtype)
    _chain_network(channels, layout).run(weights, np.ascontiguousarray(x), out, biases)
    return out


def flatten(weights: Sequence[ArrayLike], dtype: np.dtype) -> np.ndarray:
    """Join arrays, or tensors that need no gradient, into one flat array."""
    return np.concatenate([np.asarray(part) for part in weights], axis=None, dtype=dtype)


def layout_of(stencils: Sequence[Stencil]) -> tuple[LayerLayout, ...]:
    """Describe a chain of stencils without its weights."""
    return tuple(LayerLayout(stencil.offsets, stencil.weights.shape[0]) for stencil in stencils)


def biases_of(stencils: Sequence[Stencil]) -> list[ArrayLike]:
    """List each stencil's bias, with zeros for one that has none."""
    return [np.zeros(len(stencil.weights)) if stencil.bias is None else stencil.bias for stencil in stencils]


@lru_cache(maxsize=256)
def _chain_network(channels: int, layout: tuple[LayerLayout, ...]) -> Network:
    network = Network(channels)
    planes = network.inputs
    for layer in layout:
        planes = network.add_layer(planes, layer.offsets, layer.output_channels)
    network.set_outputs(planes)
    return network
