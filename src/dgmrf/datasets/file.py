"""Your own file as a data set: some of its observed cells are hidden, in the shape of its gaps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgmrf.core.data import in_any_slice
from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.inputs.domains import NAMED_DOMAINS
from dgmrf.inputs.rasters import RasterRequest, read_raster
from dgmrf.io import read_field
from dgmrf.labels.arrays import UserArray
from dgmrf.uncertainty.hold_outs import hold_out


def from_file(
    path: str,
    var: str | None = None,
    band: int | None = None,
    nodata: Sequence[float] = (),
    covariates: Sequence[str] = (),
    seed: int = 0,
    domain: str | None = None,
) -> Dataset:
    """Read a file. All its leading axes become bands, unless `band` (from 1) picks one.

    The seed places the test cells, which are the same in every band.
    """
    grid = UserArray.of(read_field(path, var=var, nodata=tuple(nodata)))
    request = RasterRequest(
        domain=domain if domain in (None, *NAMED_DOMAINS) else read_field(str(domain)),
        covariates={file: read_field(file) for file in covariates},
        period=0,  # the scores are plain differences
    )
    raster = read_raster(grid, request).raster.in_float64()
    if band is not None:
        band_count = len(raster.values)
        if not 1 <= band <= band_count:
            raise InputError(f"{path} has no band {band}; choose data.band from 1 to {band_count}.")
        raster = replace(raster.pick([band - 1]), picked=None)
    hidden = hold_out(in_any_slice(raster.observed), in_any_slice(raster.domain), np.random.default_rng(seed))
    return Dataset.hiding(raster, hidden)
