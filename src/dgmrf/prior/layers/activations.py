"""The paper's activation (Section 3.4), and a smooth one. Both start as the identity."""

import torch
from torch import Tensor, nn

from dgmrf.methods.deep.activation import Activation
from dgmrf.prior.layers.layer import Layer

_MOST_LOG_SLOPE = 2.0  # beyond it, the ties in rounded data would draw the density into a spike
_BISECTIONS = 60


class Elementwise(Layer):
    def curve(self) -> Activation:
        """In tensors."""
        raise NotImplementedError

    def suit(self, x: Tensor) -> None:
        """Take a starting scale from this input, while the layer is still the identity."""


class PReLU(Elementwise):
    """h where h ≥ 0, else αh, with a learned α > 0."""

    def __init__(self) -> None:
        super().__init__()
        self.log_slope = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def curve(self) -> Activation:
        slope = self.log_slope.exp()
        return Activation(slope, torch.ones_like(slope), torch.zeros_like(slope))

    def forward(self, x: Tensor) -> Tensor:
        # Several times quicker than torch's prelu, whose backward pass is not vectorised.
        return torch.addcmul(x, x.clamp(max=0), self.log_slope.expm1().to(x.dtype))

    def log_jacobian(self, x: Tensor) -> Tensor:
        return self.log_slope * torch.count_nonzero(x < 0) / len(x)

    def inverse(self, z: Tensor) -> Tensor:
        return torch.where(z < 0, z / self.log_slope.exp().to(z.dtype), z)


class Smooth(Elementwise):
    """Slopes under one give its input long tails, as edges need. Its log-Jacobian has a gradient in x."""

    def __init__(self) -> None:
        super().__init__()
        self.slopes = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.log_knee = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def curve(self) -> Activation:
        left, right = torch.exp(_MOST_LOG_SLOPE * torch.tanh(self.slopes / _MOST_LOG_SLOPE))
        return Activation(left, right, self.log_knee.exp())

    @torch.no_grad()
    def suit(self, x: Tensor) -> None:
        self.log_knee.copy_(x.square().mean().log() / 2)

    def forward(self, x: Tensor) -> Tensor:
        return self.curve()(x)[0]

    def log_jacobian(self, x: Tensor) -> Tensor:
        return self.with_log_jacobian(x)[1]

    def with_log_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        value, slope = self.curve()(x)
        return value, slope.log().sum() / len(x)

    @torch.no_grad()
    def inverse(self, z: Tensor) -> Tensor:
        x, step = torch.zeros_like(z), z.abs() * torch.e**_MOST_LOG_SLOPE
        for _ in range(_BISECTIONS):
            step /= 2
            x += step * torch.sign(z - self(x))
        return x
