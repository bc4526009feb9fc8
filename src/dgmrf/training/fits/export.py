"""From θ in tensors to the `Model` that `fill` takes, and predictions with it."""

import copy
import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dgmrf.core.data import Data
from dgmrf.core.prediction import Json
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.method import DeepMethod
from dgmrf.methods.deep.parameters import Band, DeepParameters, PosteriorSettings, Preparation
from dgmrf.methods.deep.steps import SQUEEZE, Step
from dgmrf.methods.graph.em import GraphParameters
from dgmrf.methods.graph.method import GraphMethod
from dgmrf.pipeline.model import Fitted, Model
from dgmrf.pipeline.options import Options
from dgmrf.pipeline.plan import make_plan
from dgmrf.pipeline.run import run
from dgmrf.prior.layers.graph import GraphPrior
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.fits.problem import Dgmrf
from dgmrf.training.fits.summary import GridSummary, largest_shape
from dgmrf.training.predicting import FitPrediction

log = logging.getLogger(__name__)


class ExportedModel(NamedTuple):
    """θ in plain numbers, as the pipeline takes it."""

    model: Model
    damped: int = 0  # the number of its filters that were unstable, and had to be damped


def export(
    model: Dgmrf, grids: Sequence[GridSummary], preparation: Preparation, settings: PosteriorSettings
) -> ExportedModel:
    """Return the model in the data's units. Unstable filters are damped in a copy, not in the fit."""
    reference = max(grids, key=lambda grid: int(grid.observed))  # the others were scaled to match it
    if isinstance(model.prior, GraphPrior):  # the graph method has its own settings for the solver
        on_graph = GraphParameters([list(step) for step in model.graph_steps()], model.sigma)
        noise = model.sigma * reference.scales.item()
        return ExportedModel(Model((Fitted(GraphMethod.name, on_graph, noise=noise),)))

    stable = copy.deepcopy(model)
    damped = stabilise(stable.prior, largest_shape(grids))
    if damped:
        log.warning("The learned prior is unstable; predicting with %d of its filters damped.", damped)

    units = zip(reference.scales.tolist(), reference.steps.tolist(), strict=True)
    bands = [Band(channel, scale, step, scale * model.sigma) for channel, (scale, step) in enumerate(units)]
    layers = [_as_json(step) for step in stable.prior.plain_steps()]
    parameters = DeepParameters(len(bands), layers, bands, preparation, settings)
    slices = tuple(Fitted(DeepMethod.name, parameters, noise=band.noise) for band in bands)
    return ExportedModel(Model(slices), damped)


def predict_with(exported: ExportedModel, data: Data, seed: int) -> FitPrediction:
    """Predict through the pipeline, as `fill` would with the saved model. Observed cells are denoised."""
    forecast = run(data, make_plan(data, Options(model=exported.model, seed=seed, denoise=True)))
    solves = forecast.report["slices"][0]["members"]
    return FitPrediction(forecast.mean, forecast.sd, exported.model, exported.damped, solves=solves)


def _as_json(step: Step | Activation) -> Json | None:
    if step is SQUEEZE:
        return None
    return {name: np.asarray(value).tolist() for name, value in step._asdict().items()}
