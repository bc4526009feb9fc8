"""What a variable's CF attributes declare about its stored numbers: their type, marks, range and flags."""

import numpy as np

from dgmrf.labels.aliases import Attrs, Number
from dgmrf.labels.storage.attributes import numbers_in

# More `flag_values` than this are a classification, not a few special codes among measurements.
# It was set by judgement, and docs/filling.md states it.
_MOST_FLAGS = 8


class CfDeclarations:
    """The attributes of a variable that has not been decoded, read in the type that they mean.

    That type, `dtype`, can differ from the file's. NetCDF-3 has signed integers only, so it holds the
    unsigned byte 255 as -1, both in the data and in attributes such as `_FillValue`.
    """

    def __init__(self, file_dtype: np.dtype, attrs: Attrs) -> None:
        self._attrs = attrs
        is_mask = file_dtype.kind == "b"
        self._file_dtype = np.dtype(np.uint8) if is_mask else file_dtype.newbyteorder("=")
        self.dtype = _intended_dtype(self._file_dtype, attrs)

    def marks(self) -> tuple[float, ...]:
        """Return the stored numbers that mean a gap."""
        marks = self._numbers("_FillValue") + self._numbers("missing_value")
        return tuple(float(mark) for mark in marks)

    def valid_range(self) -> tuple[Number, Number]:
        """Return the least and the greatest valid number as written. An end that is not given is infinite."""
        ends = self._numbers("valid_range")
        if len(ends) == 2:
            return ends[0], ends[1]
        minima = self._numbers("valid_min")
        maxima = self._numbers("valid_max")
        low = minima[0] if minima else -np.inf
        high = maxima[0] if maxima else np.inf
        return low, high

    def flags(self, marks: tuple[float, ...], valid: tuple[float, float]) -> tuple[float, ...]:
        """Return the `flag_values` that are special codes among the measurements, such as one for land."""
        if "flag_masks" in self._attrs:  # a field of bits holds no measurements
            return ()
        codes = [float(code) for code in self._numbers("flag_values")]
        if _are_classes(codes):
            # Classes are the values themselves, unless they lie outside the valid range.
            low, high = valid
            codes = [code for code in codes if not low <= code <= high]
        return tuple(code for code in codes if code not in marks)

    def _numbers(self, name: str) -> list[Number]:
        """Return the numbers in one attribute, with its integers reinterpreted as the data are."""
        numbers = numbers_in(self._attrs.get(name, ()))
        if self.dtype == self._file_dtype:
            return numbers
        return [_wrap_into(self.dtype, number) for number in numbers]


def _intended_dtype(dtype: np.dtype, attrs: Attrs) -> np.dtype:
    """Return `dtype`, or its twin of the other signedness if the attributes ask for that."""
    if dtype.kind == "i" and _is_unsigned(dtype, attrs):
        return np.dtype(f"u{dtype.itemsize}")
    if dtype.kind == "u" and str(attrs.get("_Unsigned")).lower() == "false":
        return np.dtype(f"i{dtype.itemsize}")
    return dtype


def _is_unsigned(dtype: np.dtype, attrs: Attrs) -> bool:
    """Tell whether signed integers stand for unsigned ones.

    Either `_Unsigned` says so, or they are bytes with a valid range that only unsigned bytes can hold.
    """
    if "_Unsigned" in attrs:
        return str(attrs["_Unsigned"]).lower() == "true"
    ends = [
        int(end)
        for name in ("valid_range", "valid_min", "valid_max")
        for end in numbers_in(attrs.get(name, ()))
        if isinstance(end, np.integer)
    ]
    if dtype.itemsize != 1 or not ends:
        return False
    return min(ends) >= 0 and np.iinfo(np.int8).max < max(ends) <= np.iinfo(np.uint8).max


def _wrap_into(dtype: np.dtype, number: Number) -> Number:
    """Return the integer of `dtype` with the same bits as `number`. A float is left as it is."""
    if not isinstance(number, np.integer):
        return number
    limits = np.iinfo(dtype)
    return (int(number) - limits.min) % 2**limits.bits + limits.min


def _are_classes(codes: list[float]) -> bool:
    """Tell whether `flag_values` list classes: they are many, or they count up from 0 or 1."""
    counts_up = len(codes) > 1 and (0 in codes or 1 in codes)
    return counts_up or len(codes) > _MOST_FLAGS
