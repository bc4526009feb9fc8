"""Your own file as a data set: some of its observed cells are hidden, in the shape of its gaps."""

from collections.abc import Sequence

import numpy as np

from dgmrf.datasets.dataset import Dataset
from dgmrf.errors import InputError
from dgmrf.io import read_field
from dgmrf.labels.arrays import UserArray
from dgmrf.labels.to_scene import NAMED_DOMAINS, scene_of
from dgmrf.observations.gaps import hold_out
from dgmrf.observations.scene import in_float64, pick


def from_file(
    path: str,
    var: str | None = None,
    band: int | None = None,
    nodata: Sequence[float] = (),
    covariates: Sequence[str] = (),
    seed: int = 0,
    domain: str | None = None,
) -> Dataset:
    """All the leading axes become bands, unless `band` (from 1) picks one. The seed places the test cells."""
    grid = UserArray.of(read_field(path, var=var, nodata=tuple(nodata)))
    inside = domain if domain in (None, *NAMED_DOMAINS) else read_field(str(domain))
    scene = in_float64(scene_of(grid, inside, {file: read_field(file) for file in covariates}))
    if band is not None:
        if not 1 <= band <= len(scene.values):
            raise InputError(f"{path} has no band {band}; choose data.band from 1 to {len(scene.values)}.")
        scene = pick(scene, [band - 1])
    truth = np.where(scene.domain, scene.values, np.nan)
    seen, anywhere = np.isfinite(truth).max(axis=0), scene.domain.max(axis=0)
    hidden = hold_out(seen, anywhere, np.random.default_rng(seed))
    dataset = Dataset(np.where(hidden, np.nan, truth), truth, tuple(stack[0] for stack in scene.covariates))
    return dataset.within(
        domain=scene.domain,
        covariates=scene.covariates,
        wrap=scene.wrap,
        times=scene.times,
        kinds=scene.kinds,
    )
