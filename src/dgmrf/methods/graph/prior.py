"""The graph layer of Oskarsson, Sidén and Lindsten (2022): G = α D^γ (I + β D⁻¹ W), with |β| < 1."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from dgmrf.core.prior import LinearPrior, Operator

EXACT_NODES, _EXACT_DIAGONAL = 1500, 256
_PROBES, _LANCZOS_STEPS, _PROBES_AT_ONCE = 16, 60, 8


class GraphStep(NamedTuple):
    """Numbers, or tensors while it is trained."""

    alpha: Any
    beta: Any
    gamma: Any
    bias: Any = 0.0


class Graph:
    """Symmetric weights, scaled to a mean of one. A node with no edge has degree one."""

    def __init__(self, weights: sparse.sparray) -> None:
        weights = sparse.csr_array(weights, dtype=float)
        self.weights = weights / (weights.data.mean() if weights.nnz else 1)
        self.typed = {8: self.weights, 4: self.weights.astype(np.float32)}
        degrees = self.weights.sum(1)
        self.degrees, self.size = np.where(degrees > 0, degrees, 1), len(degrees)

    @cached_property
    def spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Eigenvalues of D^(−½) W D^(−½) and how many each stands for, in a row for each estimate.

        Exact on a small graph. On a large one, by Lanczos quadrature with the first three moments made exact.
        """
        root = sparse.diags_array(self.degrees**-0.5)
        matrix = root @ self.weights @ root
        if self.size <= EXACT_NODES:
            return linalg.eigvalsh(matrix.toarray())[None].clip(-1, 1), np.ones((1, self.size))
        vectors = np.random.default_rng(0).choice([-1.0, 1.0], (self.size, _PROBES)) / np.sqrt(self.size)
        previous, diagonals, lengths = 0 * vectors, [], [np.zeros(_PROBES)]
        for _ in range(_LANCZOS_STEPS):
            image = matrix @ vectors - lengths[-1] * previous
            diagonals.append((image * vectors).sum(0))
            image -= diagonals[-1] * vectors
            lengths.append(np.linalg.norm(image, axis=0))
            previous, vectors = vectors, image / np.maximum(lengths[-1], 1e-12)
        nodes, counts, moments = [], [], np.array([self.size, matrix.trace(), (matrix**2).sum()])
        for diagonal, off in zip(np.transpose(diagonals), np.transpose(lengths[1:-1]), strict=True):
            values, basis = linalg.eigh_tridiagonal(diagonal, off)
            powers = np.vander(values, 3, increasing=True).T
            nodes.append(values.clip(-1, 1))
            counts.append(
                basis[0] ** 2 * (np.linalg.lstsq(powers * basis[0] ** 2 @ powers.T, moments)[0] @ powers)
            )
        return np.array(nodes), np.array(counts)

    def log_dets(self, steps: Sequence[GraphStep]) -> np.ndarray:
        """One for each estimate of the spectrum."""
        (nodes, counts), log_degrees = self.spectrum, np.log(self.degrees).sum()
        parts = [
            self.size * np.log(s.alpha) + s.gamma * log_degrees + (counts * np.log1p(s.beta * nodes)).sum(1)
            for s in steps
        ]
        return np.sum(parts, axis=0)


class GraphChain(LinearPrior):
    """On fields of shape (1, 1, nodes). Of a large graph, the diagonal is estimated from `probes`."""

    def __init__(self, graph: Graph, steps: Sequence[GraphStep], probes: int = 64) -> None:
        self.graph, self.steps, self.probes = graph, steps, probes
        self.shape = self.innovations_shape = (1, 1, graph.size)
        own = [step.alpha * graph.degrees[:, None] ** step.gamma for step in steps]
        gains = [
            np.array([each, each * step.beta / graph.degrees[:, None]])
            for each, step in zip(own, steps, strict=True)
        ]
        self._gains = {8: gains, 4: [each.astype(np.float32) for each in gains]}
        if any(step.bias for step in steps):
            self.bias = self.forward(np.zeros((graph.size, 1)), biased=True).reshape(self.shape)

    def forward(self, x: np.ndarray, biased: bool = False) -> np.ndarray:
        """Of columns."""
        for step, (own, others) in zip(self.steps, self._gains[x.itemsize], strict=True):
            x = own * x + others * (self.graph.typed[x.itemsize] @ x)
            x = x + step.bias if biased else x
        return x

    def _backward(self, z: np.ndarray) -> np.ndarray:
        for own, others in reversed(self._gains[z.itemsize]):
            z = own * z + self.graph.typed[z.itemsize] @ (others * z)
        return z

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.forward(x.reshape(-1, 1)).reshape(self.shape)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        return self._backward(z.reshape(-1, 1)).reshape(self.shape)

    @cached_property
    def diagonal(self) -> np.ndarray:  # type: ignore[override]
        batches = probe_batches(self.graph.size, self.probes)
        return np.reshape(
            sum(np.square(self._backward(each)).sum(1, dtype=float) for each in batches), self.shape
        )

    def log_det(self) -> float:
        return float(self.graph.log_dets(self.steps).mean())

    def log_det_error(self) -> float:
        """Its standard error, which is zero on a small graph."""
        estimates = self.graph.log_dets(self.steps)
        return float(estimates.std() / np.sqrt(max(len(estimates) - 1, 1)))

    def hint(self) -> None:
        return None

    def shifted(self, shift: np.ndarray) -> Operator:
        def multiply(x: np.ndarray, out: np.ndarray) -> float:
            np.add(self.adjoint(self.apply(x)), shift * x, out=out)
            return float(np.vdot(x, out))

        return multiply


def probe_batches(size: int, count: int) -> Any:
    """Matrices whose columns v have Σ v vᵀ = I: exactly on a small graph, and otherwise on average."""
    if size <= max(count, _EXACT_DIAGONAL):
        yield np.eye(size)
        return
    rng, batches = np.random.default_rng(0), -(-count // _PROBES_AT_ONCE)
    for _ in range(batches):
        signs = 2 * rng.integers(2, size=(size, _PROBES_AT_ONCE), dtype=np.int8) - 1
        yield signs * np.float32((batches * _PROBES_AT_ONCE) ** -0.5)
