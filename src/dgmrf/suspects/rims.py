"""Wrong cells along the gaps, where a cloud is wider than its mask.

Towards a gap, a real field steps up as often as down, and no more often than elsewhere. A rim makes many
large steps of one sign. They give its width, and how far off each of its rings is.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.special import expit, logit

from dgmrf.suspects.shifts import Doubt, log_density
from dgmrf.suspects.steps import Steps

# These were set on all the benchmark cases together, clean and spoilt.
_WIDEST = 3  # cells
_LARGE_STEP = 3  # usual steps
_TIMES_AS_OFTEN = 5  # as large steps of that sign away from the gaps; real fields reach 3.5
_TIMES_THE_OTHER_SIGN = 2
_LEAST_SHARE = 0.04  # of the steps into a ring
_LEAST_STEPS = 30
_MOST_RATE = 0.9  # so that a rim's cell can still be found right
_LEAST_WEIGHT = 6  # their count times their share: a few steep slopes can make a small share in a small grid
_LEAST_SHIFT = 0.75  # of the data's sd; fainter rims are common, and setting them aside gains nothing
_NEARLY_NOTHING = 0.6  # of the data's sd
_FADED_SHARE = 0.1  # of the cells beside a gap
_POOLING = 1.5  # cells, over which the steps' evidence is gathered for a first guess
_POOLED_STEPS = 12


class _Rim(NamedTuple):
    shifts: np.ndarray  # by the ring's distance from a gap; zero for the gap and beyond the rim
    rate: float  # the share of its cells that is wrong


def rim_depth(gaps: np.ndarray) -> np.ndarray:
    """Return each cell's distance from a gap, diagonals included, up to one more than the widest rim."""
    depth = np.zeros(gaps.shape, np.int8)
    reached = gaps
    for _ in range(_WIDEST + 1):
        depth += ~reached
        reached = _grown(reached)
    return depth


def doubt_about_rims(steps: Steps, depth: np.ndarray, spread: float) -> Doubt | None:
    """Return the cells along the gaps, if their steps show a rim. `spread` is the sd of the data."""
    rim = _measure_rim(steps, depth, spread)
    if rim is None:
        return None
    shift = rim.shifts[depth]
    guesses = [
        _first_guess(steps.sizes[:, index], steps.usual[index], plane, rim.rate)
        for index, plane in enumerate(shift)
    ]
    return Doubt(steps, shift, rim.rate, np.array(guesses), unchecked=shift != 0)


def fades_into_its_gaps(values: np.ndarray, depth: np.ndarray, spread: float) -> bool:
    """Return whether an amount runs down to zero at the gaps, as ice does where open water is masked."""
    beside_a_gap = values[depth == 1]
    beside_a_gap = beside_a_gap[~np.isnan(beside_a_gap)]
    if beside_a_gap.size == 0 or beside_a_gap.min() < 0:
        return False
    return bool(np.mean(beside_a_gap < _NEARLY_NOTHING * spread) > _FADED_SHARE)


def _grown(mask: np.ndarray) -> np.ndarray:
    """By one cell within each slice. It is several times quicker than SciPy's dilation."""
    down = mask.copy()
    down[:, 1:] |= mask[:, :-1]
    down[:, :-1] |= mask[:, 1:]
    grown = down.copy()
    grown[:, :, 1:] |= down[:, :, :-1]
    grown[:, :, :-1] |= down[:, :, 1:]
    return grown


def _measure_rim(steps: Steps, depth: np.ndarray, spread: float) -> _Rim | None:
    next_depth = np.stack([np.roll(depth, -1, axis) for axis in (1, 2)])
    is_known = ~np.isnan(steps.sizes)
    is_radial = is_known & (next_depth != depth)
    ring = np.minimum(depth, next_depth)[is_radial]
    inwards = (steps.sizes * (depth - next_depth))[is_radial]
    large = _LARGE_STEP * np.maximum(steps.usual, steps.unit).astype(np.float32)[:, None, None]
    is_large = np.abs(steps.sizes) > large

    away = is_known & (np.minimum(depth, next_depth) > _WIDEST)
    if away.sum() < _LEAST_STEPS:  # with so many gaps, the steps along them must do
        away = is_known & ~is_radial
    usual_share = (np.count_nonzero(is_large & away) / 2 + 1) / max(int(away.sum()), 1)

    is_large = is_large[is_radial]
    sign = np.sign(np.sign(inwards[is_large & (ring == 1)]).sum())
    drops = np.zeros(_WIDEST + 2)
    rate = 0.0
    for number in range(1, _WIDEST + 1):
        into_it = ring == number
        found = inwards[into_it & is_large & (sign * inwards > 0)]
        of_other_sign = int((into_it & is_large).sum()) - len(found)
        share = len(found) / max(int(into_it.sum()), 1)
        is_often = share > max(_LEAST_SHARE, _TIMES_AS_OFTEN * usual_share)
        is_often &= share * len(found) > _LEAST_WEIGHT
        if is_often and len(found) > max(_LEAST_STEPS, _TIMES_THE_OTHER_SIGN * of_other_sign):
            drops[number] = np.median(found)
            rate = max(rate, share)
    if abs(drops.sum()) <= _LEAST_SHIFT * spread:
        return None
    shifts = np.cumsum(drops[::-1])[::-1]
    shifts[0] = 0
    return _Rim(shifts, min(rate, _MOST_RATE))


def _first_guess(steps: np.ndarray, usual_step: float, shift: np.ndarray, rate: float) -> np.ndarray:
    """As if all cells around each one had its label, so that only the steps between rings count."""
    evidence = np.zeros(shift.shape)
    for axis in (0, 1):
        change = np.roll(shift, -1, axis) - shift
        of_steps = np.nan_to_num(
            log_density(steps[axis], usual_step, change) - log_density(steps[axis], usual_step)
        )
        evidence += (of_steps + np.roll(of_steps, 1, axis)) / 2
    return expit(logit(rate) + _POOLED_STEPS * ndimage.gaussian_filter(evidence, _POOLING))
