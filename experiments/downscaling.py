"""Downscaling by 8 with a covariate, on real fields that are coarsened here. It needs DGMRF_DATA.

python experiments/downscaling.py
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

import dgmrf
from dgmrf.datasets import cases
from dgmrf.scores import score

FACTOR = 8


class Pair(NamedTuple):
    """A fine grid to coarsen and restore, and another of the same place that may help."""

    truth: np.ndarray
    covariate: np.ndarray


def real_pairs() -> dict[str, Pair]:
    """Return the pairs of the table, by their names in it."""
    bands = cases.bands().truth
    ndvi = _complete_dates(cases.ndvi().truth)
    madrid = _complete_dates(cases.madrid().truth)
    return {
        "Landsat band 5, from band 3": Pair(bands[4], bands[2]),
        "Landsat band 4, from band 2": Pair(bands[3], bands[1]),
        "NDVI, from another date": Pair(ndvi[5], ndvi[9]),
        "Madrid, from another date": Pair(madrid[1], madrid[3]),
    }


def compare(pair: Pair) -> dict[str, float]:
    """Restore the truth from its block means, by our method and by two usual ones. Return a row of scores."""
    truth = _in_whole_blocks(pair.truth)
    covariate = _in_whole_blocks(pair.covariate)
    coarse = _block_means(truth)

    result = dgmrf.grid(coarse, like=covariate, covariates=covariate)
    ours = score(truth, result.mean, result.sd)

    # Regress on the covariate at the coarse scale, and interpolate what that leaves.
    coarse_covariate = _block_means(covariate)
    slope, _ = np.polyfit(np.ravel(coarse_covariate), np.ravel(coarse), deg=1)
    by_regression = slope * covariate + _bicubic(coarse - slope * coarse_covariate)
    return {
        "RMSE": ours["rmse"],
        "CVG": ours["cvg"],
        "Bicubic RMSE": score(truth, _bicubic(coarse))["rmse"],
        "Regression and bicubic RMSE": score(truth, by_regression)["rmse"],
    }


def main() -> None:
    """Print the table in Markdown."""
    print("| Field | RMSE | CVG | Bicubic RMSE | Regression and bicubic RMSE |\n|---|---|---|---|---|")
    for name, pair in real_pairs().items():
        cells = [f"{value:.3g}" for value in compare(pair).values()]
        print(f"| {name} | {' | '.join(cells)} |")


def _complete_dates(series: np.ndarray) -> np.ndarray:
    return series[np.isfinite(series).all(axis=(1, 2))]


def _in_whole_blocks(values: np.ndarray) -> xr.DataArray:
    """Trim a grid to multiples of `FACTOR`, and give it coordinates with north up."""
    rows, columns = (size - size % FACTOR for size in values.shape)
    coordinates = {"y": -np.arange(rows, dtype=float), "x": np.arange(columns, dtype=float)}
    return xr.DataArray(values[:rows, :columns], coordinates)


def _block_means(fine: xr.DataArray) -> xr.DataArray:
    return fine.coarsen(x=FACTOR, y=FACTOR).mean()


def _bicubic(coarse: xr.DataArray) -> np.ndarray:
    return ndimage.zoom(coarse, FACTOR, grid_mode=True, mode="reflect")


if __name__ == "__main__":
    main()
