"""Prediction on a graph."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy.sparse import csgraph

from dgmrf.core.observations import Mask
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.noise import white_noise
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.graph.prior import Graph, GraphChain, GraphStep
from dgmrf.model.grid import Prediction, Slice, centre_and_spread
from dgmrf.model.parameters import GraphModel

TOLERANCE, DRAW_TOLERANCE = 3e-3, 3e-2
_RIDGE = 0.5


class Nodes:
    """Values on a graph as a prior sees them, like `deep.Channels`: standardised, each (1, 1, nodes).

    The trend has a constant, the features, and the log degree of a node and of its neighbours.
    """

    def __init__(self, graph: Graph, values: np.ndarray, features: Sequence[np.ndarray] = ()) -> None:
        self.graph, self.mask = graph, np.isfinite(values).reshape(1, 1, -1)
        self.centre, spread = centre_and_spread(values[np.isfinite(values)])
        self.scale = spread or 1.0
        self.y = np.nan_to_num((values - self.centre) / self.scale).reshape(self.mask.shape)
        self.log_degrees = np.log(graph.degrees) - np.log(graph.degrees).mean()
        columns = [
            self.log_degrees,
            graph.weights @ self.log_degrees / graph.degrees,
            *map(np.ravel, features),
        ]
        varied = [
            each
            for each in columns
            if np.isfinite(each).any() and np.nanstd(each) > 1e-9 * np.nanmax(np.abs(each))
        ]
        scaled = [np.nan_to_num((each - np.nanmean(each)) / np.nanstd(each)) for each in varied]
        self.regressors = np.reshape([np.ones(graph.size), *scaled], (-1, *self.mask.shape))

    def posterior(
        self, steps: Sequence[GraphStep], sigma: float, probes: int = 8, mask: np.ndarray | None = None
    ) -> Posterior:
        mask = self.mask if mask is None else mask
        return Posterior(
            GraphChain(self.graph, steps, probes), Mask(self.y * mask, mask, sigma), self.regressors, _RIDGE
        )

    def moments(
        self, posterior: Posterior, model: GraphModel, draws: int, seed: int
    ) -> tuple[np.ndarray, np.ndarray, dict]:
        """The mean, the sd of a measurement before any widening, and how the solve went."""
        solve = posterior.mean(TOLERANCE).require()
        variance = posterior.variance(draws, lambda index: posterior.draw((seed, index), DRAW_TOLERANCE))
        mean, sd = solve.x.ravel().copy(), np.sqrt(variance.ravel() + model.sigma**2)
        # A component with no observation has no level but the trend's, which the prior leaves almost free.
        seen, parts = (
            posterior.observations.diagonal.ravel() > 0,
            csgraph.connected_components(self.graph.weights, False)[1],
        )
        if (apart := ~np.isin(parts, parts[seen])).any():
            design, y = self.regressors[:, 0, 0].T, self.y.ravel()[seen]
            fitted = design @ np.linalg.solve(
                design[seen].T @ design[seen] + np.eye(design.shape[1]), y @ design[seen]
            )
            mean[apart], sd[apart] = fitted[apart], (y - fitted[seen]).std() * (1 + design.shape[1] / len(y))
        return mean, sd, solve.described(f"graph, {len(model.layers)} layers")


def predict(part: Slice, graph: Graph, model: GraphModel, samples: int, seed: int) -> Prediction:
    nodes, large = (
        Nodes(graph, part.values.ravel(), [each[part.index] for each in part.scene.covariates]),
        graph.weights.nnz > 1e6,
    )
    posterior = nodes.posterior(
        [GraphStep(*layer) for layer in model.layers], model.sigma, 64 if large else 256
    )
    mean, sd, member = nodes.moments(posterior, model, 16 if large else 32, seed)
    gain = nodes.scale * np.exp(model.widening[0] + model.widening[1] * nodes.log_degrees)

    def deviation(posterior: Posterior, index: int) -> np.ndarray:
        field = posterior.draw((seed, index, 1), DRAW_TOLERANCE).solve.require().x[0]
        return gain * (field + model.sigma * white_noise(field.shape, (seed, index, 2)))

    deviations = np.reshape(
        thread_map(partial(deviation, posterior), range(samples)), (samples, 1, graph.size)
    )
    sd = np.where(nodes.mask[0], nodes.scale * model.sigma, gain * sd)
    return Prediction(nodes.centre + nodes.scale * mean[None], sd, deviations, model, [member])
