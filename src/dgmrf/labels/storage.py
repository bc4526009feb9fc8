"""How numbers are stored (type, packing, marks for gaps), and the way to physical values and back."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from dgmrf.errors import InputError

# CF attributes that describe the stored numbers, and so go stale once those are decoded.
STORAGE_ATTRS = frozenset(
    {"_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned"}
    | {"valid_range", "valid_min", "valid_max"}
)
# Those that sum the values up (CF, GDAL, TIFF, NASA), and so go stale once gaps are filled.
_SUMMARY = re.compile(r"actual_(range|min|max)|data_m(in|ax)imum|STATISTICS_.+|TIFFTAG_M(IN|AX)SAMPLEVALUE")
# Marks such as -3.4e38 are printed to any number of digits, and no measurement comes near them.
HUGE = 1e30
_MOST_FLAGS = 8


def lasting_attrs(attrs: Mapping[Any, Any], stale: Iterable[str] = ()) -> dict[Any, Any]:
    """The attributes that are still true after a fill. GDAL names those of a variable `variable#name`."""
    names = {key: str(key).rpartition("#")[2] for key in attrs}
    return {key: attrs[key] for key, name in names.items() if not (name in stale or _SUMMARY.fullmatch(name))}


def physical_attrs(attrs: Mapping[Any, Any]) -> dict[Any, Any]:
    """Those that are still true after decoding too."""
    return lasting_attrs(attrs, STORAGE_ATTRS)


@dataclass(frozen=True)
class Storage:
    """physical = stored * scale + offset. `marks`, `valid` and `flags` are stored numbers."""

    dtype: np.dtype
    scale: Any = 1.0  # a NumPy scalar keeps the precision that the file declares
    offset: Any = 0.0
    marks: tuple[float, ...] = ()  # the first is the one to write
    valid: tuple[float, float] = (-np.inf, np.inf)
    flags: tuple[float, ...] = ()  # codes among the measurements, such as for land; they pass through
    dry: tuple[float, float] | None = None  # a radar's stored mark for no echo, and what that measures
    other_valid: tuple[float, float] | None = None  # a second reading of the range, until `decided`

    def __post_init__(self) -> None:
        if self.dtype.kind not in "iuf":
            raise InputError(f"The values are of type {self.dtype}; only real numbers can be filled.")
        if self.scale == 0 or not np.isfinite([self.scale, self.offset]).all():
            raise InputError(f"Scale {self.scale} and offset {self.offset} unpack nothing; correct them.")

    @classmethod
    def from_attrs(cls, dtype: np.dtype, attrs: Mapping[Any, Any], nodata: Iterable[float] = ()) -> "Storage":
        """Read the CF attributes of a variable that has not been decoded."""
        stored = dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")  # bool: a mask
        if dtype.kind == "i" and _is_unsigned(dtype, attrs):
            dtype = np.dtype(f"u{dtype.itemsize}")
        elif dtype.kind == "u" and str(attrs.get("_Unsigned")).lower() == "false":
            dtype = np.dtype(f"i{dtype.itemsize}")

        def numbers(*names: str) -> list[Any]:
            found = [number for name in names for number in numbers_in(attrs.get(name, ()))]
            if dtype == stored:
                return found
            least, span = np.iinfo(dtype).min, 2 ** (8 * dtype.itemsize)
            return [(int(n) - least) % span + least if isinstance(n, np.integer) else n for n in found]

        scale = (*numbers_in(attrs.get("scale_factor", ())), 1.0)[0]
        offset = (*numbers_in(attrs.get("add_offset", ())), 0.0)[0]
        marks = (*map(float, numbers("_FillValue", "missing_value")), *nodata)
        storage = cls(dtype, scale, offset, marks)
        limits = numbers("valid_range")
        if len(limits) != 2:
            limits = [(*numbers("valid_min"), -np.inf)[0], (*numbers("valid_max"), np.inf)[0]]
        valid, literal = storage._stored_limits(*limits), (float(limits[0]), float(limits[1]))
        codes = [] if "flag_masks" in attrs else [float(n) for n in numbers("flag_values")]
        # Where the codes count up from 0 or 1, or are many, they are classes: the values themselves.
        classes = len(codes) > _MOST_FLAGS or (len(codes) > 1 and bool({0, 1} & {*codes}))
        flags = tuple(n for n in codes if n not in marks and not (classes and valid[0] <= n <= valid[1]))
        return replace(storage, valid=valid, flags=flags, other_valid=None if valid == literal else literal)

    def decided(self, sample: np.ndarray) -> "Storage":
        """With the reading of the valid range that keeps the most of these stored numbers."""
        readings = (self.valid, self.other_valid or self.valid)
        kept = [((low <= sample) & (sample <= high) & ~self._marked(sample)).sum() for low, high in readings]
        return replace(self, valid=readings[int(np.argmax(kept))], other_valid=None)

    def census(self, stored: Any) -> Any:
        """How many are out of the valid range, marks and flags apart; then how many have each flag."""
        stored = stored.astype(self.dtype)
        known = np.isin(stored, [*self.marks, *self.flags]) | (np.abs(stored) > HUGE)
        invalid = ((stored < self.valid[0]) | (stored > self.valid[1])) & ~known
        return np.stack([each.sum() for each in (invalid, *(stored == flag for flag in self.flags))])

    def notes(self, census: Any, attrs: Mapping[Any, Any], cure: str) -> list[str]:
        """`cure` has a {} for a stored value."""
        codes, meanings = (
            numbers_in(attrs.get("flag_values", ())),
            str(attrs.get("flag_meanings", "")).split(),
        )
        names = {
            float(code) % 2 ** (8 * self.dtype.itemsize): name
            for code, name in zip(codes, meanings, strict=False)
        }
        found = [
            (f"{flag:g}", names.get(flag % 2 ** (8 * self.dtype.itemsize), "a flag"), count)
            for flag, count in zip(self.flags, census[1:], strict=True)
            if count
        ]
        lines = [
            "{:,} values outside the valid range, {:g} to {:g}, were taken for gaps.".format(
                census[0], *self.limits
            )
        ]
        if not found:
            return lines if census[0] else []
        listing = ", ".join(f"{count:,} of {flag} ({name})" for flag, name, count in found)
        flagged = (
            f"Flags are no data, and pass through: {listing}. To fill one, give {cure.format(found[0][0])}."
        )
        return [*lines[: bool(census[0])], flagged]

    @property
    def physical_flags(self) -> np.ndarray:
        return self._unpack(np.array(self.flags))

    def flagged(self, values: Any) -> Any:
        """Which physical values are flags."""
        return sum(np.abs(values - flag) <= 1e-6 * abs(flag) for flag in self.physical_flags) > 0

    def without_flags(self, values: Any) -> Any:
        return np.where(self.flagged(values), np.nan, values) if self.flags else values

    def physical(self, attrs: Mapping[Any, Any]) -> dict[Any, Any]:
        """`physical_attrs`, with the flags as they are once decoded."""
        kept, codes = physical_attrs(attrs), np.array(numbers_in(attrs.get("flag_values", ())))
        if self.flags:
            kept["flag_values"] = self._unpack(codes.astype(self.dtype))
        return kept

    def _stored_limits(self, low: Any, high: Any) -> tuple[float, float]:
        """CF wants limits as stored, but a common habit gives physical ones, told by their float type."""
        if (
            self.packed
            and self.dtype.kind != "f"
            and np.result_type(low).kind == np.result_type(high).kind == "f"
        ):
            info = np.iinfo(self.dtype)
            first, last = sorted((float(v) - float(self.offset)) / float(self.scale) for v in (low, high))
            if first <= info.max and last >= info.min:
                return float(np.round(first)), float(np.round(last))
        return float(low), float(high)

    @property
    def packed(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    @property
    def float_dtype(self) -> np.dtype:
        """The narrowest float that holds every physical value."""
        packing = [np.asarray(n).dtype for n in (self.scale, self.offset) if n not in (0, 1)]
        return np.result_type(self.dtype, np.float32, *packing)

    @property
    def limits(self) -> tuple[float, float]:
        """The valid range in physical units."""
        with np.errstate(over="ignore"):
            low, high = sorted(self._unpack(np.array(self.valid)))
        return float(low), float(high)

    @property
    def mark(self) -> float | None:
        """What to write in a gap; None where the type has nothing to spare for it."""
        if self.dtype.kind == "f":
            return (*self.marks, np.nan)[0]
        info = np.iinfo(self.dtype)
        ends = (end for end in (info.min, info.max) if end not in self.flags)
        spare = [end for end in ends if not self.valid[0] <= end <= self.valid[1]]
        return next((m for m in (*self.marks, *spare) if info.min <= m <= info.max and m == int(m)), None)

    def as_float(self) -> "Storage":
        """The same quantity in physical units. A packed mark could be a real value there, so it goes."""
        marks, flags = () if self.packed else self.marks, tuple(self.physical_flags.tolist())
        return Storage(self.float_dtype, marks=marks, valid=self.limits, flags=flags)

    def _unpack(self, stored: np.ndarray) -> np.ndarray:
        kind = self.float_dtype.type
        values = stored.astype(kind)
        return values * kind(self.scale) + kind(self.offset) if self.packed else values

    def _marked(self, stored: np.ndarray) -> np.ndarray:
        marked = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in self.marks:  # Python floats: they are compared in the array's own precision
                marked |= np.abs(stored / np.float64(mark) - 1) < 0.01 if abs(mark) > HUGE else stored == mark
        return marked

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Physical values in a new array, with NaN in every kind of gap."""
        masked = np.ma.getmask(stored)
        stored = np.ma.getdata(stored).astype(self.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._unpack(stored)
            invalid = (stored < self.valid[0]) | (stored > self.valid[1])
        if self.flags:
            invalid &= ~self.flagged(values)
        if self.dry:
            values[stored == self.dry[0]] = self.dry[1]
        values[masked | invalid | self._marked(stored) | ~np.isfinite(values)] = np.nan
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Stored numbers, rounded and clipped so that no value wraps round or reads back as a gap."""
        gaps = np.isnan(values)
        exact = (values.astype(float) - float(self.offset)) / float(self.scale)
        if self.dtype.kind == "f":
            largest = float(np.finfo(self.dtype).max)
            low, high = max(self.valid[0], -largest), min(self.valid[1], largest)
            stored = np.clip(exact, low, high).astype(self.dtype)
            for mark in filter(np.isfinite, self.marks):
                # GDAL takes numbers within a few roundings of the mark for the mark.
                margin = max(abs(mark) * 8 * float(np.finfo(self.dtype).eps), 1e-30)
                stored[np.abs(exact - mark) < margin] = mark + margin if mark < high else mark - margin
        else:
            stored = self._round(np.where(gaps, 0, exact))
        if self.flags:
            flagged = self.flagged(values)
            stored[flagged] = self.encode_flags(values[flagged])
        if gaps.any():
            if self.mark is None:
                raise InputError(
                    f"Gaps remain, and no {self.dtype} value is set aside for them. Give --nodata."
                )
            stored[gaps] = self.mark
        return stored

    def encode_flags(self, flags: np.ndarray) -> np.ndarray:
        exact = (np.asarray(flags, float) - float(self.offset)) / float(self.scale)
        return (exact if self.dtype.kind == "f" else np.rint(exact)).astype(self.dtype)

    def _round(self, exact: np.ndarray) -> np.ndarray:
        info = np.iinfo(self.dtype)
        top = info.max if info.bits < 64 else np.nextafter(float(info.max), 0)
        low, high = np.ceil(max(self.valid[0], info.min)), np.floor(min(self.valid[1], top))
        rounded = np.clip(np.rint(exact), low, high)
        taken = (*self.marks, *self.flags)
        for mark in taken:
            below = above = mark
            while below in taken and below != below - 1:
                below -= 1
            while above in taken and above != above + 1:
                above += 1
            hit = rounded == mark
            downward = (above > high) | ((below >= low) & (exact[hit] - below < above - exact[hit]))
            rounded[hit] = np.where(downward, below, above)
        return rounded.astype(self.dtype)


def _is_unsigned(dtype: np.dtype, attrs: Mapping[Any, Any]) -> bool:
    """NetCDF-3 has signed types only. Bytes may be told unsigned by a valid range of a wider type."""
    if "_Unsigned" in attrs:
        return str(attrs["_Unsigned"]).lower() == "true"
    ends = [n for name in ("valid_range", "valid_min", "valid_max") for n in numbers_in(attrs.get(name, ()))]
    whole = [int(end) for end in ends if isinstance(end, np.integer)] or [0]
    return dtype.itemsize == 1 and min(whole) >= 0 and 127 < max(whole) < 256


def numbers_in(attribute: Any) -> list[Any]:
    """The numbers in an attribute, which some writers store as text."""
    if not isinstance(attribute, str):
        return [n for n in np.ravel(attribute) if isinstance(n, np.number)]
    try:
        words = attribute.strip("{}[] ").replace(",", " ").split()
        return [np.int64(w) if w.lstrip("+-").isdigit() else np.float64(w.rstrip("f")) for w in words]
    except ValueError:
        return []
