"""From a config to the objects that it describes."""

from functools import partial
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dgmrf import peers
from dgmrf.core.data import Nodes, Points
from dgmrf.datasets import Dataset
from dgmrf.errors import InputError
from dgmrf.methods.deep.parameters import Preparation
from dgmrf.methods.graph.prior import Graph
from dgmrf.prior.layers import build_prior
from dgmrf.prior.layers.graph import GraphLayer, GraphPrior
from dgmrf.training.fits.closed_form import PeerFit
from dgmrf.training.fits.contract import Fit
from dgmrf.training.fits.problem import Dgmrf, GradientFit, Problem

# A layer has a block for each pair of channels, so a long time series would never finish.
MAX_BANDS = 16


def bind(node: DictConfig) -> partial[Any]:
    """The node's `_target_`, with the node's other keys as arguments.

    Hydra's `instantiate` would bury an InputError inside an exception of its own.
    """
    arguments: Any = OmegaConf.to_container(node, resolve=True)
    return partial(get_object(arguments.pop("_target_")), **arguments)


def build_fit(config: DictConfig, dataset: Dataset) -> Fit:
    fit, model, bands = bind(config.fit), config.model, len(dataset.observed)
    if not isinstance(fit.func, type):
        if fit.func.__name__ in peers.EXTRAS:
            peers.library(fit.func.__name__)  # so that a sweep fails before its first run
        return PeerFit(fit, dataset.data, dataset.hidden.max(axis=(1, 2)))
    if not issubclass(fit.func, GradientFit):
        return fit(dataset.data, config.seed)
    preparation = Preparation(model.frame, model.scale, model.trend)
    if isinstance(dataset.data, Points):
        raise InputError("Points have one model, of a few parameters; choose fit=stacked.")
    if (bind(model.filter).func is GraphLayer) != isinstance(dataset.data, Nodes):
        raise InputError(
            "Data on a graph need model/filter=graph, and no other data take it; change one of the two."
        )
    if isinstance(dataset.data, Nodes):
        if model.channels > 1 or model.activation != "none" or model.intrinsic or config.fit.get("q_depth"):
            raise InputError(
                "A graph's layers have one channel, and are linear; set only their depth and bias."
            )
        graph = Graph(dataset.data.weights)
        layers = Dgmrf(
            GraphPrior(graph, model.depth, model.bias, config.seed), model.sigma, model.learn_sigma
        )
        return fit(layers, Problem(dataset.data, preparation, graph=graph), config.seed)
    if bands > MAX_BANDS:
        raise InputError(
            f"The data have {bands} bands, over the {MAX_BANDS} of one prior; set data.band or fit=stacked."
        )
    keys = ("depth", "channels", "mixing", "activation", "intrinsic", "bias", "orientations")
    prior = build_prior(
        bind(model.filter), bands=bands, seed=config.seed, **{key: model[key] for key in keys}
    )
    problem = Problem(dataset.data, preparation, prior.period)
    return fit(Dgmrf(prior, model.sigma, model.learn_sigma), problem, config.seed)
