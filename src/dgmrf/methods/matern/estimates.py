"""From what direct kriging says of some sites, to what the pipeline takes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dgmrf.core.data import Data
from dgmrf.core.prediction import Draws, Estimate, Terms
from dgmrf.kernels.threads import thread_map
from dgmrf.methods.matern.direct import DirectKriging, Kriged
from dgmrf.methods.matern.waves import Memory
from dgmrf.scores import Z95
from dgmrf.uncertainty.calibration import HeldOutErrors

# Points along a smooth profile predict each other far better than they do the next profile. So their errors
# may narrow the model's own sd to this share, and no further. It was set by judgement.
_LEAST_FACTOR = 0.8
_MOST_WIDENING = 800  # calibration itself narrows no more than a thousandfold


@dataclass(frozen=True)
class Request:
    """Some of a row of sites, and the kriging that serves them."""

    kriging: DirectKriging
    cells: np.ndarray  # (dates, places): their positions in the row
    places: np.ndarray
    features: np.ndarray  # (dates, places, covariates)


def estimate_of(requests: Sequence[Request], count: int, memory: Memory, seed: int) -> Estimate:
    """Estimate a row of `count` sites. One that no request serves, or that lacks a feature, is NaN."""
    mean, sd, roughness = np.full((3, 1, 1, count), np.nan)

    def krige(request: Request) -> None:
        kriged = request.kriging.at(request.places, request.features)
        mean.flat[request.cells] = kriged.mean
        sd.flat[request.cells] = kriged.sd
        roughness.flat[request.cells] = kriged.roughness

    def draw(index: int) -> np.ndarray:
        errors = np.zeros(mean.shape)
        for request in requests:
            errors.flat[request.cells] = request.kriging.errors(
                request.places, request.features, memory, (seed, index)
            )
        return errors

    thread_map(krige, requests)
    cells = ~np.isnan(mean)
    return Estimate(mean, cells, _terms(sd[cells], roughness[cells]), draws=Draws(draw, sd[cells]))


def left_out_errors(kriging: DirectKriging, kriged: Kriged) -> HeldOutErrors:
    """Return the errors of the stations, given what `kriging.left_out` has made of them."""
    cells = ~np.isnan(kriged.mean)
    errors = (kriged.mean - kriging.values)[cells]
    terms = _terms(kriged.sd[cells], kriged.roughness[cells])
    narrowing = np.quantile(np.abs(errors) / terms.sd({}), 0.95) / Z95
    return HeldOutErrors(
        truth=kriging.values[cells],
        errors=errors,
        terms=terms,
        distance=np.ones(cells.sum()),
        observed=int(cells.sum()),
        widening=float(np.clip(_LEAST_FACTOR / (narrowing or 1), 1, _MOST_WIDENING)),
    )


def among_the_points(estimate: Estimate, wanted: np.ndarray, data: Data) -> Estimate:
    """Spread an estimate of the `wanted` points out among all of them."""
    assert estimate.draws is not None and estimate.draws.sd is not None
    draw = estimate.draws.draw

    def spread(row: np.ndarray) -> np.ndarray:
        whole = np.zeros(data.shape, row.dtype)
        whole[wanted] = row.ravel()
        return whole

    estimated = spread(estimate.cells)
    is_gap = data.gaps[estimated]
    return Estimate(
        mean=np.where(estimated, spread(estimate.mean), data.values),
        cells=estimated & data.gaps,
        terms=estimate.terms.at(is_gap),
        noise=estimate.noise,
        draws=Draws(lambda index: spread(draw(index)), estimate.draws.sd[is_gap]),
    )


def _terms(sd: np.ndarray, roughness: np.ndarray) -> Terms:
    return Terms.of(np.log(sd * np.sqrt(roughness)))
