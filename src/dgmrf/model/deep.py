"""Prediction with the paper's model: from its exact posterior (Section 4.2) if it is linear."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from dgmrf.core.observations import Mask
from dgmrf.errors import InputError
from dgmrf.inference.cg import Solve
from dgmrf.inference.posterior import Draw, Posterior
from dgmrf.kernels.stencil import Stencil
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.chain import Chain, Step
from dgmrf.methods.deep.flow import Flow
from dgmrf.methods.deep.gauss_newton import GaussNewton
from dgmrf.model.grid import Framing, Prediction, Slice, centre_and_spread, neighbour_step
from dgmrf.model.parameters import Band, DeepPrior, PosteriorSettings, Preparation
from dgmrf.model.regressors import Covariate, Regressors

TREND_PRECISION = 1e-4  # the supplement's v
DRAW_TOLERANCE, NONLINEAR_TOLERANCE = 3e-3, 1.5e-2
_PAIRS_AT_ONCE = 4


class Channels:
    """Slices as a deep prior sees them: scaled, framed alike, and each with a trend of its own.

    `slices` maps a channel to its slice and covariates; any other is unobserved. `y` (zero in the gaps) and
    `mask` are (channels, rows, columns). `regressors` has one more axis in front, and is F of a linear trend.
    """

    def __init__(
        self,
        slices: dict[int, tuple[Slice, list[np.ndarray]]],
        scales: np.ndarray,
        preparation: Preparation,
        period: int,
    ) -> None:
        if any(covariates for _, covariates in slices.values()) and preparation.trend == "none":
            raise InputError("Covariates are part of the trend; train with model.trend=linear or ols.")
        parts = {channel: part for channel, (part, _) in slices.items()}
        self.parts, self.scales, scene = parts, scales, next(iter(parts.values())).scene
        observed, domain = np.any([(part.observed, part.domain) for part in parts.values()], axis=0)
        self.framing = Framing.around(observed, domain, scene, preparation.frame, period)
        shape = (len(scales), *self.framing.frame(domain).shape)
        self.y, self.mask, self.offset = np.zeros(shape), np.zeros(shape, bool), np.zeros(shape)
        regressors = [np.empty((0, *shape))]
        for channel, (part, covariates) in slices.items():
            centre = part.centre * (preparation.scale == "sd")
            mask = self.mask[channel] = self.framing.frame(part.observed)
            y = self.framing.frame(np.where(part.observed, (part.values - centre) / scales[channel], 0))
            framed = [Covariate(_standardised(self.framing.frame(each, True))) for each in covariates]
            columns = Regressors(framed, y.shape, scene.wrap).columns(constant=True, blurs=())[0]
            removed = np.zeros_like(y)
            if preparation.trend == "ols":
                removed = np.tensordot(np.linalg.lstsq(columns[:, 0, mask].T, y[mask])[0], columns[:, 0], 1)
            elif preparation.trend == "linear":
                regressors.append(columns * np.eye(len(scales))[channel, :, None, None])
            self.y[channel], self.offset[channel] = (y - removed) * mask, centre / scales[channel] + removed
        self.regressors = np.concatenate(regressors)

    def posterior(self, steps: Sequence[Step], sigma: np.ndarray | float) -> Posterior:
        seen = Mask(self.y, self.mask, np.reshape(sigma, (-1, 1, 1)))
        return Posterior(Chain(steps, self.y.shape), seen, self.regressors, TREND_PRECISION)

    def gauss_newton(self, steps: Sequence[Step | Activation], sigma: np.ndarray | float) -> GaussNewton:
        seen = Mask(self.y, self.mask, np.reshape(sigma, (-1, 1, 1)))
        return GaussNewton(Flow(steps, self.y.shape), seen, self.regressors, TREND_PRECISION)

    def restore(self, channel: int, mean: np.ndarray, *spreads: np.ndarray) -> list[np.ndarray]:
        """One channel of a mean and of any sd or deviations, in its slice's own units."""
        fields = (each[..., channel, :, :] for each in (mean + self.offset, *spreads))
        return [
            self.framing.restore(each, self.scales[channel], self.parts[channel].domain) for each in fields
        ]


def _standardised(field: np.ndarray) -> np.ndarray:
    centre, spread = centre_and_spread(field)
    return (field - centre) / (spread or 1)


