"""Values on a graph for the fits by gradients."""

from dgmrf.core.data import Nodes
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.parameters import PosteriorSettings
from dgmrf.methods.graph.em import GraphParameters
from dgmrf.methods.graph.method import GraphMethod
from dgmrf.methods.graph.node_values import NodeValues
from dgmrf.methods.graph.prior import Graph, GraphStep
from dgmrf.pipeline.model import Fitted, Model
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.training.fits.problem import Dgmrf, ExportedModel, Problem


class GraphProblem(Problem):
    """The standardised values of the nodes, as one channel of one row. Its models have a `GraphPrior`."""

    def __init__(self, nodes: Nodes, graph: Graph) -> None:
        super().__init__(nodes)
        self.node_values = NodeValues(nodes, graph)
        self._register(self.node_values.y, self.node_values.mask, self.node_values.regressors)

    def posterior(self, model: Dgmrf) -> Posterior:
        """Return the posterior of u = x + Fβ."""
        return self.node_values.posterior(_graph_steps(model), model.sigma)

    def export(self, model: Dgmrf, settings: PosteriorSettings) -> ExportedModel:
        """Return the model of the graph method, which has its own settings for the solver."""
        layers = [list(step) for step in _graph_steps(model)]
        parameters = GraphParameters(layers, model.sigma)
        fitted = Fitted(GraphMethod.name, parameters, noise=model.sigma * self.node_values.scale)
        return ExportedModel(Model((fitted,)))


def _graph_steps(model: Dgmrf) -> list[GraphStep]:
    """Return the layers in plain numbers, as the solver takes them."""
    assert isinstance(model.prior, GraphPrior)
    return [GraphStep(*(number.item() for number in step)) for step in model.prior.steps()]
