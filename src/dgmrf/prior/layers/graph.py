"""The graph layer of `prior.graph`, in torch, for the fits that take gradients."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dgmrf.methods.graph.prior import Graph, GraphStep, probe_batches
from dgmrf.prior.layers.filter import jitter
from dgmrf.prior.layers.layer import LinearLayer, Shape
from dgmrf.prior.layers.stack import Prior

_PROBES = 32


class _Neighbours(torch.autograd.Function):
    """x W, for a symmetric W."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, graph: Graph) -> Tensor:
        ctx.graph, columns = graph, x.detach().cpu().reshape(-1, graph.size).T.contiguous().numpy()
        return torch.from_numpy(graph.typed[columns.itemsize] @ columns).T.reshape(x.shape).to(x.device)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return _Neighbours.apply(gradient, ctx.graph), None


class GraphLayer(LinearLayer):
    """The first layer starts as a smoothness prior, and the others near the identity."""

    def __init__(self, graph: Graph, first: bool = True, bias: bool = True) -> None:
        super().__init__()
        self.graph = graph
        self.raw = nn.Parameter(
            torch.tensor([1, -1.5 * first, 0.2 * first], dtype=torch.float64) + 10 * jitter(3)
        )
        self.bias = nn.Parameter(torch.zeros((), dtype=torch.float64), bias)

    def step(self) -> GraphStep:
        return GraphStep(self.raw[0].abs(), 0.9995 * self.raw[1].tanh(), self.raw[2].tanh(), self.bias)

    def _gains(self, like: Tensor) -> tuple[Tensor, Tensor]:
        (alpha, beta, gamma, _), degrees = self.step(), torch.from_numpy(self.graph.degrees).to(like.device)
        own = alpha * degrees**gamma
        return own.to(like), (own * beta / degrees).to(like)

    def forward(self, x: Tensor) -> Tensor:
        return self.linear(x) + self.bias.to(x)

    def linear(self, x: Tensor) -> Tensor:
        own, others = self._gains(x)
        return own * x + others * _Neighbours.apply(x, self.graph)

    def adjoint(self, z: Tensor) -> Tensor:
        own, others = self._gains(z)
        return own * z + _Neighbours.apply(others * z, self.graph)

    def log_det(self, shape: Shape) -> Tensor:
        (alpha, beta, gamma, _), graph = self.step(), self.graph
        nodes, counts = (torch.from_numpy(each).to(alpha) for each in graph.spectrum)
        spectral = (counts * torch.log1p(beta * nodes)).sum(1).mean()
        return graph.size * alpha.log() + gamma * float(np.log(graph.degrees).sum()) + spectral


class GraphPrior(Prior):
    def __init__(self, graph: Graph, depth: int, bias: bool = True, seed: int = 0) -> None:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            super().__init__([GraphLayer(graph, index == 0, bias) for index in range(depth)])
        self.graph = graph

    def steps(self) -> list[Any]:
        return [layer.step() for layer in self.layers if isinstance(layer, GraphLayer)]

    def precision_diagonal(self, shape: Shape) -> Tensor:
        """From fixed probes, which on a small graph are exact."""
        probes = torch.from_numpy(np.hstack(list(probe_batches(self.graph.size, _PROBES))).T)
        return (
            self.adjoint(probes.reshape(-1, *shape).to(next(self.parameters()).device))
            .square()
            .sum(0)
            .double()
        )