def predict(
    prior: DeepPrior,
    bands: list[Band],
    parts: list[Slice],
    covariates: list[list[np.ndarray]],
    noise: float | None = None,
    samples: int = 0,
    seed: int = 0,
) -> list[Prediction]:
    """Of slices of one scene, each with its band and its covariates. `noise` overrides the learned level."""
    bands = [_adapted(band, part, noise) for band, part in zip(bands, parts, strict=True)]
    scales, sigma, settings = np.ones(prior.bands), np.ones((prior.bands, 1, 1)), prior.posterior
    for band in bands:
        scales[band.channel], sigma[band.channel] = band.scale, band.noise / band.scale
    slices = {
        band.channel: pair for band, pair in zip(bands, zip(parts, covariates, strict=True), strict=True)
    }
    channels = Channels(slices, scales, prior.preparation, 2 ** prior.layers.count(None))
    steps, key = [_step(layer) for layer in prior.layers], (seed, parts[0].scene.numbers[parts[0].index])
    infer = _randomised if any(isinstance(step, Activation) for step in steps) else _gaussian
    solve, variance, draws = infer(channels, steps, sigma, settings, samples, key)
    white = [channels.framing.noise(channels.y.shape, (*key, 2, index)) for index in range(samples)]
    deviations = np.reshape(
        [each + sigma * e for each, e in zip(draws, white, strict=True)], (samples, *variance.shape)
    )
    members, predictions = [solve.described(f"deep, {len(prior.layers)} layers")], []
    for band in bands:
        mean, sd, drawn = channels.restore(band.channel, solve.x, np.sqrt(variance + sigma**2), deviations)
        predictions.append(Prediction(mean, sd, drawn, band, members))
    return predictions


def _gaussian(
    channels: Channels,
    steps: list[Any],
    sigma: np.ndarray,
    settings: PosteriorSettings,
    samples: int,
    key: tuple[int, int],
) -> tuple[Solve, np.ndarray, list[np.ndarray]]:
    """The mean of u, its variance, and samples less the mean."""
    posterior = channels.posterior(steps, sigma)

    def draw(stream: int, index: int) -> Draw:
        return posterior.draw(
            (*key, stream, index), DRAW_TOLERANCE, settings.max_iterations, channels.framing.noise
        )

    solve = posterior.mean(settings.tolerance, settings.max_iterations).require()
    variance = posterior.variance(settings.draws, partial(draw, 0), settings.variance)
    return solve, variance, thread_map(lambda index: draw(1, index).solve.require().x, range(samples))


def _randomised(
    channels: Channels,
    steps: list[Any],
    sigma: np.ndarray,
    settings: PosteriorSettings,
    samples: int,
    key: tuple[int, int],
) -> tuple[Solve, np.ndarray, list[np.ndarray]]:
    """Likewise under a non-linear prior. Draws come in opposite pairs, so their mean has little noise."""
    posterior = channels.gauss_newton(steps, sigma)
    optimum = partial(
        posterior.optimum, tolerance=NONLINEAR_TOLERANCE, max_iterations=settings.max_iterations
    )
    centre = optimum(np.zeros((2, *channels.y.shape)), posterior.start())

    def draw(stream: int, index: int, sign: int = 1) -> np.ndarray:
        perturbation = posterior.perturbation((*key, stream, index), channels.framing.noise)
        return optimum(sign * perturbation, centre).solve.require().x - centre.solve.x

    pairs, total, squares = -(-settings.draws // 2), np.zeros(channels.y.shape), np.zeros(channels.y.shape)
    for first in range(0, 2 * pairs, 2 * _PAIRS_AT_ONCE):
        for each in thread_map(
            lambda k: draw(0, k // 2, (-1) ** k), range(2 * pairs)[first:][: 2 * _PAIRS_AT_ONCE]
        ):
            total, squares = total + each, squares + each**2
    shift = total / (2 * pairs)
    mean = replace(centre.solve, x=centre.solve.x + shift, converged=True)  # as every draw has
    return mean, squares / (2 * pairs) - shift**2, thread_map(lambda k: draw(1, k) - shift, range(samples))


def _adapted(band: Band, part: Slice, noise: float | None) -> Band:
    """A scene twice as rough as the one that was learned from has a unit twice as large."""
    ratio = neighbour_step(part.values) / (band.step or np.inf) or 1
    learned = band.noise * ratio  # the solver cannot take much less
    return replace(
        band, scale=band.scale * ratio, noise=learned if noise is None else max(noise, learned / 10)
    )


def _step(layer: dict[str, Any] | None) -> Step | Activation:
    if layer is None:
        return None
    if "knee" in layer:
        return Activation(**layer)
    offsets, bias = tuple((dy, dx) for dy, dx in layer["offsets"]), layer["bias"]
    return Stencil(np.array(layer["weights"]), offsets, bias and np.array(bias))
