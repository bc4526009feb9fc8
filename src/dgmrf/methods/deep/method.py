"""A prior that `dgmrf train` fitted, as the pipeline calls it.

Its sd is the posterior's own, as in the paper, and is not calibrated.
"""

from dataclasses import replace

import numpy as np

from dgmrf.core.data import Raster
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.core.settings import Progress, Settings
from dgmrf.core.units import neighbour_step
from dgmrf.errors import InputError
from dgmrf.methods.contract import Learned, Method, Objection, Part
from dgmrf.methods.deep.channels import NO_TREND_FOR_COVARIATES, Channels
from dgmrf.methods.deep.parameters import Band, DeepParameters
from dgmrf.methods.deep.posterior import solve_posterior

_NEEDS_TRAINING = "A deep prior must be fitted by `dgmrf train` first."
_LEAST_NOISE = 0.1  # of the learned level; the solver cannot take much less
_MEASUREMENT_NOISE = 2  # keys the random numbers


class DeepMethod(Method[Raster, DeepParameters, None]):
    """Fills a raster under a trained prior."""

    name = "deep"
    description = "the paper's DGMRF, as it was trained"
    takes = Raster
    parameters_type = DeepParameters

    def objection(self, data: Raster, settings: Settings, saved: DeepParameters | None) -> Objection | None:
        """Ask for a saved model, and one with a trend if there are covariates."""
        if saved is None:
            return Objection(_NEEDS_TRAINING)
        if data.covariates and saved.preparation.trend == "none":
            return Objection(NO_TREND_FOR_COVARIATES)
        return None

    def split(self, data: Raster, settings: Settings, saved: DeepParameters | None) -> list[Part[Raster]]:
        """Keep the bands together if the prior has several, since they inform each other."""
        if saved is None or saved.channels == 1 or settings.independent:
            return super().split(data, settings, saved)
        with_data = np.flatnonzero(data.has_data).tolist()
        return [Part(data.pick(with_data), settings)]

    def fit(self, data: Raster, settings: Settings, progress: Progress) -> Learned[DeepParameters, None]:
        """Refuse: the fits of this model need torch, and are in `dgmrf.training`."""
        raise InputError(_NEEDS_TRAINING)

    def predict(self, parameters: DeepParameters, data: Raster, settings: Settings, work: None) -> Estimate:
        """Solve for the posterior of all the part's bands at once."""
        bands = [_adapted_band(parameters, data.pick([index])) for index in range(len(data.values))]
        scales = np.ones(parameters.channels)
        sigma = np.ones((parameters.channels, 1, 1))
        for band in bands:
            scales[band.channel] = band.scale
            sigma[band.channel] = band.noise / band.scale
        channel_of_slices = [band.channel for band in bands]
        channels = Channels(data, channel_of_slices, scales, parameters.preparation, parameters.period)
        key = (settings.seed, data.numbers[0])
        posterior = solve_posterior(parameters, channels, sigma, key)

        def draw(index: int) -> np.ndarray:
            white = channels.framing.noise(channels.y.shape, (*key, _MEASUREMENT_NOISE, index))
            return channels.restore_errors(posterior.draw(index) + sigma * white)

        sd = channels.restore_errors(np.sqrt(posterior.variance + sigma**2))[data.gaps]
        return Estimate(
            mean=channels.restore(posterior.mean.x),
            cells=data.gaps,
            terms=Terms.of(np.log(sd)),
            noise=[band.noise for band in bands],
            draws=Draws(draw, sd),
            solves=[posterior.mean.described(f"deep, {len(parameters.layers)} layers")],
        )


def _adapted_band(parameters: DeepParameters, one_slice: Raster) -> Band:
    """A scene twice as rough as the one that was learned from has a unit twice as large."""
    bands = parameters.bands
    band = bands[0] if len(bands) == 1 else bands[one_slice.numbers[0]]
    step = neighbour_step(one_slice.known_values[0])
    ratio = step / band.step if step and band.step else 1
    noise = band.noise * ratio
    if one_slice.noise is not None:
        noise = max(one_slice.noise.level, _LEAST_NOISE * noise)
    return replace(band, scale=band.scale * ratio, noise=noise)
