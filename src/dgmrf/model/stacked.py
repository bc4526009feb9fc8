"""Prediction with the model of `fill`. Read on in `local_scale`, `predictive_sd` and `samples`.

Each member is a `Pool` of filters, weighted by the local roughness. The mean is a convex mix of the members'
posterior means. The sd is a calibrated function of what surrounds a cell, and the samples are brought to it.
"""

from dataclasses import replace

import numpy as np

from dgmrf.kernels.threads import Job, run_all
from dgmrf.model.grid import Prediction, Slice
from dgmrf.model.local_scale import TOLERANCE, Conditioning
from dgmrf.model.parameters import StackedModel
from dgmrf.model.predictive_sd import spread_terms
from dgmrf.model.samples import draw_deviations
from dgmrf.model.warp import heavy


def predict(
    part: Slice, conditioning: Conditioning, model: StackedModel, scale: float, samples: int, seed: int
) -> Prediction:
    """`conditioning` holds the slice's grid, on which a unit is `scale` of its own."""
    grid, noise = conditioning.grid, model.noise / scale
    gaps = np.flatnonzero(~grid.observed)
    means = [Job(conditioning.mean, member, TOLERANCE) for member in model.members]
    spread = Job(spread_terms, conditioning, model.variogram, gaps)
    run_all(*means[1:], means[0], spread)  # the pilot's starts nearest its answer
    solves, terms = [mean() for mean in means], spread()
    weights = np.array(model.weights) * [solve.converged for solve in solves]
    weights = weights / weights.sum() if weights.any() else np.eye(len(weights))[0]
    stacked = sum(weight * solve.x[0] for weight, solve in zip(weights, solves, strict=True) if weight)
    sd = np.full(grid.y.shape, noise) * grid.noise
    sd.ravel()[gaps] = np.maximum(terms.sd(np.array(model.calibration)), noise)
    deviations = draw_deviations(conditioning, terms, sd, samples, (seed, part.scene.numbers[part.index]))
    deviations = sd * heavy(deviations / np.where(sd > 0, sd, 1), model.tails) if model.tails else deviations
    framed = np.where(grid.observed, solves[0].x[0], stacked), sd, deviations
    mean, sd, deviations = (grid.framing.restore(each, scale, part.domain) for each in framed)
    members = [solve.described(m.name, w) for m, w, solve in zip(model.members, weights, solves, strict=True)]
    return Prediction(part.centre + mean, sd, deviations, model, members)


def adapted(model: StackedModel, spread: float, noise: float | None) -> tuple[float, StackedModel]:
    """The local roughness absorbs a moderate change of scale. Beyond that, the data are in other units."""
    scale = model.scale
    if spread and not spread / 10 < scale < spread * 100:
        scale, model = spread, replace(model, noise=model.noise * spread / scale)
    if noise is not None and not (model.noise_is_known and noise == model.noise):
        # Only the pilot's prior is left with the noise in its own term alone, so only it can be told another.
        pilot, *others = model.members
        pilot = replace(pilot, noise_variance=max((noise / scale) ** 2, 1e-4 / pilot.taps[0][0][0] ** 2))
        model = replace(model, noise=noise, noise_is_known=True, members=[pilot, *others])
    return scale, model
