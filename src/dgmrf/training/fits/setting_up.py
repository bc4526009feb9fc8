"""The `Problem` of each kind of data: rasters, whose bands are a prior's channels, and graphs."""

from collections.abc import Sequence

import numpy as np

from dgmrf.core.data import Data, Nodes, Raster
from dgmrf.core.units import Units, neighbour_step
from dgmrf.errors import InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.channels import Channels
from dgmrf.methods.deep.parameters import Preparation
from dgmrf.methods.graph.node_values import NodeValues
from dgmrf.methods.graph.prior import Graph
from dgmrf.prior.layers import Prior
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.training.fits.problem import Dgmrf, Problem


class RasterProblem(Problem):
    """The bands of a raster, scaled and framed as `preparation` says, to sides that `period` divides.

    With a grid that it is `like`, its unit is that grid's, in proportion to the roughness of the two. That is
    how `fill` adapts a model to another scene, so a shared prior is used as it was trained.
    """

    def __init__(
        self, raster: Raster, preparation: Preparation, period: int = 1, like: "RasterProblem | None" = None
    ) -> None:
        super().__init__(raster)
        self.steps = np.array([neighbour_step(plane) for plane in raster.known_values])
        if like is None:
            self.scales = np.array([_scale(plane, preparation.scale) for plane in raster.known_values])
        else:
            is_known = (self.steps > 0) & (like.steps > 0)
            self.scales = like.scales * np.divide(
                self.steps, like.steps, np.ones_like(self.steps), where=is_known
            )
        self.channels = Channels(raster, range(len(self.scales)), self.scales, preparation, period)
        self._register(self.channels.y, self.channels.mask, self.channels.regressors)

    def posterior(self, model: Dgmrf) -> Posterior:
        """Return the posterior of u = x + Fβ under a linear model."""
        return self.channels.posterior(model.prior.plain_linear_steps(), model.sigma)


class GraphProblem(Problem):
    """The standardised values of the nodes, as one channel of one row. Its models have a `GraphPrior`."""

    def __init__(self, nodes: Nodes, graph: Graph) -> None:
        super().__init__(nodes)
        self.node_values = NodeValues(nodes, graph)
        self.scales = np.array([self.node_values.scale])
        self.steps = np.zeros(1)  # the order of nodes means nothing
        self._register(self.node_values.y, self.node_values.mask, self.node_values.regressors)

    def posterior(self, model: Dgmrf) -> Posterior:
        """Return the posterior of u = x + Fβ."""
        return self.node_values.posterior(model.graph_steps(), model.sigma)


def problems_of(grids: Sequence[Data], prior: Prior, preparation: Preparation) -> list[Problem]:
    """Return a problem for each of the grids, which must suit the prior."""
    if isinstance(prior, GraphPrior):
        (nodes,) = grids
        assert isinstance(nodes, Nodes)
        return [GraphProblem(nodes, prior.graph)]

    rasters = [_as_raster_for(prior, grid) for grid in grids]
    best_observed = max(rasters, key=lambda raster: raster.observed.sum())
    reference = RasterProblem(best_observed, preparation, prior.period)
    return [
        reference if raster is best_observed else RasterProblem(raster, preparation, prior.period, reference)
        for raster in rasters
    ]


def _as_raster_for(prior: Prior, grid: Data) -> Raster:
    if not isinstance(grid, Raster):
        raise InputError(f"This prior is for grids, not {grid.kind}.")
    bands = len(grid.values)
    if bands != prior.bands:
        raise InputError(
            f"The grid's number of bands is {bands}, and the prior's {prior.bands}. Pass bands={bands} to "
            "build_prior, or give the data module a batch_size to take each slice as a grid of its own."
        )
    return grid


def _scale(plane: np.ndarray, kind: str) -> float:
    """Return what a band is divided by, under that choice of `model.scale`."""
    if kind == "sd":
        return Units.of(plane).spread
    if kind == "max":
        return float(np.nanmax(np.abs(plane)))
    return 1.0
