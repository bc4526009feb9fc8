"""`Storage`, which decodes stored numbers to physical values and encodes them again."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from dgmrf.errors import InputError
from dgmrf.labels.aliases import AnyArray, Attrs, AttrsDict, Number
from dgmrf.labels.storage.attributes import first_number, numbers_in, physical_attrs
from dgmrf.labels.storage.declarations import CfDeclarations
from dgmrf.labels.storage.rounding import round_to_floats, round_to_integers

# No measurement is this large. Marks beyond it, such as -3.4e38, are printed to any number of digits,
# so they are matched to within a share of their size that allows for as few as two.
HUGE_MARK = 1e30
_HUGE_MARK_TOLERANCE = 0.01
# A physical value this near a flag, relative to its size, is that flag: a few roundings in single precision.
_FLAG_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Storage:
    """How a variable's values are stored: physical = stored * scale + offset.

    Attributes:
        dtype: The type of the stored numbers.
        scale: The factor of the packing. Its own type sets the precision of the physical values.
        offset: The offset of the packing, likewise.
        marks: The stored numbers that mean a gap. The first is the one to write.
        valid: The least and the greatest valid stored number. Any other is a gap too.
        flags: Stored codes among the measurements, such as one for land. They pass through a fill.
        dry: A radar's stored mark for no echo, and the physical value that it stands for.
        other_valid: A second reading of the valid range, until `decided` has chosen between the two.
    """

    dtype: np.dtype
    scale: Number = 1.0
    offset: Number = 0.0
    marks: tuple[float, ...] = ()
    valid: tuple[float, float] = (-np.inf, np.inf)
    flags: tuple[float, ...] = ()
    dry: tuple[float, float] | None = None
    other_valid: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.dtype.kind not in "iuf":
            raise InputError(f"The values are of type {self.dtype}; only real numbers can be filled.")
        if self.scale == 0 or not np.isfinite(self.scale) or not np.isfinite(self.offset):
            raise InputError(f"Scale {self.scale} and offset {self.offset} unpack nothing; correct them.")

    # Reading the attributes

    @classmethod
    def from_attrs(cls, dtype: np.dtype, attrs: Attrs, nodata: Iterable[float] = ()) -> "Storage":
        """Read the CF attributes of a variable that has not been decoded. `nodata` lists further marks."""
        declared = CfDeclarations(dtype, attrs)
        storage = cls(
            declared.dtype,
            scale=first_number(attrs, "scale_factor", default=1.0),
            offset=first_number(attrs, "add_offset", default=0.0),
            marks=(*declared.marks(), *nodata),
        )
        storage = storage._with_valid_range(*declared.valid_range())
        return replace(storage, flags=declared.flags(storage.marks, storage.valid))

    def _with_valid_range(self, low: Number, high: Number) -> "Storage":
        """Return a copy with this valid range, in both of its readings if it has two.

        CF wants the range in stored numbers, but many writers give physical ones. The sign of that habit
        is a range in floats on packed integers.
        """
        as_written = (float(low), float(high))
        in_floats = all(isinstance(end, float | np.floating) for end in (low, high))
        if not (in_floats and self.packed and self.dtype.kind != "f"):
            return replace(self, valid=as_written)

        first, last = sorted(self._pack(np.array(as_written)))
        as_physical = (float(np.round(first)), float(np.round(last)))
        limits = np.iinfo(self.dtype)
        can_be_stored = first <= limits.max and last >= limits.min
        if not can_be_stored or as_physical == as_written:
            return replace(self, valid=as_written)
        return replace(self, valid=as_physical, other_valid=as_written)

    def decided(self, sample: np.ndarray) -> "Storage":
        """Return a copy with the reading of the valid range that keeps more of these stored numbers."""
        if self.other_valid is None:
            return self
        unmarked = ~self._is_marked(sample)

        def count_kept(reading: tuple[float, float]) -> int:
            low, high = reading
            return int(((low <= sample) & (sample <= high) & unmarked).sum())

        return replace(self, valid=max(self.valid, self.other_valid, key=count_kept), other_valid=None)

    # What follows from them

    @property
    def packed(self) -> bool:
        """Whether the stored numbers differ from the physical values."""
        return bool(self.scale != 1 or self.offset != 0)

    @property
    def has_valid_range(self) -> bool:
        """Whether the valid range is bounded at either end."""
        return bool(np.isfinite(self.valid).any())

    @property
    def float_dtype(self) -> np.dtype:
        """The narrowest float that holds every physical value."""
        packing = [number for number in (self.scale, self.offset) if number not in (0, 1)]
        return np.result_type(self.dtype, np.float32, *(np.asarray(number).dtype for number in packing))

    @property
    def limits(self) -> tuple[float, float]:
        """The valid range in physical units."""
        with np.errstate(over="ignore"):
            low, high = sorted(self._unpack(np.array(self.valid)))
        return float(low), float(high)

    @property
    def physical_flags(self) -> np.ndarray:
        """The flags in physical units."""
        return self._unpack(np.array(self.flags))

    @property
    def mark(self) -> float | None:
        """The number to write in a gap, or None if the type has none to spare.

        It is the first of the marks that the type can hold. Failing that it is NaN for floats, and for
        integers an end of the type's range that is neither valid nor a flag.
        """
        if self.dtype.kind == "f":
            return self.marks[0] if self.marks else np.nan
        limits = np.iinfo(self.dtype)
        for mark in self.marks:
            if limits.min <= mark <= limits.max and mark == int(mark):
                return mark
        low, high = self.valid
        for end in (limits.min, limits.max):
            if end not in self.flags and not low <= end <= high:
                return end
        return None

    def as_float(self) -> "Storage":
        """Return the storage of the same quantity as floats in physical units."""
        marks = () if self.packed else self.marks  # a packed mark could be a real value once unpacked
        flags = tuple(self.physical_flags.tolist())
        return Storage(self.float_dtype, marks=marks, valid=self.limits, flags=flags)

    def decoded_attrs(self, attrs: Attrs) -> AttrsDict:
        """Return the attributes that are true of the decoded values, with `flag_values` decoded too."""
        kept = physical_attrs(attrs)
        if self.flags:
            codes = np.array(numbers_in(attrs.get("flag_values", ())))
            kept["flag_values"] = self._unpack(codes.astype(self.dtype))
        return kept

    def flagged(self, values: AnyArray) -> AnyArray:
        """Tell which of these physical values are flags."""
        matches = (np.abs(values - flag) <= _FLAG_TOLERANCE * abs(flag) for flag in self.physical_flags)
        return sum(matches) > 0

    def without_flags(self, values: AnyArray) -> AnyArray:
        """Return these physical values with NaN in place of the flags."""
        if not self.flags:
            return values
        return np.where(self.flagged(values), np.nan, values)

    # Decoding and encoding

    def decode(self, stored: np.ndarray) -> np.ndarray:
        """Return the physical values in a new array, with NaN in every kind of gap. Flags are kept."""
        masked = np.ma.getmask(stored)
        stored = np.ma.getdata(stored).astype(self.dtype, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):
            values = self._unpack(stored)
            invalid = self._is_out_of_range(stored)
        if self.flags:
            invalid &= ~self.flagged(values)
        if self.dry:
            no_echo, dry_value = self.dry
            values[stored == no_echo] = dry_value
        values[masked | invalid | self._is_marked(stored) | ~np.isfinite(values)] = np.nan
        return values

    def encode(self, values: np.ndarray) -> np.ndarray:
        """Return the stored numbers, rounded and clipped so that none wraps round or reads back as a gap."""
        gaps = np.isnan(values)
        exact = self._pack(values)
        if self.dtype.kind == "f":
            stored = round_to_floats(exact, self.dtype, self.valid, self.marks)
        else:
            reserved = (*self.marks, *self.flags)
            stored = round_to_integers(np.where(gaps, 0, exact), self.dtype, self.valid, reserved)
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
        """Return the stored codes of physical flags, which unlike values may lie outside the valid range."""
        codes = self._pack(np.asarray(flags))
        if self.dtype.kind != "f":
            codes = np.rint(codes)
        return codes.astype(self.dtype)

    def _pack(self, values: np.ndarray) -> np.ndarray:
        """Return the stored numbers before any rounding, in double precision."""
        return (values.astype(float) - float(self.offset)) / float(self.scale)

    def _unpack(self, stored: np.ndarray) -> np.ndarray:
        to_float = self.float_dtype.type
        values = stored.astype(to_float)
        if not self.packed:
            return values
        return values * to_float(self.scale) + to_float(self.offset)

    def _is_out_of_range(self, stored: AnyArray) -> AnyArray:
        low, high = self.valid
        return (stored < low) | (stored > high)

    def _is_marked(self, stored: np.ndarray) -> np.ndarray:
        marked = np.zeros(stored.shape, bool)
        with np.errstate(over="ignore", invalid="ignore"):
            for mark in self.marks:
                if abs(mark) > HUGE_MARK:
                    marked |= np.abs(stored / np.float64(mark) - 1) < _HUGE_MARK_TOLERANCE
                else:
                    marked |= stored == mark  # a Python float is compared in the array's own precision
        return marked

    # Telling the user what decoding did

    def census(self, stored: AnyArray) -> AnyArray:
        """Count the stored numbers that are invalid, and those that hold each flag.

        The result is [invalid, first flag, second flag, ...], and is lazy if `stored` is. A number is
        invalid if it lies outside the valid range and is neither a mark nor a flag.
        """
        stored = stored.astype(self.dtype)
        is_code = np.isin(stored, [*self.marks, *self.flags]) | (np.abs(stored) > HUGE_MARK)
        invalid = self._is_out_of_range(stored) & ~is_code
        flag_counts = [(stored == flag).sum() for flag in self.flags]
        return np.stack([invalid.sum(), *flag_counts])

    def notes(self, census: np.ndarray, attrs: Attrs, cure: str) -> list[str]:
        """Put a `census` into sentences.

        `attrs` name the flags. `cure` is the option that turns a flag into a gap, with {} for its code.
        """
        invalid_count, *flag_counts = census
        lines = []
        if invalid_count:
            low, high = self.limits
            lines.append(
                f"{invalid_count:,} values outside the valid range, {low:g} to {high:g}, were taken for gaps."
            )
        found = [(flag, count) for flag, count in zip(self.flags, flag_counts, strict=True) if count]
        if found:
            listing = ", ".join(
                f"{count:,} of {flag:g} ({self._meaning_of(flag, attrs)})" for flag, count in found
            )
            first_flag, _ = found[0]
            option = cure.format(f"{first_flag:g}")
            lines.append(f"Flags are no data, and pass through: {listing}. To fill one, give {option}.")
        return lines

    def _meaning_of(self, flag: float, attrs: Attrs) -> str:
        """Return the word that `flag_meanings` has for a flag."""
        codes = numbers_in(attrs.get("flag_values", ()))
        words = str(attrs.get("flag_meanings", "")).split()
        modulus = 2 ** (8 * self.dtype.itemsize)  # so that the signed byte -5 matches the unsigned 251
        meanings = {float(code) % modulus: word for code, word in zip(codes, words, strict=False)}
        return meanings.get(flag % modulus, "a flag")
