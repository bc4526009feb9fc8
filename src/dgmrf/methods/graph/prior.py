"""The graph layer of Oskarsson, Sidén and Lindsten (2022): G = α D^γ (I + β D⁻¹ W), with |β| < 1.

W holds the weights of the edges, and the diagonal matrix D holds the degrees, which are the sums of W's rows.
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from dgmrf.core.prior import LinearPrior, Operator
from dgmrf.methods.graph.spectrum import Spectrum, estimated_spectrum, exact_spectrum

# These three were set by judgement, to bound time and memory.
# Up to this many nodes the eigenvalues are exact, from a dense matrix.
EXACT_NODES = 1500
# Up to this many nodes the diagonal of Q is exact, from a probe for each node.
_EXACT_DIAGONAL_NODES = 256
# Random probes are made and used this many at a time.
_PROBES_AT_ONCE = 8


class GraphStep(NamedTuple):
    """The parameters of one layer, z = α D^γ (I + β D⁻¹ W) x + bias."""

    alpha: float  # the overall scale
    beta: float  # the share of the neighbours' mean; near −1, the layer takes a node's difference from it
    gamma: float  # how the scale grows with a node's degree
    bias: float = 0.0


class Graph:
    """A graph of `size` nodes, from a symmetric matrix of weights.

    The `weights` are scaled to a mean of one over the edges. In `degrees`, a node with no edge has a one.
    """

    def __init__(self, weights: sparse.sparray) -> None:
        weights = sparse.csr_array(weights, dtype=float)
        mean_weight = weights.data.mean() if weights.nnz else 1
        self.weights = weights / mean_weight
        self._single_weights = self.weights.astype(np.float32)
        degrees = self.weights.sum(1)
        self.degrees = np.where(degrees > 0, degrees, 1)
        self.size = len(degrees)

    def neighbour_sums(self, x: np.ndarray) -> np.ndarray:
        """Return W x for columns x of shape (nodes, count), in float32 if x is."""
        weights = self._single_weights if x.dtype == np.float32 else self.weights
        return weights @ x

    @cached_property
    def spectrum(self) -> Spectrum:
        """The eigenvalues λ of D^(−½) W D^(−½), which are those of D⁻¹ W. A large graph's are estimated."""
        inverse_root = sparse.diags_array(self.degrees**-0.5)
        normalised = inverse_root @ self.weights @ inverse_root
        if self.size <= EXACT_NODES:
            return exact_spectrum(normalised)
        return estimated_spectrum(normalised)

    def log_dets(self, steps: Sequence[GraphStep]) -> np.ndarray:
        """Return log |det G| of a chain of layers, once for each estimate of the spectrum.

        A layer adds nodes · log α + γ Σ log degree + Σ log(1 + β λ).
        """
        spectrum = self.spectrum
        log_degrees = np.log(self.degrees).sum()
        of_layers = []
        for step in steps:
            of_scale = self.size * np.log(step.alpha) + step.gamma * log_degrees
            of_neighbours = (spectrum.counts * np.log1p(step.beta * spectrum.eigenvalues)).sum(1)
            of_layers.append(of_scale + of_neighbours)
        return np.sum(of_layers, axis=0)


class _LayerGains(NamedTuple):
    """One layer as G x = centre · x + neighbours · (W x). Both fields are (nodes, 1)."""

    centre: np.ndarray  # α D^γ
    neighbours: np.ndarray  # α β D^(γ − 1)

    @classmethod
    def of(cls, step: GraphStep, graph: Graph) -> "_LayerGains":
        degrees = graph.degrees[:, None]
        centre = step.alpha * degrees**step.gamma
        return cls(centre, centre * step.beta / degrees)

    def in_float32(self) -> "_LayerGains":
        return _LayerGains(self.centre.astype(np.float32), self.neighbours.astype(np.float32))


class GraphChain(LinearPrior):
    """The prior whose G is a product of graph layers, on fields of shape (1, 1, nodes).

    On a large graph, the diagonal of Q is estimated from that many `probes`.
    """

    def __init__(self, graph: Graph, steps: Sequence[GraphStep], probes: int = 64) -> None:
        self.graph = graph
        self.steps = steps
        self.probes = probes
        self.shape = (1, 1, graph.size)
        self.innovations_shape = self.shape
        self._double_gains = [_LayerGains.of(step, graph) for step in steps]
        self._single_gains = [gains.in_float32() for gains in self._double_gains]
        if any(step.bias for step in steps):
            self.bias = self.forward(np.zeros((graph.size, 1)), biased=True).reshape(self.shape)

    def forward(self, x: np.ndarray, biased: bool = False) -> np.ndarray:
        """Return G x for columns x of shape (nodes, count), or G x + b if `biased`."""
        for step, gains in zip(self.steps, self._gains_for(x), strict=True):
            x = gains.centre * x + gains.neighbours * self.graph.neighbour_sums(x)
            if biased:
                x = x + step.bias
        return x

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x."""
        return self.forward(x.reshape(-1, 1)).reshape(self.shape)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z."""
        return self._backward(z.reshape(-1, 1)).reshape(self.shape)

    @cached_property
    def diagonal(self) -> np.ndarray:  # type: ignore[override]  # on demand, since many chains never need it
        """The diagonal of Q, as Σ (Gᵀ v)² over the probes v."""
        total = np.zeros(self.graph.size)
        for probes in probe_batches(self.graph.size, self.probes):
            total += np.square(self._backward(probes)).sum(1, dtype=float)
        return total.reshape(self.shape)

    def log_det(self) -> float:
        """Return log |det G|, which on a large graph is an estimate."""
        return float(self.graph.log_dets(self.steps).mean())

    def log_det_error(self) -> float:
        """Return the standard error of `log_det`, which is zero on a small graph."""
        estimates = self.graph.log_dets(self.steps)
        degrees_of_freedom = max(len(estimates) - 1, 1)
        return float(estimates.std() / np.sqrt(degrees_of_freedom))

    def hint(self) -> None:
        """Return None: a graph has no grid to coarsen, so the preconditioner uses only the diagonal."""
        return None

    def shifted(self, shift: np.ndarray) -> Operator:
        """Return the product with Q + diag(shift), with fewer temporary arrays than the default has."""

        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            np.add(self.adjoint(self.apply(x)), shift * x, out=out)
            return float(np.vdot(x, out))

        return multiply

    def _backward(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z for columns z of shape (nodes, count)."""
        for gains in reversed(self._gains_for(z)):
            z = gains.centre * z + self.graph.neighbour_sums(gains.neighbours * z)
        return z

    def _gains_for(self, x: np.ndarray) -> list[_LayerGains]:
        """Return the layers' gains in the precision of x."""
        return self._single_gains if x.dtype == np.float32 else self._double_gains


def probe_batches(size: int, count: int) -> Iterator[np.ndarray]:
    """Yield matrices of `size` rows whose columns v, over all batches, have Σ v vᵀ = I.

    On a small graph that holds exactly. Otherwise it holds on average: there are at least `count` columns of
    random signs, the same at every call.
    """
    if size <= max(count, _EXACT_DIAGONAL_NODES):
        yield np.eye(size)
        return
    rng = np.random.default_rng(0)
    batches = math.ceil(count / _PROBES_AT_ONCE)
    scale = np.float32((batches * _PROBES_AT_ONCE) ** -0.5)
    for _ in range(batches):
        signs = 2 * rng.integers(2, size=(size, _PROBES_AT_ONCE), dtype=np.int8) - 1
        yield signs * scale
