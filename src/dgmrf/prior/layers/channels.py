"""Layers that only rearrange or mix channels (Section 3.3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from dgmrf.errors import InputError
from dgmrf.kernels.stencil import Stencil
from dgmrf.prior.layers.layer import LinearLayer, Shape, StencilLayer


class Mixing(StencilLayer):
    """An invertible 1×1 convolution, which makes the order of the channels learnable."""

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.eye(channels, dtype=torch.float64))

    def stencil(self) -> Stencil:
        return Stencil(self.matrix[..., None], ((0, 0),))

    def log_det(self, shape: Shape) -> Tensor:
        return shape[-2] * shape[-1] * torch.linalg.slogdet(self.matrix).logabsdet


class Squeeze(LinearLayer):
    """Turns each 2×2 block of cells into four channels: a permutation."""

    def forward(self, x: Tensor) -> Tensor:
        self.output_shape(x.shape[1:])
        return pixel_unshuffle(x, 2)

    def adjoint(self, z: Tensor) -> Tensor:
        return pixel_shuffle(z, 2)

    linear = forward
    inverse = adjoint

    def log_det(self, shape: Shape) -> Tensor:
        return torch.zeros((), dtype=torch.float64)

    def output_shape(self, shape: Shape) -> Shape:
        channels, rows, columns = shape
        if rows % 2 or columns % 2:
            raise InputError(f"A {rows}×{columns} grid cannot be squeezed; pad it to a multiple of `period`.")
        return 4 * channels, rows // 2, columns // 2
