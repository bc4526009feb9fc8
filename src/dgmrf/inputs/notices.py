"""Warnings about values that may be misread: undeclared gaps, angles and misplaced axes."""

import math

import numpy as np
import xarray as xr

from dgmrf.labels.axes import spatial_dims
from dgmrf.labels.storage import HUGE_MARK, Storage

_SAMPLE_CELLS = 2_000_000  # few enough to sort quickly

# An array's last axis may hold bands if it has at most so many, and at most this share of the other lengths.
_MOST_BANDS = 16
_BAND_SHARE = 1 / 4

# The thresholds below were set by judgement, to name the usual marks and leave ordinary fields alone.
# Angles span this share of a turn, from about zero or about minus half a turn.
_TURNS = (360, 2 * np.pi)
_SPAN_OF_ANGLES = (0.95, 1.01)
_START_OF_ANGLES = 0.03
_JUMP = 0.85  # of a turn, between neighbours
_LEAST_JUMPS = 3

_FAMOUS_MARKS = (99, 999, 9999, 99999, 32767, 32768, 65535)
_MOST_MARKS_AN_END = 2
_LEAST_LEVELS = 2 * _MOST_MARKS_AN_END + 2
# A heap is a whole number that holds this share of the values, and this many.
_HEAP_SHARE = 0.005
_HEAP_COUNT = 3
# A mark lies this many usual steps from the next value, and this share of the others' range from it.
_STEPS_TO_A_MARK = 20
_RANGE_TO_A_FAMOUS_MARK = 1 / 2
_RANGE_TO_A_HEAP = 1 / 4
_STEPS_TO_A_NEGATIVE_HEAP = 2.5  # under fractions that are never negative, such as -1 under an index


def thinned(data: xr.DataArray) -> xr.DataArray:
    """Return evenly spread cells of every slice."""
    step = math.ceil(math.sqrt(data.size / _SAMPLE_CELLS))
    return data.isel(dict.fromkeys(spatial_dims(data), slice(None, None, step)))


def axis_warnings(data: xr.DataArray) -> list[str]:
    """Warn if the last axis looks like bands.

    Image libraries put them there, and a bare array cannot say so.
    """
    if data.dims != ("dim_0", "dim_1", "dim_2"):
        return []
    slices, rows, columns = data.shape
    if columns > min(_MOST_BANDS, _BAND_SHARE * min(slices, rows)):
        return []
    return [
        f"The array was taken for {slices} slices of {rows} x {columns} cells. "
        "If its last axis holds the bands, put it first: numpy.moveaxis(array, -1, 0)."
    ]


def angle_warnings(values: np.ndarray, cure: str) -> list[str]:
    """Warn if neighbours jump from one end of a full turn to the other. `cure` has a {} for the period."""
    if not np.isfinite(values).any():
        return []
    low = float(np.nanmin(values))
    high = float(np.nanmax(values))
    for period in _TURNS:
        spans_a_turn = _SPAN_OF_ANGLES[0] < (high - low) / period < _SPAN_OF_ANGLES[1]
        starts_like_angles = min(abs(low), abs(low + period / 2)) < _START_OF_ANGLES * period
        if not (spans_a_turn and starts_like_angles):
            continue
        steps = np.concatenate([np.abs(np.diff(values, axis=axis)).ravel() for axis in (-1, -2)]) / period
        jumps = (steps > _JUMP).sum()
        other_long_steps = (steps > 0.5).sum() - jumps  # in plain noise, these would be the commoner
        if jumps > max(_LEAST_JUMPS, other_long_steps):
            advice = cure.format(f"{period:.7g}")
            return [
                f"{jumps:,} neighbours jump between {low:.3g} and {high:.3g}. "
                f"If they are angles, give {advice}."
            ]
    return []


def mark_warnings(values: np.ndarray, cure: str, storage: Storage | None = None) -> list[str]:
    """Warn of each value that may mark gaps. `cure` has a {} for it, and it is named as it is stored."""
    lines = []
    for value in suspect_marks(values):
        text = f"{_as_stored(value, storage):.9g}"
        advice = cure.format(text)
        lines.append(
            f"The value {text} lies far from all others and was used as data. "
            f"If it marks gaps, give {advice}."
        )
    return lines


def _as_stored(value: float, storage: Storage | None) -> float:
    if storage is None or not storage.packed:
        return value
    stored = (value - float(storage.offset)) / float(storage.scale)
    return stored if storage.dtype.kind == "f" else round(stored)


def suspect_marks(values: np.ndarray) -> list[float]:
    """Return the values that look like undeclared marks: at an end of the range, far from the rest."""
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if levels.size < _LEAST_LEVELS:
        return []
    levels = levels.astype(float)
    return _marks_at_the_start(levels, counts) + _marks_at_the_start(levels[::-1], counts[::-1])


def _marks_at_the_start(levels: np.ndarray, counts: np.ndarray) -> list[float]:
    others_range = abs(levels[-1 - _MOST_MARKS_AN_END] - levels[_MOST_MARKS_AN_END])
    usual_step = np.median(np.abs(np.diff(levels)))
    for last in reversed(range(_MOST_MARKS_AN_END)):
        level = levels[last]
        jump = abs(levels[last + 1] - level)
        is_famous = abs(level) in _FAMOUS_MARKS or abs(level) > HUGE_MARK
        is_heap = level == round(level) and counts[last] >= max(_HEAP_COUNT, _HEAP_SHARE * counts.sum())
        is_lone_negative = level < 0 <= levels[last + 1] and usual_step < 1

        is_apart = jump > _STEPS_TO_A_MARK * usual_step
        if (
            (is_famous and is_apart and jump > _RANGE_TO_A_FAMOUS_MARK * others_range)
            or (is_heap and is_apart and jump > _RANGE_TO_A_HEAP * others_range)
            or (is_heap and is_lone_negative and jump > _STEPS_TO_A_NEGATIVE_HEAP * usual_step)
        ):
            return levels[: last + 1].tolist()
    return []
