"""Make the data and the fit that a config describes."""

from functools import partial

from hydra.utils import get_object
from omegaconf import DictConfig

from dgmrf import peers
from dgmrf.core.data import Data, Nodes, Points, Raster, in_any_cell
from dgmrf.datasets import Dataset
from dgmrf.errors import InputError
from dgmrf.methods.deep.parameters import Preparation
from dgmrf.methods.graph.prior import Graph
from dgmrf.prior.layers import Prior, build_prior
from dgmrf.prior.layers.graph import GraphLayer, GraphPrior
from dgmrf.training.config import as_dict
from dgmrf.training.fits.contract import Fit
from dgmrf.training.fits.graph_problem import GraphProblem
from dgmrf.training.fits.peer import PeerFit
from dgmrf.training.fits.problem import Dgmrf, GradientFit, Problem
from dgmrf.training.fits.raster_problem import RasterProblem

# A layer has a block for each pair of channels, so a long series would never finish. Set by judgement.
_MOST_BANDS = 16


def load_dataset(data_config: DictConfig) -> Dataset:
    """Return the data set of a config's `data` group, with its own gaps."""
    return _bind(data_config)()


def build_fit(config: DictConfig, dataset: Dataset) -> Fit:
    """Return the fit of a config, ready for its first step. It is given the observed values alone."""
    make_fit = _bind(config.fit)
    target = make_fit.func
    if not isinstance(target, type):  # a plain function is a peer
        if target.__name__ in peers.EXTRAS:
            peers.library(target.__name__)  # so that a sweep that lacks it fails before its first run
        return PeerFit(make_fit, dataset.data, wanted=in_any_cell(dataset.hidden))
    if issubclass(target, GradientFit):
        model, problem = _model_and_problem(config, dataset.data)
        return make_fit(model, problem, config.seed)
    return make_fit(dataset.data, config.seed)


def _bind(group: DictConfig) -> partial:
    """Return the group's `_target_`, with the group's other keys as its arguments.

    Hydra's `instantiate` would bury an InputError inside an exception of its own.
    """
    arguments = as_dict(group)
    target = get_object(arguments.pop("_target_"))
    return partial(target, **arguments)


def _model_and_problem(config: DictConfig, data: Data) -> tuple[Dgmrf, Problem]:
    """Make what a fit by gradients works on, from the config's `model` group."""
    model = config.model
    if isinstance(data, Points):
        raise InputError("Points have one model, of a few parameters; choose fit=stacked.")
    has_graph_filter = _bind(model.filter).func is GraphLayer
    if has_graph_filter != isinstance(data, Nodes):
        raise InputError(
            "Data on a graph need model/filter=graph, and no other data take it; change one of the two."
        )

    prior: Prior
    problem: Problem
    if isinstance(data, Nodes):
        graph = Graph(data.weights)
        prior = _graph_prior(config, graph)
        problem = GraphProblem(data, graph)
    else:
        assert isinstance(data, Raster)
        prior = _raster_prior(config, bands=len(data.values))
        problem = RasterProblem(data, Preparation(model.frame, model.scale, model.trend), prior.period)
    return Dgmrf(prior, model.sigma, model.learn_sigma), problem


def _graph_prior(config: DictConfig, graph: Graph) -> GraphPrior:
    model = config.model
    if model.channels > 1 or model.activation != "none" or model.intrinsic or config.fit.get("q_depth"):
        raise InputError("A graph's layers have one channel, and are linear; set only their depth and bias.")
    return GraphPrior(graph, model.depth, model.bias, config.seed)


def _raster_prior(config: DictConfig, bands: int) -> Prior:
    if bands > _MOST_BANDS:
        raise InputError(
            f"The data have {bands} bands, over the {_MOST_BANDS} of one prior; set data.band or fit=stacked."
        )
    model = config.model
    return build_prior(
        _bind(model.filter),
        model.depth,
        bands=bands,
        channels=model.channels,
        mixing=model.mixing,
        activation=model.activation,
        intrinsic=model.intrinsic,
        bias=model.bias,
        orientations=model.orientations,
        seed=config.seed,
    )
