"""The paper's activation (Section 3.4), and a smooth one. Both start as the identity."""

import torch
from torch import Tensor, nn

from dgmrf.methods.deep.activation import Activation
from dgmrf.prior.layers.layer import Layer

# The smooth activation's slopes stay between e⁻² and e². Without a bound, the ties in rounded data would draw
# the density into a spike. Its size was set by judgement.
_MOST_LOG_SLOPE = 2.0
# Enough halvings of an interval to reach the 53 bits of float64, from a start up to e⁴ times too wide.
_BISECTIONS = 60


class Elementwise(Layer):
    """A layer that applies one rising function ψ to every value."""

    def curve(self) -> Activation[Tensor]:
        """Return ψ, with tensors that carry gradients as its parameters."""
        raise NotImplementedError

    def suit(self, x: Tensor) -> None:
        """Take a starting scale from this input, while the layer is the identity. By default, do nothing."""


class PReLU(Elementwise):
    """ψ(h) = h where h ≥ 0, and αh elsewhere, with a learned α > 0."""

    def __init__(self) -> None:
        super().__init__()
        self.log_slope = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def curve(self) -> Activation[Tensor]:
        """Return ψ as an `Activation` with no knee."""
        slope = self.log_slope.exp()
        return Activation(left=slope, right=torch.ones_like(slope), knee=torch.zeros_like(slope))

    def forward(self, x: Tensor) -> Tensor:
        """Return ψ(x) = x + (α − 1) min(x, 0)."""
        # Several times quicker than torch's prelu, whose backward pass is not vectorised.
        return torch.addcmul(x, x.clamp(max=0), self.log_slope.expm1().to(x.dtype))

    def log_jacobian(self, x: Tensor) -> Tensor:
        """Return log α for each negative value, averaged over the batch. It has no gradient in x."""
        return self.log_slope * torch.count_nonzero(x < 0) / len(x)

    def inverse(self, z: Tensor) -> Tensor:
        """Return the x with ψ(x) = z."""
        slope = self.log_slope.exp().to(z.dtype)
        return torch.where(z < 0, z / slope, z)


class Smooth(Elementwise):
    """An `Activation` whose two outer slopes and whose knee are learned.

    Slopes under one give its input long tails, as edges need. Unlike PReLU's, its log-Jacobian has a gradient
    in x.
    """

    def __init__(self) -> None:
        super().__init__()
        # The logs of the left and the right slope, before they are bounded.
        self.slopes = nn.Parameter(torch.zeros(2, dtype=torch.float64))
        self.log_knee = nn.Parameter(torch.zeros((), dtype=torch.float64))

    def curve(self) -> Activation[Tensor]:
        """Return ψ, with its slopes softly bounded."""
        log_slopes = _MOST_LOG_SLOPE * torch.tanh(self.slopes / _MOST_LOG_SLOPE)
        left, right = torch.exp(log_slopes)
        return Activation(left, right, knee=self.log_knee.exp())

    @torch.no_grad()
    def suit(self, x: Tensor) -> None:
        """Put the knee at the root mean square of x."""
        self.log_knee.copy_(x.square().mean().log() / 2)

    def forward(self, x: Tensor) -> Tensor:
        """Return ψ(x)."""
        return self.curve()(x).value

    def log_jacobian(self, x: Tensor) -> Tensor:
        """Return Σ log ψ′(x), averaged over the batch."""
        _, log_jacobian = self.with_log_jacobian(x)
        return log_jacobian

    def with_log_jacobian(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return ψ(x) and the log-Jacobian, from one evaluation of the curve."""
        activated = self.curve()(x)
        return activated.value, activated.slope.log().sum() / len(x)

    @torch.no_grad()
    def inverse(self, z: Tensor) -> Tensor:
        """Return the x with ψ(x) = z, by bisection."""
        x = torch.zeros_like(z)
        half_width = z.abs() * torch.e**_MOST_LOG_SLOPE  # |x| is at most |z| over the least slope
        for _ in range(_BISECTIONS):
            half_width /= 2
            x += half_width * torch.sign(z - self(x))
        return x
