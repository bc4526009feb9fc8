"""Files as their makers publish them. They are not part of the project: DGMRF_DATA names their folder."""

import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rasterio
from scipy import ndimage


def real(pattern):
    found = sorted(Path(os.environ.get("DGMRF_DATA", "unset"), "rasters").absolute().glob(pattern))
    return found[0] if found else pytest.skip(f"DGMRF_DATA has no rasters/{pattern}")


def variable(path, name):
    with netCDF4.Dataset(path) as file:
        return file[name][:].astype(float).filled(np.nan)


def before_and_after(source, name):
    """Also checks that the axes and the observed values are as they were."""
    with netCDF4.Dataset(source) as given, netCDF4.Dataset("out.nc") as made:
        assert given[name].dimensions == made[name].dimensions == made[f"{name}_sd"].dimensions
        assert set(made.variables) == {*given.variables, f"{name}_sd"} and given.data_model == made.data_model
        for other in set(given.variables) - {name}:
            np.testing.assert_array_equal(made[other][...], given[other][...])
    before, after = variable(source, name), variable("out.nc", name)
    np.testing.assert_array_equal(after[~np.isnan(before)], before[~np.isnan(before)])
    return before, after


def test_sea_temperature_with_a_land_mask(dgmrf):
    source = real("alboranSST_small.nc")
    run = dgmrf("fill", source, "out.nc", "--var", "SST", "--domain", f"{source}:mask")
    before, after = before_and_after(source, "SST")
    sea = variable(source, "mask") == 1
    assert (np.isfinite(before).sum(), round(np.nanmean(before), 3)) == (121_243, 18.797)
    assert np.isfinite(after[:, sea]).sum(axis=1).tolist() == [22_186] * 10
    assert np.isfinite(after[:, ~sea]).sum() == 19
    assert "121,243 observed, 19 of them outside the domain" in run.out


def test_a_packed_swath_with_a_valid_range(dgmrf):
    source = real("SS_MODIS_*.nc")
    run = dgmrf("fill", source, "out.nc", "--var", "sea_surface_temperature")
    before, after = before_and_after(source, "sea_surface_temperature")
    assert (
        "314,120 observed" in run.out and round(np.nanmean(before), 2) == 277.90 and np.isfinite(after).all()
    )


def test_a_globe_with_four_variables(dgmrf):
    source = real("reduced.nc")
    assert "sst, anom, err, ice" in dgmrf("fill", source, "out.nc").err
    assert "11,752 observed" in dgmrf("fill", source, "out.nc", "--var", "sst").out
    before, after = before_and_after(source, "sst")
    land = np.isnan(before[0, 0][:, [0, -1]]).all(axis=1)
    steps = np.abs(np.diff(np.roll(after[0, 0, land], 3, axis=1)[:, :6])).mean(axis=0)
    assert steps[2] < 1.5 * np.delete(steps, 2).max()


def test_only_enclosed_holes_of_a_coastline(dgmrf):
    source = real("tmmx_20190121.nc")
    run = dgmrf("fill", source, "out.nc", "--domain", "interior")
    before, after = before_and_after(source, "air_temperature")
    assert "483,879 observed" in run.out and round(np.nanmean(before), 2) == 275.64
    np.testing.assert_array_equal(np.isfinite(after), ndimage.binary_fill_holes(np.isfinite(before)))


def test_transposed_axes_with_no_gaps(dgmrf):
    source = real("3B42_Daily*.nc")
    assert "Nothing is missing" in dgmrf("fill", source, "out.nc").out
    assert before_and_after(source, "precipitation")[1].shape == (4, 5)
    assert np.isfinite(variable("out.nc", "precipitation_sd")).all()


def test_elevations_with_voids(dgmrf, load):
    source = real("AST_L1A_*.tif")
    run = dgmrf("fill", source, "out.tif")
    assert "324,194 observed" in run.out and "Filled 8,908" in run.out and np.isfinite(load("out.tif")).all()
    with rasterio.open(source) as given, rasterio.open("out.tif") as made:
        assert (made.crs.to_epsg(), made.transform) == (32718, given.transform)


def test_clouds_with_an_undeclared_mark(dgmrf, load):
    source = real("20200217T000000.tif")
    assert "--nodata -100" in dgmrf("fill", source, "wrong.tif").err
    run = dgmrf("fill", source, "out.tif", "--nodata", -100)
    assert "3,291 observed" in run.out and "Filled 4,549" in run.out and load("out.tif").min() > 200


def test_six_bands_with_and_without_gaps(dgmrf, load, save):
    source = real("L7_ETMs.tif")
    run = dgmrf("fill", source, "out.tif")
    assert "Nothing is missing" in run.out and "--nodata" in run.out and run.err == ""
    np.testing.assert_array_equal(load("out.tif"), load(source))
    truth = load(source)[:, :80, :80]
    holed = truth.astype("u1")
    holed[1, 20:50, 20:50] = 0
    save("holed.tif", holed, nodata=0)
    dgmrf("fill", "holed.tif", "together.tif"), dgmrf("fill", "holed.tif", "apart.tif", "--independent")
    assert np.abs(load("together.tif") - truth).sum() < np.abs(load("apart.tif") - truth).sum() / 2


def test_an_esri_ascii_grid(dgmrf):
    source = real("SRTMGL3_*.asc")
    dgmrf("fill", source, "out.asc")
    with rasterio.open(source) as given, rasterio.open("out.asc") as made:
        assert (made.driver, made.nodata, made.transform) == ("AAIGrid", 0, given.transform)
        np.testing.assert_array_equal(made.read(), given.read())


def reported(name):
    path = Path(os.environ.get("DGMRF_DATA", "unset"), "reported", name)
    return path if path.exists() else pytest.skip(f"DGMRF_DATA has no reported/{name}")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("series", "covariate", "most"),
    [("background", "background.nc:background", 1.02), ("optical", "radar.nc", 0.8)],
)
def test_a_covariate_joins_the_joint_model_of_a_series(dgmrf, series, covariate, most):
    source = reported(f"scenes/{series}.nc")
    gaps = np.isnan(variable(source, "ndvi"))

    def mae(*words):
        errors = []
        for seed in range(6):  # the seed alone moves it by a few per cent
            flags = ["--var", "ndvi", "--effort", "balanced", "--seed", seed, "--overwrite", *words]
            assert "Method: series" in dgmrf("fill", source, "out.nc", *flags).out
            errors.append(np.abs(variable("out.nc", "ndvi") - variable(source, "truth"))[gaps].mean())
        return np.mean(errors)

    assert mae("--covariate", source.parent / covariate) < most * mae()
