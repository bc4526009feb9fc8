"""The graph layer of `dgmrf.methods.graph.prior` in torch, for the fits that take gradients.

Fields have the shape (batch, 1, 1, nodes).
"""

from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.methods.graph.prior import Graph, probe_batches
from dgmrf.prior.layers.filter import jitter, seeded
from dgmrf.prior.layers.layer import LinearLayer, Shape
from dgmrf.prior.layers.stack import Prior

# These constants were set by judgement.
# The initial values of `GraphLayer.raw`. The first layer has β = −0.9 and γ = 0.2: a smoothness prior.
_FIRST_LAYER_START = (1.0, -1.5, 0.2)
_IDENTITY_START = (1.0, 0.0, 0.0)
# The noise on those values, in units of a filter's.
_JITTER_SCALE = 10
# |β| stays under this, since at one G is singular, and a tanh can round to one.
_MOST_BETA = 0.9995
# The diagonal of a large graph's precision is estimated from this many probes, at every step of a fit.
_DIAGONAL_PROBES = 32


class GraphStepTensors(NamedTuple):
    """The fields of a `GraphStep`, as tensors that carry gradients."""

    alpha: Tensor
    beta: Tensor
    gamma: Tensor
    bias: Tensor


class _GainTensors(NamedTuple):
    """One layer as G x = centre · x + neighbours · (W x). Both fields have an entry for each node."""

    centre: Tensor  # α D^γ
    neighbours: Tensor  # α β D^(γ − 1)


class _GraphContext(Protocol):
    """What `_NeighbourSums` keeps on autograd's context for the backward pass."""

    graph: Graph


class _NeighbourSums(torch.autograd.Function):
    """W x, by SciPy's sparse product on the CPU. As W is symmetric, the backward pass is the same product."""

    @staticmethod
    def forward(ctx: _GraphContext, x: Tensor, graph: Graph) -> Tensor:
        ctx.graph = graph
        columns = x.detach().cpu().reshape(-1, graph.size).T.contiguous().numpy()
        sums = torch.from_numpy(graph.neighbour_sums(columns))
        return sums.T.reshape(x.shape).to(x.device)

    @staticmethod
    def backward(ctx: _GraphContext, gradient: Tensor) -> tuple[Tensor, None]:
        return _NeighbourSums.apply(gradient, ctx.graph), None


class GraphLayer(LinearLayer):
    """The layer z = α D^γ (I + β D⁻¹ W) x + bias, where W holds the edges' weights and D the degrees.

    The `first` layer starts as a smoothness prior, and the others near the identity. Without `bias`, the bias
    stays at zero.
    """

    def __init__(self, graph: Graph, first: bool = True, bias: bool = True) -> None:
        super().__init__()
        self.graph = graph
        start = torch.tensor(_FIRST_LAYER_START if first else _IDENTITY_START, dtype=torch.float64)
        # α, β and γ, before `step` brings each into its range.
        self.raw = nn.Parameter(start + _JITTER_SCALE * jitter(len(start)))
        self.bias = nn.Parameter(torch.zeros((), dtype=torch.float64), requires_grad=bias)

    def step(self) -> GraphStepTensors:
        """Return the parameters, with α ≥ 0, |β| < 1 and |γ| < 1."""
        return GraphStepTensors(
            alpha=self.raw[0].abs(),
            beta=_MOST_BETA * self.raw[1].tanh(),
            gamma=self.raw[2].tanh(),
            bias=self.bias,
        )

    def forward(self, x: Tensor) -> Tensor:
        """Return G x + b."""
        return self.linear(x) + self.bias.to(x)

    def linear(self, x: Tensor) -> Tensor:
        """Return G x."""
        gains = self._gains(like=x)
        return gains.centre * x + gains.neighbours * _NeighbourSums.apply(x, self.graph)

    def adjoint(self, z: Tensor) -> Tensor:
        """Return Gᵀ z."""
        gains = self._gains(like=z)
        return gains.centre * z + _NeighbourSums.apply(gains.neighbours * z, self.graph)

    def log_det(self, shape: Shape) -> Tensor:
        """Return log |det G| = nodes · log α + γ Σ log degree + Σ log(1 + β λ), over the graph's spectrum."""
        step = self.step()
        eigenvalues = torch.from_numpy(self.graph.spectrum.eigenvalues).to(step.alpha)
        counts = torch.from_numpy(self.graph.spectrum.counts).to(step.alpha)
        of_neighbours = (counts * torch.log1p(step.beta * eigenvalues)).sum(1).mean()
        log_degrees = float(np.log(self.graph.degrees).sum())
        return self.graph.size * step.alpha.log() + step.gamma * log_degrees + of_neighbours

    def _gains(self, like: Tensor) -> _GainTensors:
        """Return the gains with the device and the precision of that tensor."""
        step = self.step()
        degrees = torch.from_numpy(self.graph.degrees).to(like.device)
        centre = step.alpha * degrees**step.gamma
        return _GainTensors(centre.to(like), (centre * step.beta / degrees).to(like))


class GraphPrior(Prior):
    """A stack of `depth` graph layers. The seed sets their initial values."""

    def __init__(self, graph: Graph, depth: int, bias: bool = True, seed: int = 0) -> None:
        with seeded(seed):
            layers = [GraphLayer(graph, first=index == 0, bias=bias) for index in range(depth)]
        super().__init__(layers)
        self.graph = graph

    def steps(self) -> list[GraphStepTensors]:  # type: ignore[override]  # a graph has no stencils
        """Return the layers as a `GraphChain` takes them, but in tensors."""
        return [layer.step() for layer in self.layers if isinstance(layer, GraphLayer)]

    def precision_diagonal(self, shape: Shape) -> Tensor:
        """Return diag(GᵀG) as Σ (Gᵀ v)² over fixed probes v. It is exact on a small graph."""
        columns = np.hstack(list(probe_batches(self.graph.size, _DIAGONAL_PROBES)))
        device = next(self.parameters()).device
        probes = torch.from_numpy(columns.T).reshape(-1, *shape).to(device)
        return self.adjoint(probes).square().sum(0).double()
