"""Priors that are one sparse matrix, and their posterior by a sparse factorisation.

Conjugate gradients need about as many iterations as a gap is deep, or that squared. But a graph with deep
gaps, such as a river, a street grid or a mesh, can be cut in two by a few edges, and so has a small factor.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import splu

from dgmrf.core.observations import Observations
from dgmrf.core.prior import LinearPrior, sparse_log_det
from dgmrf.inference.cg import MAX_ITERATIONS, Solve
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.graph.prior import Graph, GraphStep

# These were set by judgement.
_SMALL_GRAPH = 400
_WIDEST_FRONT = 5  # times the root of the number of nodes; a triangulation has up to about four
_MOST_LOOPS = 1000  # a graph with no more is nearly a tree


class SparsePrior(LinearPrior):
    """The prior with this G, on fields of shape (1, 1, nodes)."""

    def __init__(self, G: sparse.sparray) -> None:
        self.G = sparse.csr_array(G)
        self.shape = (1, 1, G.shape[1])
        self.innovations_shape = (1, 1, G.shape[0])
        self.diagonal = (self.G**2).sum(axis=0).reshape(self.shape)

    @classmethod
    def of_order(cls, order: int, graph: Graph, step: GraphStep) -> "SparsePrior":
        """Return a prior that is intrinsic as the step's β nears −1.

        That of order 1 has the precision α² (D + β W), and penalises the differences along the edges. That of
        order 2 is one graph layer with γ = ½, and penalises each node's difference from its neighbours' mean.
        """
        if order == 2:
            difference = sparse.diags_array(graph.degrees) + step.beta * graph.weights
            return cls(step.alpha * sparse.diags_array(graph.degrees**-0.5) @ difference)
        edges = sparse.triu(graph.weights, k=1, format="coo")
        roots = np.sqrt(-step.beta * edges.data)
        rows = np.tile(np.arange(edges.nnz), 2)
        ends = np.concatenate([edges.row, edges.col])
        differences = sparse.coo_array(
            (np.concatenate([roots, -roots]), (rows, ends)), (edges.nnz, graph.size)
        )
        slack = sparse.diags_array(np.sqrt(graph.degrees + step.beta * graph.weights.sum(axis=1)))
        return cls(step.alpha * sparse.vstack([differences, slack]))

    @cached_property
    def precision(self) -> sparse.sparray:
        """Q, as a matrix."""
        return self.G.T @ self.G

    def apply(self, x: np.ndarray) -> np.ndarray:
        """Return G x."""
        return (self.G @ x.ravel()).reshape(self.innovations_shape)

    def adjoint(self, z: np.ndarray) -> np.ndarray:
        """Return Gᵀ z."""
        return (z.ravel() @ self.G).reshape(self.shape)

    def log_det(self) -> float:
        """Return ½ log det Q."""
        return sparse_log_det(self.precision) / 2

    def hint(self) -> None:
        """Return None: a graph has no grid to coarsen."""
        return None


class FactorisedPosterior(Posterior):
    """The posterior of observed nodes. Its solves are exact, whatever the tolerance."""

    def __init__(
        self, prior: SparsePrior, observations: Observations, regressors: np.ndarray, ridge: float
    ) -> None:
        super().__init__(prior, observations, regressors, ridge)
        local = prior.precision + sparse.diags_array(observations.diagonal.ravel().astype(float))
        self._factor = splu(
            sparse.csc_array(local), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}
        )
        # With B that matrix, A = B − UᵀU, and A⁻¹ = B⁻¹ + B⁻¹Uᵀ (I − U B⁻¹Uᵀ)⁻¹ U B⁻¹.
        basis = self.trend.basis
        images = self._factor.solve(basis.T)
        self._capacitance = np.eye(len(basis)) - basis @ images
        self._of_trend = images @ np.linalg.inv(self._capacitance)

    def log_det(self) -> float:
        """Return log det A."""
        of_local = np.log(np.abs(self._factor.U.diagonal())).sum()
        return float(of_local + np.linalg.slogdet(self._capacitance).logabsdet)

    def solve(
        self, rhs: np.ndarray, start: np.ndarray, tolerance: float, max_iterations: int = MAX_ITERATIONS
    ) -> Solve:
        """Solve A u = rhs."""
        local = self._factor.solve(rhs.ravel().astype(float))
        x = local + self._of_trend @ (self.trend.basis @ local)
        return Solve(x.reshape(rhs.shape), converged=bool(np.isfinite(x).all()), iterations=0, residual=0.0)


def has_a_small_factor(weights: sparse.csr_array) -> bool:
    """Judge by the widest front of a search through the largest component, since a front cuts it in two."""
    size = weights.shape[0]
    components, component = csgraph.connected_components(weights, directed=False)
    if size <= _SMALL_GRAPH or weights.nnz // 2 - size + components <= _MOST_LOOPS:
        return True
    start = int(np.argmax(component == np.bincount(component).argmax()))
    hops = csgraph.dijkstra(weights, indices=start, unweighted=True)
    hops = hops[np.isfinite(hops)].astype(int)
    return bool(np.bincount(hops).max() <= _WIDEST_FRONT * len(hops) ** 0.5)
