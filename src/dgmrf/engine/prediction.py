"""From a model and a grid to mean, sd and samples that describe one distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dgmrf.engine.conditioning import TOLERANCE, Conditioning
from dgmrf.engine.model import Member, SliceModel
from dgmrf.engine.sampling import draw_deviations
from dgmrf.engine.spread import spread_terms
from dgmrf.inference.cg import Solve
from dgmrf.kernels.threads import Job, run_all


@dataclass(frozen=True)
class Prediction:
    """In standardised units, on the framed grid. On observed cells the mean is the denoised value."""

    mean: np.ndarray
    sd: np.ndarray
    deviations: np.ndarray  # (samples, rows, columns): each sample less the mean
    members: list[dict[str, Any]]


def predict(
    conditioning: Conditioning, model: SliceModel, noise: float, samples: int, key: tuple[int, ...]
) -> Prediction:
    """`noise` is the sd of an observation in the grid's units, and `key` seeds the samples."""
    grid = conditioning.grid
    gaps = np.flatnonzero(~grid.observed)
    means = [Job(conditioning.mean, member, TOLERANCE) for member in model.members]
    spread = Job(spread_terms, conditioning, model.variogram, gaps)
    run_all(*means[1:], means[0], spread)  # the pilot's starts nearest its answer
    solves, terms = [mean() for mean in means], spread()
    pilot = solves[0].x[0]
    weights = np.array(
        [weight * solve.converged for weight, solve in zip(model.weights, solves, strict=True)]
    )
    weights = weights / weights.sum() if weights.any() else np.eye(len(weights))[0]
    stacked = sum(weight * solve.x[0] for weight, solve in zip(weights, solves, strict=True) if weight)
    sd = np.full(grid.y.shape, noise)
    sd.ravel()[gaps] = np.maximum(terms.sd(np.array(model.calibration)), noise)
    deviations = draw_deviations(conditioning, terms, sd, samples, key)
    described = list(map(_describe, model.members, weights, solves))
    return Prediction(np.where(grid.observed, pilot, stacked), sd, deviations, described)


def _describe(member: Member, weight: float, solve: Solve) -> dict[str, Any]:
    return {
        "name": member.name,
        "weight": round(float(weight), 3),
        "converged": solve.converged,
        "iterations": solve.iterations,
    }
