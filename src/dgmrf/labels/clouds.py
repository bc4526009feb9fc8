"""Which cells a quality band marks as bad."""

import re
from collections.abc import Callable
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from dgmrf.errors import InputError
from dgmrf.labels.alignment import aligned
from dgmrf.labels.arrays import UserArray, is_lazy
from dgmrf.labels.axes import space_last
from dgmrf.labels.storage import numbers_in

Rule = Callable[[Any], Any]  # from whole numbers to whether they are bad
PRESETS: dict[str, Rule] = {
    # QA_PIXEL of Collection 2, bits 0 to 4: fill, dilated cloud, cirrus, cloud, shadow.
    "landsat": lambda qa: qa & 0b11111 != 0,
    # SCL: no data, defective, cloud shadow, cloud of medium and of high probability, cirrus.
    "sentinel2": lambda scl: np.isin(scl, (0, 1, 3, 8, 9, 10)),
    # QC of MOD11 and MYD11: not produced (bit 1), or an error of over 3 K (bits 6 and 7).
    "modis-lst": lambda qc: (qc & 0b10 != 0) | (qc & 0b11000000 == 0b11000000),
}


def usual_source(rule: Any, var: str | None) -> str | None:
    """The name that a preset's product gives its quality band."""
    night = "night" in (var or "").lower()
    sources = {"landsat": "QA_PIXEL", "sentinel2": "SCL", "modis-lst": "QC_Night" if night else "QC_Day"}
    return sources.get(_preset_name(str(rule)))


def _preset_name(text: str) -> str:
    return text.strip().lower().replace("sentinel-2", "sentinel2").replace("_", "-")


def rule_of(rule: Any, attrs: dict[Any, Any]) -> Rule:
    """None, a preset, or a list of values, of `bits:` or of CF flag meanings, which commas may separate."""
    if rule is None:
        return lambda quality: quality != 0
    text = rule.strip() if isinstance(rule, str) else ",".join(map(str, np.ravel(rule)))
    if _preset_name(text) in PRESETS:
        return PRESETS[_preset_name(text)]
    listed, bits = re.subn(r"(?i)^bits?[:= ]*(?=\d)", "", re.sub(r"(?i)^values?[:=]", "", text))
    words, meanings = listed.replace(",", " ").split(), str(attrs.get("flag_meanings", "")).split()
    if words and all(re.fullmatch(r"\d{1,9}-\d{1,5}|-?\d{1,18}", word) for word in words):
        ends = [[int(end) for end in re.split(r"(?<=\d)-", word)] for word in words]
        numbers = sorted({n for each in ends for n in range(each[0], each[-1] + 1)})
        if numbers and not bits:
            return lambda quality: np.isin(quality, numbers)
        if numbers and numbers[0] >= 0 and numbers[-1] < 53:
            return lambda quality: quality & sum(1 << bit for bit in numbers) != 0
    masks, values = (
        [int(n) for n in numbers_in(attrs.get(key, ()))] for key in ("flag_masks", "flag_values")
    )
    if words and set(words) <= set(meanings) and len(masks or values) == len(meanings):

        def meant(quality: Any, k: int) -> Any:
            part = quality & masks[k] if masks else quality
            return part == values[k] if values else part != 0

        return lambda quality: sum(meant(quality, meanings.index(word)) for word in words) > 0
    raise InputError(
        f"Cannot read the cloud rule {text!r}. Give values (3,8,9), bits (bits:1,3,4), "
        f"or one of {', '.join([*PRESETS, *meanings])}."
    )


def without_clouds(grid: UserArray, clouds: Any, rule: Any, grow: Any, inside: Any = True) -> xr.DataArray:
    """The grid's data, with gaps `inside` where `clouds` is bad or unknown. With none, its own gaps grow."""
    if not isinstance(grow, Integral) or not 0 <= int(grow) <= 500:
        raise InputError(f"grow must be a whole number of cells from 0 to 500, not {grow!r}.")
    if clouds is None and rule is not None:
        raise InputError("A cloud rule needs the band or files that it is about; give clouds too.")
    if clouds is None and not grow:
        return grid.data
    data = space_last(grid.data)
    if clouds is None:
        bad: Any = (data.variable.isnull() & inside).transpose(*data.dims)
    else:
        is_bad, given = rule_of(rule, getattr(clouds, "attrs", {})), UserArray.of(clouds, "clouds")
        # Exports often declare a code to be nodata, even the one for a clear sky.
        mark = (*given.storage.marks, getattr(clouds, "encoding", {}).get("_FillValue", np.nan))[0]
        quality = aligned(clouds, grid, "The cloud mask", "nearest").variable.fillna(mark)
        bad = quality.copy(data=is_bad(np.ceil(quality.fillna(0).data).astype(np.int64))) | quality.isnull()
        bad = bad.transpose(..., *data.dims[-2:])
    if grow:
        depth = {axis: min(int(grow), bad.shape[axis]) for axis in (bad.ndim - 2, bad.ndim - 1)}
        size = [1] * (bad.ndim - 2) + [2 * int(grow) + 1] * 2
        if is_lazy(bad.data):
            bad = bad.copy(
                data=bad.data.map_overlap(ndimage.maximum_filter, depth, "none", size=size, dtype=bool)
            )
        else:
            bad = bad.copy(data=ndimage.maximum_filter(bad.data, size))
    return grid.data.copy(
        deep=False, data=grid.data.variable.where(~(bad & inside)).transpose(*grid.data.dims).data
    )
