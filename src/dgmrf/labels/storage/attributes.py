"""Read the numbers in a variable's attributes, and drop the attributes that a fill makes untrue."""

import re
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from dgmrf.labels.aliases import Attrs, AttrsDict, Number

# The CF attributes that describe the stored numbers, and so go stale once those are decoded.
STORAGE_ATTRS = frozenset(
    {
        "_FillValue",
        "missing_value",
        "scale_factor",
        "add_offset",
        "_Unsigned",
        "valid_range",
        "valid_min",
        "valid_max",
    }
)

# The attributes that sum the values up, and so go stale once gaps are filled.
_SUMMARY_ATTRS = re.compile(
    r"""
    actual_(range|min|max)            # CF
    | data_m(in|ax)imum               # NASA
    | STATISTICS_.+                   # GDAL
    | TIFFTAG_M(IN|AX)SAMPLEVALUE     # TIFF
    """,
    re.VERBOSE,
)


def lasting_attrs(attrs: Attrs, stale: Iterable[str] = ()) -> AttrsDict:
    """Return the attributes that are still true after a fill, less any that `stale` names."""
    stale_names = set(stale)
    lasting = {}
    for key, value in attrs.items():
        name = str(key).rpartition("#")[2]  # GDAL calls a variable's attributes `variable#name`
        if name not in stale_names and not _SUMMARY_ATTRS.fullmatch(name):
            lasting[key] = value
    return lasting


def physical_attrs(attrs: Attrs) -> AttrsDict:
    """Return the attributes that are still true after decoding and a fill."""
    return lasting_attrs(attrs, STORAGE_ATTRS)


def numbers_in(attribute: ArrayLike) -> list[Number]:
    """Return the numbers in an attribute as NumPy scalars, or an empty list if it holds anything else.

    Some writers store numbers as text, such as "-99", "{0,100}" or "1.5f".
    """
    if not isinstance(attribute, str):
        return [item for item in np.ravel(attribute) if isinstance(item, np.integer | np.floating)]
    words = attribute.strip("{}[] ").replace(",", " ").split()
    try:
        return [_parse_number(word) for word in words]
    except ValueError:
        return []


def first_number(attrs: Attrs, name: str, default: float) -> Number:
    """Return the first number in the attribute `name`, or `default` if there is none."""
    numbers = numbers_in(attrs.get(name, ()))
    return numbers[0] if numbers else default


def _parse_number(word: str) -> Number:
    if word.lstrip("+-").isdigit():
        return np.int64(word)
    return np.float64(word.rstrip("f"))
