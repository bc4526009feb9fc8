"""Sentinel-2 adds 1000 to its reflectances from processing baseline 04.00 on, which is in a file's name."""

import re
from pathlib import Path

import numpy as np
import xarray as xr

from dgmrf.io.field import Field

OFFSET = 1000
_FIRST_WITH_THE_OFFSET = 400
_BASELINE = re.compile(r"S2[A-D]_MSIL(?:1C|2A)_\d{8}T\d{6}_N(?P<baseline>\d{4})_")
_NO_REFLECTANCE = re.compile(r"(?<![A-Z])(SCL|AOT|WVP|TCI|MSK|CLD|SNW|QA\d*|ND[A-Z]I|EVI)(?![A-Z])")
_COMPARED_FILES = 4  # of each kind
_COMPARED_SIDE = 200  # cells
_DARK = 0.02  # the quantile that is compared; clouds and seasons move it the least


def without_the_offset(
    fields: list[Field], arrays: list[xr.DataArray]
) -> tuple[list[xr.DataArray], list[str]]:
    """Return the arrays of a series that mixes the two kinds of file on the older scale, and a note of that.

    Some archives have removed the offset and kept the names, so the values must show it too.
    """
    baselines = [_baseline(field) for field in fields]
    newer = [index for index, each in enumerate(baselines) if each and each >= _FIRST_WITH_THE_OFFSET]
    older = [index for index, each in enumerate(baselines) if each and each < _FIRST_WITH_THE_OFFSET]
    if not newer or not older:
        return arrays, []
    dark_of_newer = _dark_value([arrays[index] for index in newer[:_COMPARED_FILES]])
    dark_of_older = _dark_value([arrays[index] for index in older[-_COMPARED_FILES:]])
    if not dark_of_newer - dark_of_older > OFFSET / 2:
        return arrays, []
    lowered = [
        array.copy(data=array.data - OFFSET) if index in newer else array
        for index, array in enumerate(arrays)
    ]
    return lowered, [
        f"{len(newer)} of the files, from {fields[newer[0]].path.name} on, are of Sentinel-2's "
        f"baseline 04.00 or later, which adds {OFFSET}. It was subtracted, so the output has the scale of "
        "the earlier files."
    ]


def _baseline(field: Field) -> int | None:
    """None unless the file holds reflectances as the product stores them."""
    if field.storage.packed or _NO_REFLECTANCE.search(field.path.name.upper()):
        return None
    matches = (_BASELINE.search(part) for part in reversed(Path(field.path).absolute().parts))
    return next((int(match["baseline"]) for match in matches if match), None)


def _dark_value(arrays: list[xr.DataArray]) -> float:
    darkest = []
    for array in arrays:
        step = max(array.shape) // _COMPARED_SIDE + 1
        values = array[..., ::step, ::step].compute(scheduler="synchronous").values
        values = values[values > 0]  # zero marks the cells beyond the swath
        if values.size:
            darkest.append(np.quantile(values, _DARK))
    return float(min(darkest, default=np.nan))
