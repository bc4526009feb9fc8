"""A raster for the fits by gradients: each band is one channel of the prior."""

import copy
import logging

import numpy as np

from dgmrf.core.data import Raster
from dgmrf.core.prediction import Json
from dgmrf.core.units import Units, neighbour_step
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.channels import Channels
from dgmrf.methods.deep.method import DeepMethod
from dgmrf.methods.deep.parameters import Band, DeepParameters, PosteriorSettings, Preparation
from dgmrf.methods.deep.steps import SQUEEZE, Step
from dgmrf.pipeline.model import Fitted, Model
from dgmrf.prior.layers.stability import stabilise
from dgmrf.training.fits.problem import Dgmrf, ExportedModel, Problem

log = logging.getLogger(__name__)


class RasterProblem(Problem):
    """The bands of a raster, scaled and framed as `preparation` says, to sides that `period` divides."""

    def __init__(self, raster: Raster, preparation: Preparation, period: int = 1) -> None:
        super().__init__(raster)
        scales = np.array([_scale(plane, preparation.scale) for plane in raster.known_values])
        self.channels = Channels(raster, range(len(scales)), scales, preparation, period)
        self._register(self.channels.y, self.channels.mask, self.channels.regressors)

    def posterior(self, model: Dgmrf) -> Posterior:
        """Return the posterior of u = x + Fβ under a linear model."""
        assert model.prior.is_linear
        steps = [step for step in model.steps() if not isinstance(step, Activation)]  # all, for the types
        return self.channels.posterior(steps, model.sigma)

    def export(self, model: Dgmrf, settings: PosteriorSettings) -> ExportedModel:
        """Return the model of the deep method. Unstable filters are damped in a copy, not in the fit."""
        stable = copy.deepcopy(model)
        damped = stabilise(stable.prior, self.y.shape)
        if damped:
            log.warning("The learned prior is unstable; predicting with %d of its filters damped.", damped)

        bands = self._bands(model.sigma)
        layers = [_as_json(step) for step in stable.steps()]
        parameters = DeepParameters(len(bands), layers, bands, self.channels.preparation, settings)
        slices = tuple(Fitted(DeepMethod.name, parameters, noise=band.noise) for band in bands)
        return ExportedModel(Model(slices), damped)

    def _bands(self, sigma: float) -> list[Band]:
        bands = []
        for channel, plane in enumerate(self.data.known_values):
            scale = float(self.channels.scales[channel])
            bands.append(Band(channel, scale, step=neighbour_step(plane), noise=scale * sigma))
        return bands


def _scale(plane: np.ndarray, kind: str) -> float:
    """Return what a band is divided by, under that choice of `model.scale`."""
    if kind == "sd":
        return Units.of(plane).spread
    if kind == "max":
        return float(np.nanmax(np.abs(plane)))
    return 1.0


def _as_json(step: Step | Activation) -> Json | None:
    if step is SQUEEZE:
        return None
    return {name: np.asarray(value).tolist() for name, value in step._asdict().items()}
