"""Layers that only rearrange or mix channels (Section 3.3)."""

import torch
from torch import Tensor, nn
from torch.nn.functional import pixel_shuffle, pixel_unshuffle

from dgmrf.errors import InputError
from dgmrf.kernels.network import CENTRE
from dgmrf.kernels.stencil import Stencil
from dgmrf.prior.layers.layer import LinearLayer, Shape, StencilLayer


class Mixing(StencilLayer):
    """An invertible 1×1 convolution, which makes the order of the channels learnable.

    It multiplies the channels of every cell by one matrix, which starts as the identity.
    """

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.matrix = nn.Parameter(torch.eye(channels, dtype=torch.float64))

    def stencil(self) -> Stencil:
        """Return the matrix as a stencil with a single tap."""
        return Stencil(self.matrix[..., None], CENTRE)

    def log_det(self, shape: Shape) -> Tensor:
        """Return log |det G|, which is the matrix's for each cell."""
        rows, columns = shape[-2:]
        return rows * columns * torch.linalg.slogdet(self.matrix).logabsdet


class Squeeze(LinearLayer):
    """A permutation that turns each 2×2 block of cells into four channels."""

    def forward(self, x: Tensor) -> Tensor:
        """Return x with four times the channels, and half the rows and columns."""
        _require_even_sides(x.shape)
        return pixel_unshuffle(x, 2)

    def linear(self, x: Tensor) -> Tensor:
        """Return the same as `forward`, since there is no bias."""
        return self.forward(x)

    def adjoint(self, z: Tensor) -> Tensor:
        """Put each four channels back as a 2×2 block."""
        return pixel_shuffle(z, 2)

    def inverse(self, z: Tensor) -> Tensor:
        """Return the same as `adjoint`, as for any permutation."""
        return self.adjoint(z)

    def log_det(self, shape: Shape) -> Tensor:
        """Return zero, as for any permutation."""
        return torch.zeros((), dtype=torch.float64)

    def output_shape(self, shape: Shape) -> Shape:
        """Return the shape of a squeezed field. Rows and columns must be even in number."""
        _require_even_sides(shape)
        channels, rows, columns = shape
        return 4 * channels, rows // 2, columns // 2


def _require_even_sides(shape: Shape) -> None:
    rows, columns = shape[-2:]
    if rows % 2 or columns % 2:
        raise InputError(f"A {rows}×{columns} grid cannot be squeezed; pad it to a multiple of `period`.")
