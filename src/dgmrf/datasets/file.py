"""Your own file as a data set: some of its observed cells are hidden, in the shape of its gaps."""

from collections.abc import Sequence

import numpy as np

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.filling.align import aligned
from dgmrf.filling.arrays import UserArray
from dgmrf.io import read_field
from dgmrf.masks import hold_out

# A layer has a block for each pair of channels, so a long time series would never finish.
MAX_BANDS = 16


def from_file(
    path: str,
    var: str | None = None,
    band: int | None = None,
    nodata: Sequence[float] = (),
    covariates: Sequence[str] = (),
    seed: int = 0,
) -> Dataset:
    """All the leading axes become bands, unless `band` (from 1) picks one. The seed places the test cells."""
    field = read_field(path, var=var, nodata=tuple(nodata))
    truth = np.asarray(field, float).reshape(-1, *field.shape[-2:])
    if band is not None:
        if not 1 <= band <= len(truth):
            raise InputError(f"{path} has no band {band}; choose data.band from 1 to {len(truth)}.")
        truth = truth[band - 1 : band]
    if len(truth) > MAX_BANDS:
        raise InputError(f"{path} has {len(truth)} bands, over the {MAX_BANDS} of one model; set data.band.")
    seen = np.isfinite(truth).any(axis=0)
    hidden = hold_out(seen, np.ones_like(seen), np.random.default_rng(seed))
    grid = UserArray.of(field[(0,) * (field.ndim - 2)])
    placed = (
        grid.stacked(aligned(read_field(file), grid, f"The covariate {file}"))[0] for file in covariates
    )
    return Dataset(np.where(hidden, np.nan, truth), truth, tuple(np.asarray(each, float) for each in placed))
