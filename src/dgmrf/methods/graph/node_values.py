"""Values on a graph as its prior sees them, and their posterior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csgraph

from dgmrf.core.data import Nodes, feature_table
from dgmrf.core.observations import Mask
from dgmrf.core.units import Units
from dgmrf.inference.cg import Solve
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep

# Where no source is given, a tuned number here was set by judgement.

# The error that a solve may leave, in posterior sds.
MEAN_TOLERANCE = 3e-3
DRAW_TOLERANCE = 3e-2
TREND_RIDGE = 0.5  # a coefficient may be a couple of the data's sds
_FEW_PROBES = 8  # of the prior's diagonal, where only the preconditioner reads it
_LEAST_VARIATION = 1e-9  # of a feature's size; less is rounding


@dataclass(frozen=True)
class NodeMoments:
    """The posterior of every node, standardised."""

    mean: np.ndarray
    sd: np.ndarray  # of a new measurement
    is_cut_off: np.ndarray  # whether no path leads from it to an observed node
    solve: Solve


class NodeValues:
    """The values on a graph, as its prior sees them.

    `y` (standardised, and zero where unknown) and `mask` are (1, 1, nodes). `regressors` has one axis more.

    The trend has a constant, the log degree of a node and of its neighbours, and the covariates.
    """

    def __init__(self, nodes: Nodes, graph: Graph) -> None:
        self.graph = graph
        self.mask = nodes.observed
        units = Units.of(nodes.known_values)
        self.centre = units.centre
        self.scale = units.spread or 1.0
        self.y = np.nan_to_num(units.standardise(nodes.known_values))
        self.relative_noise = (
            1.0 if nodes.noise is None or nodes.noise.relative is None else nodes.noise.relative
        )

        self.log_degrees = np.log(graph.degrees) - np.log(graph.degrees).mean()
        of_neighbours = graph.weights @ self.log_degrees / graph.degrees
        covariates = list(feature_table(nodes).T)
        self.regressors = _regressors([self.log_degrees, of_neighbours, *covariates], graph.size)
        self.regressors_without_degrees = _regressors(covariates, graph.size)

    def posterior(
        self,
        steps: Sequence[GraphStep],
        sigma: float,
        probes: int = _FEW_PROBES,
        mask: np.ndarray | None = None,
    ) -> Posterior:
        """Return the posterior given the nodes of `mask`, or all observed ones. `sigma` is the noise's sd."""
        mask = self.mask if mask is None else mask
        observations = Mask(self.y * mask, mask, sigma * self.relative_noise)
        return Posterior(GraphChain(self.graph, steps, probes), observations, self.regressors, TREND_RIDGE)

    def moments(self, posterior: Posterior, sigma: float, draws: int, seed: int) -> NodeMoments:
        """Solve for the mean, and estimate the variance from that many draws."""
        solve = posterior.mean(MEAN_TOLERANCE).require()
        variance = posterior.variance(draws, lambda index: posterior.draw((seed, index), DRAW_TOLERANCE))
        mean = solve.x.ravel().copy()
        sd = np.sqrt(variance.ravel() + sigma**2)

        # A component with no observation has no level but the trend's, which the prior leaves almost free.
        observed = posterior.observations.diagonal.ravel() > 0
        _, component = csgraph.connected_components(self.graph.weights, directed=False)
        is_cut_off = ~np.isin(component, component[observed])
        if is_cut_off.any():
            design = self.regressors.reshape(-1, self.graph.size).T
            y = self.y.ravel()[observed]
            gram = design[observed].T @ design[observed] + np.eye(design.shape[1])
            trend = design @ np.linalg.solve(gram, y @ design[observed])
            mean[is_cut_off] = trend[is_cut_off]
            sd[is_cut_off] = (y - trend[observed]).std() * (1 + design.shape[1] / len(y))
        return NodeMoments(mean, sd, is_cut_off, solve)


def _regressors(features: list[np.ndarray], size: int) -> np.ndarray:
    columns = [np.nan_to_num(Units.of(each).standardise(each)) for each in features if _varies(each)]
    return np.reshape([np.ones(size), *columns], (-1, 1, 1, size))


def _varies(feature: np.ndarray) -> bool:
    known = feature[np.isfinite(feature)]
    return known.size > 0 and known.std() > _LEAST_VARIATION * np.abs(known).max()
