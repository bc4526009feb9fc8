import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage

from dgmrf import DgmrfWarning, InputError
from dgmrf.inputs.domains import interior
from dgmrf.inputs.rasters import RasterRequest, read_raster
from dgmrf.labels.arrays import UserArray

LAT, LON = np.arange(4.0), np.arange(170.0, 200, 5)


def raster_of(array, **request):
    return read_raster(UserArray.of(array), RasterRequest(**request)).raster


def labelled(lat=LAT, lon=LON, crs=None):
    """Each value tells its own place."""
    array = xr.DataArray(1000 * lat[:, None] + lon % 360, {"lat": lat, "lon": lon})
    return array.assign_coords(spatial_ref=((), 0, {"crs_wkt": pyproj.CRS(crs).to_wkt()})) if crs else array


@pytest.mark.parametrize(
    "covariate",
    [
        labelled().T,
        labelled(LAT[::-1]),
        labelled(np.arange(-3.0, 9), np.arange(-180.0, 180, 5)),
        labelled().rename(lat="y", lon="x").expand_dims(band=[1]),
        labelled().assign_coords(lat=LAT + 1e-4),
        labelled(crs="OGC:CRS84"),
        labelled().values,
    ],
)
def test_a_covariate_lands_on_the_cells_it_belongs_to(covariate):
    raster = raster_of(labelled(crs=4326).expand_dims(time=2), covariates=covariate)
    np.testing.assert_array_equal(raster.covariates[0].on_slices_of(raster), raster.values)


def test_a_plain_array_follows_the_datas_own_axis_order():
    raster = raster_of(labelled().T, covariates=[labelled().T.values])
    np.testing.assert_array_equal(raster.covariates[0].on_slices_of(raster), raster.values)


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (labelled(LAT + 50), "does not overlap"),
        (labelled(crs=32633), "does not overlap"),
        (labelled().expand_dims(depth=2), "axis 'depth'"),
    ],
)
def test_a_grid_that_cannot_be_resampled_is_refused(other, message):
    with pytest.raises(InputError, match=message):
        raster_of(labelled(crs=4326), domain=other)


@pytest.mark.parametrize(("step", "start"), [(1, -2.5), (0.5, -3.25), (0.25, -3), (3, -4)])
def test_a_covariate_on_another_grid_is_resampled_and_that_is_said(step, start):
    def plane(lat, lon):
        return xr.DataArray(7 * lat[:, None] + lon, {"lat": lat, "lon": lon})

    other = plane(np.arange(start, 9, step), np.arange(start, 19, step))
    with pytest.warns(DgmrfWarning, match="was resampled"):
        raster = raster_of(plane(LAT, np.arange(9.0)), covariates=other)
    np.testing.assert_allclose(raster.covariates[0].on_slices_of(raster), raster.values, atol=1e-4)


def test_a_covariate_in_another_crs_is_resampled():
    x, y = np.arange(4e5, 6e5, 5e3), np.arange(5.6e6, 5.4e6, -5e3)
    lon, _ = pyproj.Transformer.from_crs(32633, 4326, always_xy=True).transform(*np.meshgrid(x, y))
    other = xr.DataArray(lon, {"y": y, "x": x}).assign_coords(crs=((), 0, {"epsg_code": "EPSG:32633"}))
    data = labelled(np.arange(49, 50, 0.1), np.arange(14.2, 15.8, 0.1))
    with pytest.warns(DgmrfWarning, match="was resampled"):
        found = raster_of(data, covariates=other).covariates[0].values
    np.testing.assert_allclose(found, np.broadcast_to(data.lon, found.shape), atol=0.003)


def test_slices_of_a_covariate_are_matched_by_date():
    days = pd.date_range("2020-01-01", periods=4)
    daily = labelled() + xr.DataArray(np.arange(4) / 10, {"time": days})
    raster = raster_of(daily.isel(time=[2, 0]), covariates=xr.Dataset({"a": daily}))
    np.testing.assert_array_equal(raster.covariates[0].on_slices_of(raster), raster.values)


def test_a_covariate_on_dates_of_its_own_keeps_them():
    daily = labelled() + xr.DataArray(np.arange(9) / 10, {"time": pd.date_range("2020-01-01", periods=9)})
    raster = raster_of(daily.isel(time=[1, 3, 6]), covariates=daily.isel(time=[8, 0, 4]))
    (covariate,) = raster.covariates
    assert covariate.times.tolist() == [-1, 3, 7]
    np.testing.assert_allclose(covariate.on_slices_of(raster), raster.values)
    with pytest.raises(InputError, match="outside the data's dates"):
        raster_of(daily.isel(time=[0, 1]), covariates=daily.isel(time=[7, 8]))


@pytest.mark.parametrize(
    ("lon", "name", "wraps"),
    [
        (np.arange(0.0, 360, 2), "lon", True),
        (np.arange(179.0, -180, -2), "longitude", True),
        (np.roll(np.arange(0.0, 360, 2), 30), "lon", True),
        (np.arange(0.0, 358, 2), "lon", False),
        (np.arange(0.0, 360, 2), "x", False),
    ],
)
def test_only_a_whole_circle_of_longitude_wraps(lon, name, wraps):
    assert raster_of(labelled(lon=lon).rename(lon=name)).wrap == (False, wraps)


@pytest.mark.parametrize(
    ("name", "labels", "times"),
    [
        ("when", pd.to_datetime(["2020-01-01", "2020-01-04"]), [0, 3]),
        ("when", [cftime.Datetime360Day(2020, 2, 29), cftime.Datetime360Day(2020, 3, 1)], [0, 2]),
        ("time", [5, 7], [5, 7]),
        ("band", [1, 2], None),
    ],
)
def test_dates_are_told_from_bands(name, labels, times):
    found = raster_of(labelled().expand_dims({name: labels}, axis=2)).times
    assert (found if found is None else found.tolist()) == times


@given(arrays(bool, st.tuples(st.integers(1, 8), st.integers(1, 8))))
def test_the_interior_is_what_the_observed_cells_enclose(seen):
    np.testing.assert_array_equal(interior(seen), ndimage.binary_fill_holes(seen))
    around = ndimage.binary_propagation(
        np.isin(np.indices((len(seen), 17 * seen.shape[1]))[0], (0, len(seen) - 1)) & ~np.tile(seen, 17),
        mask=~np.tile(seen, 17),
    )
    np.testing.assert_array_equal(interior(seen, (False, True)), ~np.split(around, 17, axis=1)[8])


def test_the_interior_of_a_stack_is_what_any_slice_saw():
    stack = np.full((2, 3, 4), np.nan)
    stack[0, :, :3], stack[0, 1, 1] = 1, np.nan
    assert (raster_of(stack, domain="interior").domain == [True, True, True, False]).all()
