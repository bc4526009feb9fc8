"""From a config to the objects that it describes."""

from collections.abc import Callable
from functools import partial
from typing import Any

from hydra.utils import get_object
from omegaconf import DictConfig, OmegaConf

from dgmrf.datasets import Dataset
from dgmrf.prior import build_prior
from dgmrf.training.model import Dgmrf
from dgmrf.training.module import DgmrfModule
from dgmrf.training.problem import Problem


def bind(node: DictConfig) -> Callable[..., Any]:
    """The node's `_target_`, with the node's other keys as arguments.

    Hydra's `instantiate` would bury an InputError inside an exception of its own.
    """
    arguments: Any = OmegaConf.to_container(node, resolve=True)
    return partial(get_object(arguments.pop("_target_")), **arguments)


def build_module(config: DictConfig, dataset: Dataset) -> DgmrfModule:
    model = config.model
    prior = build_prior(
        bind(model.filter),
        model.depth,
        bands=len(dataset.observed),
        channels=model.channels,
        mixing=model.mixing,
        activation=model.activation,
        intrinsic=model.intrinsic,
        bias=model.bias,
        orientations=model.orientations,
        seed=config.seed,
    )
    problem = Problem(
        dataset.observed,
        dataset.covariates,
        frame=model.frame,
        period=prior.period,
        scale=model.scale,
        trend=model.trend,
    )
    return DgmrfModule(bind(config.fit)(Dgmrf(prior, model.sigma, model.learn_sigma), problem, config.seed))
