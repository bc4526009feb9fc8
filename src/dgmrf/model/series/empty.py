"""The dates with no data, by kriging each band of frequencies in time."""

import numpy as np
from scipy import ndimage

from dgmrf.methods.series.prior import SpaceTime
from dgmrf.scores import Z95

_NEAR_SHARE = 0.6  # of a cell's variance, that comes from the nearest dates and not from all


class Empty:
    """`lagged` is (bands, dates, dates), of one kind of slice: first the dates of `fields`, then the empty.

    Leaving out each seen date in turn gives the `scale` of each cell's error over what the prior expects.
    """

    def __init__(
        self,
        prior: SpaceTime,
        lagged: np.ndarray,
        times: np.ndarray,
        fields: np.ndarray,
        observed: np.ndarray,
    ) -> None:
        self.frequencies, self.power, seen = prior.frequencies, prior.power, len(fields)
        starts = [band.start for band in self.frequencies.bands]
        self.shares = np.add.reduceat(self.power, starts) / len(self.power)
        precisions, fields = np.linalg.inv(lagged[:, :seen, :seen]), fields.astype(np.float32)
        self.weights, own = lagged[:, seen:, :seen] @ precisions, precisions.diagonal(0, 1, 2)
        self.rest = lagged[:, seen:, seen:] - self.weights @ lagged[:, :seen, seen:]
        errors = self.frequencies.filter(fields, precisions / own[..., None])
        squares = errors**2 * observed / (self.shares @ (1 / own))[:, None, None]
        self.scale = _error_scale(squares, observed, times)

    def mean(self, fields: np.ndarray) -> np.ndarray:
        return self.frequencies.filter(fields, self.weights)

    def sd(self, variances: np.ndarray) -> np.ndarray:
        """`variances` are those of the seen dates' fills."""
        lent = np.tensordot(np.mean(self.weights[-6:] ** 2, 0), variances, 1)
        return np.sqrt(self.scale**2 * (self.shares @ self.rest.diagonal(0, 1, 2))[:, None, None] + lent)

    def deviation(self, of_seen: np.ndarray, white: np.ndarray) -> np.ndarray:
        own = self.frequencies.filter(white, np.linalg.cholesky(self.rest), np.sqrt(self.power))
        return self.mean(of_seen) + self.scale * own


def _error_scale(squares: np.ndarray, observed: np.ndarray, times: np.ndarray) -> np.ndarray:
    seen, overall = len(squares), squares.sum() / observed.sum() + 1e-12
    lags = np.abs(times[:, None] - times[:seen])
    np.fill_diagonal(lags, np.inf)
    others = np.isfinite(lags).astype(np.float32)

    def average(weights: np.ndarray, blur: float) -> np.ndarray:
        blurred = (
            ndimage.gaussian_filter(each.astype(np.float32), (0, blur, blur)) for each in (squares, observed)
        )
        total, count = (np.tensordot(weights, each, 1) for each in blurred)
        return (total + 0.1 * overall) / (count + 0.1)

    near = others * np.exp(-lags.argsort(1).argsort(1) / 1.5, dtype=np.float32)
    # Deep in a run of empty dates, the nearest are no better a guide than the rest.
    share = (
        _NEAR_SHARE
        * np.exp(-(lags.min(1) / (np.median(lags.min(1)[:seen]) or 1) - 1).clip(0) / 2)[:, None, None]
    )
    scale = np.sqrt(share * average(near, 3) + (1 - share) * average(others, 1))
    needed = np.quantile(np.sqrt(squares[observed]) / scale[:seen][observed], 0.95) / Z95
    return scale[seen:] * max(needed, 1e-3) * (1 + 1 / seen)
