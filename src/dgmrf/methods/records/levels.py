"""The level and the spread that each station would have over the whole time.

A station that was open for one winter has seen only cold. But the others were cold then too, so comparing it
with them at the times that they share tells what it would read in summer.
"""

from typing import NamedTuple

import numpy as np

from dgmrf.core.units import Units

# These were set on the benchmark records, with one station at a time cut down to 5 to 120 readings.
_ROUNDS = 2
_LEAST_SHARED = 3  # readings of two stations, to compare their spreads
# Variances of a log spread: what comparing over a short time cannot tell, how much stations differ at the
# least, and what is taken where too few can be compared.
_DOUBT_OF_A_SHORT_TIME = 0.03
_LEAST_DIFFERENCE = 0.01
_USUAL_DIFFERENCE = 0.5
_WEIGHT_IF_UNRELATED = 0.01
_TINY_VARIANCE = 1e-9


class Levels(NamedTuple):
    """Each has an entry for each station."""

    centres: np.ndarray
    spreads: np.ndarray
    doubts: np.ndarray  # the variance of the log of the spread


def levels_of(table: np.ndarray) -> Levels:
    """Return those of a table of (steps, stations), which has NaN in its gaps."""
    centres, spreads = np.array([Units.of(column) for column in table.T]).T
    usual = np.median(spreads[spreads > 0]) if spreads.any() else Units.of(centres).spread or 1.0
    levels = Levels(centres, np.where(spreads > 0, spreads, usual), np.zeros(len(centres)))
    is_read = ~np.isnan(table)
    shares = is_read.sum(axis=0) / max(is_read.any(axis=1).sum(), 1)
    for _ in range(_ROUNDS):
        compared = _compared(table, levels, shares)
        # The more of the time that a station has seen, the more its own figures stand.
        absent = 1 - shares / max(shares.max(), _TINY_VARIANCE)
        levels = Levels(
            centres + absent * (compared.centres - centres),
            np.where(spreads > 0, spreads, usual) ** (1 - absent) * compared.spreads**absent,
            absent**2 * compared.doubts,
        )
    return levels


def _compared(table: np.ndarray, levels: Levels, shares: np.ndarray) -> Levels:
    """What the others imply for each station. The matrices are (station, other), over their shared times."""
    is_read = (~np.isnan(table)).astype(float)
    x = np.nan_to_num((table - levels.centres) / levels.spreads)
    shared = is_read.T @ is_read
    np.fill_diagonal(shared, 0)
    means = x.T @ is_read / shared.clip(min=1)
    variances = ((x**2).T @ is_read / shared.clip(min=1) - means**2).clip(min=_TINY_VARIANCE)
    correlations = (x.T @ x / shared.clip(min=1) - means * means.T) / np.sqrt(variances * variances.T)
    both_vary = (shared >= _LEAST_SHARED) & (np.minimum(variances, variances.T) > _TINY_VARIANCE)
    likeness = np.where(both_vary, correlations.clip(0, 1) ** 2, 0)

    weights = shared * shares**2 * (likeness + _WEIGHT_IF_UNRELATED)
    log_spreads = np.log(levels.spreads)
    implied = log_spreads + _row_means(np.log(variances / variances.T) / 2, both_vary * weights)
    readings = np.where(both_vary, shared, 0).max(axis=1)
    doubts = _DOUBT_OF_A_SHORT_TIME + (1 - _row_means(likeness, weights)) / readings.clip(min=_TINY_VARIANCE)

    # Where the fuller stations have much the same spread, a short one is likely to have it too.
    of_others = shares**4 * (1 - np.eye(len(shares)))
    usual = _row_means(log_spreads, of_others)
    are_enough = of_others.sum(axis=1) ** 2 >= _LEAST_SHARED * (of_others**2).sum(axis=1)
    difference = _row_means((log_spreads - usual[:, None]) ** 2, of_others) + _LEAST_DIFFERENCE
    difference = np.where(are_enough, difference, _USUAL_DIFFERENCE)
    difference = np.maximum(difference, (implied - usual) ** 2 / 4 - doubts)  # unless it plainly has not
    trust = difference / (difference + doubts)
    spreads = np.exp(usual + trust * (implied - usual))

    centres = _row_means(levels.spreads[:, None] * means - spreads[:, None] * means.T, weights)
    return Levels(levels.centres + centres, spreads, trust * doubts)


def _row_means(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return (values * weights).sum(axis=1) / weights.sum(axis=1).clip(min=_TINY_VARIANCE)
