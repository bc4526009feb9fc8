"""Round exact values to a stored type, so that none overflows, leaves the valid range or lands on a mark."""

import numpy as np

# GDAL takes a float within a few roundings of the nodata value for that value, so keep this many away.
_ROUNDINGS_FROM_MARK = 8
# The margin round a mark of zero, where a relative one vanishes. Single precision can still hold it.
_LEAST_MARGIN = 1e-30


def round_to_floats(
    exact: np.ndarray, dtype: np.dtype, valid: tuple[float, float], marks: tuple[float, ...]
) -> np.ndarray:
    """Return `exact` as floats of `dtype`, clipped to `valid` and moved just clear of the `marks`."""
    limits = np.finfo(dtype)
    valid_low, valid_high = valid
    low = max(valid_low, float(limits.min))
    high = min(valid_high, float(limits.max))
    stored = np.clip(exact, low, high).astype(dtype)
    for mark in filter(np.isfinite, marks):
        margin = max(abs(mark) * _ROUNDINGS_FROM_MARK * float(limits.eps), _LEAST_MARGIN)
        too_near = np.abs(exact - mark) < margin
        stored[too_near] = mark + margin if mark < high else mark - margin
    return stored


def round_to_integers(
    exact: np.ndarray, dtype: np.dtype, valid: tuple[float, float], reserved: tuple[float, ...]
) -> np.ndarray:
    """Return for each of `exact` the nearest integer of `dtype` that is `valid` and not `reserved`."""
    low, high = _integer_bounds(dtype, valid)
    rounded = np.clip(np.rint(exact), low, high)
    for code in reserved:
        below = _next_free(code, -1, reserved)
        above = _next_free(code, +1, reserved)
        on_code = rounded == code
        below_is_nearer = exact[on_code] - below < above - exact[on_code]
        goes_down = (above > high) | ((below >= low) & below_is_nearer)
        rounded[on_code] = np.where(goes_down, below, above)
    return rounded.astype(dtype)


def _integer_bounds(dtype: np.dtype, valid: tuple[float, float]) -> tuple[float, float]:
    """Return the least and the greatest whole number that is valid and fits in `dtype`."""
    limits = np.iinfo(dtype)
    largest = float(limits.max)
    if limits.bits == 64:  # as a float, the largest of these rounds up, and would overflow on the way back
        largest = np.nextafter(largest, 0)
    valid_low, valid_high = valid
    return np.ceil(max(valid_low, limits.min)), np.floor(min(valid_high, largest))


def _next_free(code: float, step: int, reserved: tuple[float, ...]) -> float:
    """Step away from `code` until a number is not reserved, or is so large that a step cannot change it."""
    while code in reserved and code + step != code:
        code += step
    return code
