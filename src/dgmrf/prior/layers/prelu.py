"""The activation of the non-linear model (Section 3.4)."""

import torch
from torch import Tensor, nn

from dgmrf.prior.layers.layer import Layer


class PReLU(Layer):
    """h where h ≥ 0, else αh, with a learned α > 0 that starts at one."""

    def __init__(self) -> None:
        super().__init__()
        self.log_slope = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def forward(self, x: Tensor) -> Tensor:
        # Several times quicker than torch's prelu, whose backward pass is not vectorised.
        return torch.addcmul(x, x.clamp(max=0), self.log_slope.expm1().to(x.dtype))

    def log_jacobian(self, x: Tensor) -> Tensor:
        return self.log_slope * torch.count_nonzero(x < 0) / len(x)

    def inverse(self, z: Tensor) -> Tensor:
        return torch.where(z < 0, z / self.log_slope.exp().to(z.dtype), z)
