"""From a model and a grid to mean, sd and samples that describe one distribution."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from dgmrf.engine.conditioning import HOLD_OUT_TOLERANCE, TOLERANCE, Conditioning
from dgmrf.engine.grid import evenly
from dgmrf.engine.model import Member, SliceModel
from dgmrf.engine.spread import OF_THE_PRIOR, Terms, fit_scale, spread_terms
from dgmrf.inference.cg import Solve
from dgmrf.kernels.threads import Job, run_all, thread_map

_LEAST_DRAWS = 4  # to measure the draws' own sd with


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
    deviations = sd * _unit_draws(conditioning, terms, samples, key) if samples else np.empty((0, *sd.shape))
    described = list(map(_describe, model.members, weights, solves))
    return Prediction(np.where(grid.observed, pilot, stacked), sd, deviations, described)


def _describe(member: Member, weight: float, solve: Solve) -> dict[str, Any]:
    return {
        "name": member.name,
        "weight": round(float(weight), 3),
        "converged": solve.converged,
        "iterations": solve.iterations,
    }


def _unit_draws(conditioning: Conditioning, terms: Terms, samples: int, key: tuple[int, ...]) -> np.ndarray:
    """Predictive draws under the pilot's prior, divided by their own sd: the pattern without its size."""
    grid, system = conditioning.grid, conditioning.system(conditioning.pilot)
    gap, shape = ~grid.observed, grid.y.shape
    noise_sd = np.sqrt(conditioning.noise_variance(conditioning.pilot, conditioning.prior_roughness(True)))
    draws = np.empty((max(samples, _LEAST_DRAWS), *shape))

    def draw(index: int) -> None:
        tolerance = conditioning.in_gaps(HOLD_OUT_TOLERANCE)
        field = system.draw((*key, index), tolerance, noise=grid.framing.noise).solve.require().x[0]
        white = grid.framing.noise((1, *shape), (*key, index, 3))[0]
        draws[index] = np.where(gap, field + noise_sd * white, white)

    thread_map(draw, range(len(draws)))
    own_sd, squares = np.ones(shape), np.einsum("sij,sij->ij", draws, draws) / len(draws)
    inside = np.flatnonzero(grid.domain[gap])
    if len(inside):
        some = evenly(inside, 20_000)
        sizes = np.sqrt(squares[gap][some])
        own_sd[gap] = terms.sd(fit_scale(terms.at(some), sizes, OF_THE_PRIOR, 0.2 / len(draws), power=2))
        # Many draws also show where that fit is off.
        local, count = (ndimage.gaussian_filter(each * gap, 1.5)[gap] for each in (squares / own_sd**2, 1.0))
        trust = len(draws) ** 2 / (len(draws) ** 2 + 20**2)
        own_sd[gap] *= np.sqrt(1 + trust * (local / count - 1))
    return draws[:samples] / own_sd
