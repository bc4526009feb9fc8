"""diag(GᵀG) from a small grid: cells beyond the reach of the border all have the same value."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from dgmrf.prior.layer import LinearLayer, Shape, StencilLayer


def column_norms(layers: Sequence[LinearLayer], shape: Shape) -> Tensor:
    """‖G eᵢ‖² for every cell i of a (channels, rows, columns) field."""
    channels, rows, columns = shape
    like = next(layer for layer in layers if isinstance(layer, StencilLayer)).stencil().weights
    down, across = (_stand_ins(layers, axis, n).to(like.device) for axis, n in enumerate((rows, columns)))
    small = (channels, int(down[-1]) + 1, int(across[-1]) + 1)
    response = torch.eye(math.prod(small), dtype=like.dtype, device=like.device).reshape(-1, *small)
    for layer in layers:
        response = layer.linear(response)
    norms = response.square().sum(dim=(1, 2, 3)).reshape(small)
    return norms.index_select(2, across).index_select(1, down)


def _stand_ins(layers: Sequence[LinearLayer], axis: int, length: int) -> Tensor:
    """For each position along an axis, the position in the small grid that sees the same borders."""
    before = after = 0
    period = 1
    for layer in layers:
        if isinstance(layer, StencilLayer):
            shifts = [offset[axis] for offset in layer.stencil().offsets]
            before += period * max(0, *shifts)
            after -= period * min(0, *shifts)
        else:
            period *= 2  # a squeeze
    before, after = (period * math.ceil(reach / period) for reach in (before, after))
    position = torch.arange(length)
    spare = length - (before + period + after)
    if spare <= 0:
        return position
    inner = torch.where(position < before, position, before + (position - before) % period)
    return torch.where(position >= length - after, position - spare, inner)
