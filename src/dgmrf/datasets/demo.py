"""A real field that needs no download."""

import numpy as np
from matplotlib.cbook import get_sample_data

from dgmrf.masks import clouds

DESCRIPTION = "Elevation (m) at the Jacksboro Fault, Tennessee"


def cloudy_terrain(fraction: float = 0.3, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """The elevations in matplotlib's sample data, with NaN under generated clouds, and whole."""
    with np.load(get_sample_data("jacksboro_fault_dem.npz", asfileobj=False)) as sample:
        truth = sample["elevation"].astype(float)
    return np.where(clouds(truth.shape, fraction, np.random.default_rng(seed)), np.nan, truth), truth
