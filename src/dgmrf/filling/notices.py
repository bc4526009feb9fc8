"""What a user is told along the way: progress, and values that look like undeclared gaps."""

import math
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import xarray as xr

from dgmrf.filling.reports import Progress
from dgmrf.labels.axes import spatial_dims
from dgmrf.labels.storage import HUGE, Storage

_SAMPLE_CELLS = 2_000_000


@contextmanager
def progress_bar(wanted: bool | None) -> Iterator[Progress]:
    """A bar on standard error; by default, only if that is a terminal."""
    if not (sys.stderr is not None and sys.stderr.isatty() if wanted is None else wanted):
        yield lambda share: None
        return
    from tqdm import tqdm

    layout = "Filling {percentage:3.0f}% |{bar}| {elapsed}<{remaining}"
    columns, rows = shutil.get_terminal_size()  # tqdm shows nothing where a terminal claims to have no size
    size = {"ncols": min(columns - 1, 79), "nrows": rows}
    with tqdm(total=1.0, bar_format=layout, leave=False, smoothing=0, miniters=0, **size) as bar:
        yield lambda share: bar.update(max(0.0, min(share, 1 - bar.n)))


def thinned(data: xr.DataArray) -> xr.DataArray:
    """Evenly spread cells, few enough to sort."""
    step = math.ceil(math.sqrt(data.size / _SAMPLE_CELLS))
    return data.isel(dict.fromkeys(spatial_dims(data), slice(None, None, step)))


def axis_warnings(data: xr.DataArray) -> list[str]:
    """Image libraries put the bands last, and an array without labels cannot say so."""
    if data.dims != ("dim_0", "dim_1", "dim_2") or data.shape[2] > min(16, min(data.shape[:2]) / 4):
        return []
    return [
        "The array was taken for {} slices of {} x {} cells. ".format(*data.shape)
        + "If its last axis holds the bands, put it first: numpy.moveaxis(array, -1, 0)."
    ]


def jump_warnings(values: np.ndarray, cure: str) -> list[str]:
    """For values that look like angles. `cure` has a {} for the period."""
    if not np.isfinite(values).any():
        return []
    low, high = float(np.nanmin(values)), float(np.nanmax(values))
    for period in (360, 2 * np.pi):
        if 0.95 < (high - low) / period < 1.01 and min(abs(low), abs(low + period / 2)) < 0.03 * period:
            steps = np.concatenate([np.abs(np.diff(values, axis=axis)).ravel() for axis in (-1, -2)]) / period
            if (jumps := (steps > 0.85).sum()) > max(3, ((steps > 0.5) & (steps <= 0.85)).sum()):
                return [
                    f"{jumps:,} neighbours jump between {low:.3g} and {high:.3g}. "
                    f"If they are angles, give {cure.format(f'{period:.7g}')}."
                ]
    return []


def suspect_warnings(values: np.ndarray, cure: str, storage: Storage | None = None) -> list[str]:
    """`cure` has a {} for the value, which is named as stored."""
    lines = []
    for value in suspect_marks(values):
        if storage is not None and storage.packed:
            value = (value - float(storage.offset)) / float(storage.scale)
            value = value if storage.dtype.kind == "f" else round(value)
        text = f"{value:.9g}"
        lines.append(
            f"The value {text} lies far from all others and was used as data. "
            f"If it marks gaps, give {cure.format(text)}."
        )
    return lines


def suspect_marks(stored: np.ndarray) -> list[float]:
    """Values that look like undeclared marks: repeated at an end of the range, far from all the rest."""
    values, counts = np.unique(stored[np.isfinite(stored)], return_counts=True)
    values = values.astype(float)
    if values.size < 6:
        return []
    suspects = []
    for ends, times in ((values, counts), (values[::-1], counts[::-1])):
        # Up to two marks at an end, and perhaps one at the other, which the spread must leave out.
        spread = abs(ends[-3] - ends[2])
        usual = np.median(np.abs(np.diff(ends)))
        for last in (1, 0):
            jump = abs(ends[last + 1] - ends[last])
            famous = abs(ends[last]) in (99, 999, 9999, 99999, 32767, 32768, 65535) or abs(ends[last]) > HUGE
            heap = times[last] >= max(3, 0.005 * counts.sum()) and ends[last] == round(ends[last])
            signed = heap and ends[last] < 0 <= ends[last + 1] and jump > 2.5 * usual and usual < 1
            if signed or (
                jump > 20 * usual and ((famous and jump > spread / 2) or (heap and jump > spread / 4))
            ):
                suspects += ends[: last + 1].tolist()
                break
    return suspects
