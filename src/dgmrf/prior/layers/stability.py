"""Detecting and repairing a prior whose inverse grows exponentially across the grid.

Such a prior has a fine determinant and fits the observed cells well, yet fills gaps with absurd values.
"""

import numpy as np

from dgmrf.errors import FitError
from dgmrf.prior.layers.convolution import Convolution
from dgmrf.prior.layers.filter import Filter
from dgmrf.prior.layers.layer import Shape
from dgmrf.prior.layers.stack import Prior

# An inverse may grow by e³ = 20 from one side of the grid to the other.
MAX_GROWTH = 3.0
FREQUENCIES = np.linspace(0, np.pi, 65)
DAMPING = 2.0 ** np.arange(-10, 1)


def growth(filter: Filter, rows: int, columns: int) -> float:
    """The log of the largest factor by which the filter's inverse grows across the grid.

    For a wave along one axis the filter is a polynomial along the other. Its inverse stays bounded
    when as many roots lie inside the unit circle as the filter reaches backwards.
    """
    taps, offsets = filter.taps().detach().cpu().numpy(), np.array(filter.offsets)
    if not np.isfinite(taps).all():
        return np.inf
    worst = 0.0
    for length, (along, across) in zip((rows, columns), (offsets.T, offsets.T[::-1]), strict=True):
        back, degree = -along.min(), np.ptp(along)
        power = along.max() - along[:, None] == np.arange(degree + 1)
        for coefficients in (taps * np.exp(1j * np.outer(FREQUENCIES, across))) @ power:
            roots = np.sort(np.abs(np.roots(coefficients)))
            roots = np.pad(roots, (0, degree - len(roots)), constant_values=np.inf)
            with np.errstate(divide="ignore"):
                rate = np.concatenate([np.log(roots[:back]), -np.log(roots[back:])]).max(initial=0)
            worst = max(worst, float(rate) * length)
    return worst


def stabilise(prior: Prior, shape: Shape) -> int:
    """Damp each unstable filter in place, about as little as will do, and return how many needed it."""
    damped = 0
    for layer in prior.layers:
        if isinstance(layer, Convolution):
            damped += sum(_stabilise_filter(filter, *shape[-2:]) for filter in layer.filters)
        shape = layer.output_shape(shape)
    return damped


def _stabilise_filter(filter: Filter, rows: int, columns: int) -> bool:
    if growth(filter, rows, columns) <= MAX_GROWTH:
        return False
    for amount in DAMPING:
        filter.damp(float(amount))
        if growth(filter, rows, columns) <= MAX_GROWTH:
            return True
    raise FitError("The prior is unstable and damping did not cure it; try another seed or model/filter.")
