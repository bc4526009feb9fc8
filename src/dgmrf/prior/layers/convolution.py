"""The convolutional layer of Section 3.1, block triangular across channels as in Section 3.3."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dgmrf.kernels.stencil import Stencil
from dgmrf.prior.layers.filter import Filter
from dgmrf.prior.layers.layer import Shape, StencilLayer


class Convolution(StencilLayer):
    """A zero-padded convolution whose matrix is block triangular, so that its determinant is cheap.

    Each channel goes through one of the `filters`, which are the blocks on the diagonal and must all have the
    same offsets. Each channel also feeds those later in `order`, through free taps that start at zero. With
    `intrinsic`, every such block sums to zero; the filters see to their own sums.
    """

    def __init__(
        self,
        filters: Sequence[Filter],
        order: Sequence[int] | None = None,
        bias: bool = True,
        intrinsic: bool = False,
    ) -> None:
        super().__init__()
        channels = len(filters)
        if order is None:
            order = range(channels)
        # A ModuleList does not tell the type of its items.
        self.filters: Sequence[Filter] = nn.ModuleList(filters)  # type: ignore[assignment]
        self.offsets = filters[0].offsets
        self.intrinsic = intrinsic

        # Row k of `blocks` holds the taps from the channel `sources[k]` to the channel `targets[k]`.
        self.sources: list[int] = []
        self.targets: list[int] = []
        for later in range(channels):
            for earlier in range(later):
                self.sources.append(order[earlier])
                self.targets.append(order[later])
        blocks = torch.zeros(len(self.targets), len(self.offsets), dtype=torch.float64)
        self.blocks = nn.Parameter(blocks) if channels > 1 else None
        self.bias = nn.Parameter(torch.zeros(channels, dtype=torch.float64)) if bias else None

    def stencil(self) -> Stencil:
        """Return the whole layer as one stencil, with weights of shape (channels, channels, taps)."""
        if self.blocks is None:
            return Stencil(self.filters[0].taps()[None, None], self.offsets, self.bias)
        diagonal = torch.stack([filter.taps() for filter in self.filters], dim=1)
        weights = torch.diag_embed(diagonal, dim1=0, dim2=1).clone()
        blocks: Tensor = self.blocks
        if self.intrinsic:
            blocks = blocks - blocks.mean(dim=1, keepdim=True)
        weights[self.targets, self.sources] = blocks
        return Stencil(weights, self.offsets, self.bias)

    def log_det(self, shape: Shape) -> Tensor:
        """Return log |det G|, which is the sum of the filters' own."""
        rows, columns = shape[-2:]
        return torch.stack([filter.log_det(rows, columns) for filter in self.filters]).sum()
