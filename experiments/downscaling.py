"""Downscaling by 8 with a covariate, on real fields that are coarsened here. Needs DGMRF_DATA."""

import numpy as np
import xarray as xr
from scipy import ndimage

import dgmrf
from dgmrf.datasets import cases
from dgmrf.scores import score

FACTOR = 8


def labelled(values: np.ndarray) -> xr.DataArray:
    rows, columns = (size - size % FACTOR for size in values.shape)
    return xr.DataArray(values[:rows, :columns], {"y": -np.arange(1.0 * rows), "x": np.arange(1.0 * columns)})


def bicubic(coarse: xr.DataArray) -> np.ndarray:
    return ndimage.zoom(coarse, FACTOR, grid_mode=True, mode="reflect")


def main() -> None:
    bands = cases.bands().truth
    ndvi, madrid = (
        each[np.isfinite(each).all((1, 2))] for each in (cases.ndvi().truth, cases.madrid().truth)
    )
    pairs = {
        "Landsat band 5, from band 3": (bands[4], bands[2]),
        "Landsat band 4, from band 2": (bands[3], bands[1]),
        "NDVI, from another date": (ndvi[5], ndvi[9]),
        "Madrid, from another date": (madrid[1], madrid[3]),
    }
    print("| Field | RMSE | CVG | Bicubic RMSE | Regression and bicubic RMSE |\n|---|---|---|---|---|")
    for name, pair in pairs.items():
        truth, covariate = map(labelled, pair)
        coarse, blocks = (each.coarsen(x=FACTOR, y=FACTOR).mean() for each in (truth, covariate))
        result = dgmrf.grid(coarse, like=covariate, covariates=covariate)
        own, slope = (
            score(truth, result.mean, result.sd),
            np.polyfit(np.ravel(blocks), np.ravel(coarse), 1)[0],
        )
        others = (
            score(truth, each)["rmse"]
            for each in (bicubic(coarse), slope * covariate + bicubic(coarse - slope * blocks))
        )
        print(
            f"| {name} | " + " | ".join(f"{each:.3g}" for each in (own["rmse"], own["cvg"], *others)) + " |"
        )


if __name__ == "__main__":
    main()
