"""The convolutional layer of Section 3.1, block triangular across channels as in Section 3.3."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from dgmrf.kernels.stencil import Stencil
from dgmrf.prior.layers.filter import Filter
from dgmrf.prior.layers.layer import Shape, StencilLayer


class Convolution(StencilLayer):
    """One filter for each channel on the diagonal, and free taps from each channel to those later in `order`.

    With `intrinsic`, the free blocks sum to zero; the filters see to their own.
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
        order = range(channels) if order is None else order
        self.filters: Sequence[Filter] = nn.ModuleList(filters)  # type: ignore[assignment]
        self.offsets = filters[0].offsets
        self.intrinsic = intrinsic
        self.targets = [order[i] for i in range(channels) for _ in range(i)]
        self.sources = [order[j] for i in range(channels) for j in range(i)]
        blocks = torch.zeros(len(self.targets), len(self.offsets), dtype=torch.float64)
        self.blocks = nn.Parameter(blocks) if channels > 1 else None
        self.bias = nn.Parameter(torch.zeros(channels, dtype=torch.float64)) if bias else None

    def stencil(self) -> Stencil:
        if self.blocks is None:
            return Stencil(self.filters[0].taps()[None, None], self.offsets, self.bias)
        weights = torch.diag_embed(
            torch.stack([f.taps() for f in self.filters], dim=1), dim1=0, dim2=1
        ).clone()
        blocks = self.blocks - self.blocks.mean(dim=1, keepdim=True) if self.intrinsic else self.blocks
        weights[self.targets, self.sources] = blocks
        return Stencil(weights, self.offsets, self.bias)

    def log_det(self, shape: Shape) -> Tensor:
        return torch.stack([f.log_det(*shape[-2:]) for f in self.filters]).sum()
