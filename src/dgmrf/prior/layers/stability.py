"""Detecting and repairing a prior whose inverse grows exponentially across the grid.

Such a prior has a fine determinant and fits the observed cells well, yet fills gaps with absurd values.
"""

import numpy as np

from dgmrf.errors import FitError
from dgmrf.prior.layers.convolution import Convolution
from dgmrf.prior.layers.filter import Filter
from dgmrf.prior.layers.layer import Shape
from dgmrf.prior.layers.stack import Prior

# These constants were set by judgement.
# An inverse may grow by e³ = 20 from one side of the grid to the other. Some growth must be allowed, since an
# intrinsic filter lies on the very edge of stability.
MAX_GROWTH = 3.0
# The waves that are tried, in radians a cell. As taps are real, negative frequencies would add nothing.
_FREQUENCIES = np.linspace(0, np.pi, 65)
# The dampings that are tried in turn. They double from a thousandth up to one, which is all the way.
_DAMPINGS = 2.0 ** np.arange(-10, 1)


def stabilise(prior: Prior, shape: Shape) -> int:
    """Damp each unstable filter in place, about as little as will do, and return how many needed it.

    `shape` is that of the prior's fields. A filter that damping does not cure raises a `FitError`.
    """
    damped = 0
    for layer in prior.layers:
        if isinstance(layer, Convolution):
            rows, columns = shape[-2:]
            for filter in layer.filters:
                if not _is_stable(filter, rows, columns):
                    _damp_until_stable(filter, rows, columns)
                    damped += 1
        shape = layer.output_shape(shape)
    return damped


def growth(filter: Filter, rows: int, columns: int) -> float:
    """Return the log of the largest factor by which the filter's inverse grows across a grid of that size."""
    taps = filter.taps().detach().cpu().numpy()
    if not np.isfinite(taps).all():
        return np.inf
    dy, dx = np.array(filter.offsets).T
    down = rows * _growth_rate(taps, along=dy, across=dx)
    sideways = columns * _growth_rate(taps, along=dx, across=dy)
    return max(down, sideways)


def _is_stable(filter: Filter, rows: int, columns: int) -> bool:
    return growth(filter, rows, columns) <= MAX_GROWTH


def _damp_until_stable(filter: Filter, rows: int, columns: int) -> None:
    for amount in _DAMPINGS:
        filter.damp(float(amount))
        if _is_stable(filter, rows, columns):
            return
    raise FitError("The prior is unstable and damping did not cure it; try another seed or model/filter.")


def _growth_rate(taps: np.ndarray, along: np.ndarray, across: np.ndarray) -> float:
    """Return the log of the most that the inverse grows from one cell to the next along an axis.

    `along` and `across` are the taps' offsets on that axis and on the other. On a wave across the axis, the
    filter acts as a polynomial in the shift along it. The worst of these polynomials counts.
    """
    degree = np.ptp(along)
    # (taps, degree + 1): which coefficient each tap adds to, from the highest power down.
    coefficient_of_tap = along.max() - along[:, None] == np.arange(degree + 1)
    taps_by_wave = taps * np.exp(1j * np.outer(_FREQUENCIES, across))
    polynomials = taps_by_wave @ coefficient_of_tap
    backward_reach = -along.min()
    return max(_polynomial_growth_rate(coefficients, backward_reach) for coefficients in polynomials)


def _polynomial_growth_rate(coefficients: np.ndarray, backward_reach: int) -> float:
    """Return how far the worst root lies on the wrong side of the unit circle, as a log; zero if none does.

    The inverse is bounded when as many roots lie inside the circle as the filter reaches cells backwards, and
    the rest lie outside.
    """
    sizes = np.sort(np.abs(np.roots(coefficients)))
    # Each leading coefficient that is zero stands for a root at infinity, which `np.roots` leaves out.
    degree = len(coefficients) - 1
    sizes = np.pad(sizes, (0, degree - len(sizes)), constant_values=np.inf)
    with np.errstate(divide="ignore"):
        log_sizes = np.log(sizes)
    too_large = log_sizes[:backward_reach].max(initial=0)
    too_small = -log_sizes[backward_reach:].min(initial=0)
    return float(max(too_large, too_small))
