from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from scipy import ndimage

import dgmrf
from dgmrf import DgmrfWarning, InputError
from dgmrf.labels.dates import on_regular_dates

fill = partial(dgmrf.fill, effort="fast")


def test_gaps_are_filled_and_observed_values_kept(holed, terrain):
    given, gaps = holed.copy(), np.isnan(holed)
    result = fill(given, samples=3)
    np.testing.assert_array_equal(given, holed)
    assert (result.mean[~gaps] == holed[~gaps]).all() and (result.samples[:, ~gaps] == holed[~gaps]).all()
    assert np.abs(result.mean - terrain())[gaps].mean() < terrain().std() / 2
    assert result.sd[gaps].mean() > result.sd[~gaps].mean()
    assert (result.report["observed"], result.report["filled"]) == (685, 35)


@pytest.mark.parametrize(
    ("convert", "options"),
    [
        (lambda v: np.ma.masked_equal(np.nan_to_num(v, nan=-1), -1), {}),
        (lambda v: np.nan_to_num(v, nan=np.inf), {}),
        (lambda v: np.nan_to_num(v, nan=-1), {"nodata": -1}),
        (lambda v: torch.tensor(v, requires_grad=True), {}),
        (lambda v: xr.DataArray(np.nan_to_num(v, nan=-1), attrs={"_FillValue": -1}), {}),
        (pd.DataFrame, {}),
    ],
)
def test_each_kind_comes_back_as_itself_with_the_same_values(holed, convert, options):
    given = convert(holed)
    result, plain = fill(given, **options), fill(holed)
    assert type(result.mean) is type(result.sd) is type(given)
    np.testing.assert_array_equal(np.asarray(result.mean), plain.mean)
    assert result.samples.shape == (0, *holed.shape)


@pytest.mark.parametrize(("given", "wanted"), [("f4", "f4"), ("i2", "f4"), ("i4", "f8"), (">f8", "f8")])
def test_the_result_is_the_narrowest_float_that_holds_the_data(holed, given, wanted):
    result = fill(np.nan_to_num(holed * 10, nan=-1).astype(given), nodata=[-1])
    assert result.mean.dtype == result.sd.dtype == wanted


def test_labels_say_which_axes_are_space(holed):
    stack = np.stack([holed, holed[::-1] * 2])[None]
    coords = {"lat": np.arange(24.0), "lon": np.arange(30.0)}
    usual = xr.DataArray(
        stack, coords, ("level", "band", "lat", "lon"), "sst", {"units": "K", "long_name": "SST"}
    )
    odd = usual.transpose("lon", "band", "lat", "level")
    result = fill(odd, samples=2)
    xr.testing.assert_identical(result.mean, fill(usual).mean.transpose(*odd.dims))
    assert (result.mean.attrs, result.sd.attrs, result.sd.name) == (usual.attrs, {"units": "K"}, "sst_sd")
    assert result.samples.dims == ("sample", *odd.dims)


def test_the_valid_range_that_xarray_ignores(tmp_path, holed):
    stored = np.nan_to_num(holed * 100, nan=30000).astype("i2")
    attrs = {"scale_factor": 0.01, "valid_max": stored[stored < 30000].max()}
    xr.DataArray(stored, name="v", attrs=attrs).to_netcdf(tmp_path / "in.nc")
    with pytest.warns(DgmrfWarning, match="35 values outside the valid range"):
        result = fill(xr.load_dataarray(tmp_path / "in.nc"))
    assert result.report["filled"] == 35
    assert not {"scale_factor", "valid_max"} & {*result.mean.encoding, *result.mean.attrs}


def test_a_range_of_the_observed_values_is_not_claimed_for_the_fill(holed):
    assert fill(xr.DataArray(holed, attrs={"actual_range": [1, 2], "units": "K"})).mean.attrs == {
        "units": "K"
    }


def test_a_valid_range_that_may_have_outlived_a_conversion_is_pointed_out(holed):
    anomaly = holed - np.nanmedian(holed)
    with pytest.warns(DgmrfWarning, match="outside 0 to inf"):
        result = fill(xr.DataArray(anomaly, attrs={"valid_min": 0}))
    assert result.report["observed"] == (anomaly >= 0).sum()


def test_outside_the_domain_cells_pass_through_and_are_not_used(holed):
    domain = np.ones(holed.shape, bool)
    domain[:, :12] = False
    result, spoiled = fill(holed, domain, samples=1), fill(np.where(domain, holed, holed + 3), domain)
    np.testing.assert_array_equal(result.mean[~domain], holed[~domain])
    np.testing.assert_array_equal(result.mean[domain], spoiled.mean[domain])
    assert np.isnan(result.sd[~domain]).all() and np.isfinite(result.mean[domain]).all()


def test_a_covariate_helps(holed, terrain):
    errors = [
        np.abs(fill(holed, covariates=c).mean - terrain()).sum()
        for c in (None, 3 * terrain() + terrain(seed=1) / 20)
    ]
    assert errors[1] < errors[0] / 2


def test_a_saved_model_fills_another_scene(tmp_path, holed, terrain):
    fill(holed).model.save(tmp_path / "model.json")
    other = np.where(np.isnan(holed), np.nan, terrain(seed=1))
    result = fill(other, model=tmp_path / "model.json")
    assert result.model == dgmrf.Model.load(tmp_path / "model.json") != fill(other).model


def test_the_seed_decides_the_samples(holed):
    first, again, other = (fill(holed, samples=1, seed=seed).samples for seed in (0, 0, 1))
    assert (first == again).all() and (first != other).any()


def test_an_undeclared_mark_is_pointed_out(holed):
    with pytest.warns(DgmrfWarning, match="nodata=-999|not relied on") as caught:
        fill(np.nan_to_num(holed, nan=-999))
    assert "nodata=-999" in str(caught[0].message)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("wanted", [None, True])
def test_a_bar_shows_only_on_a_terminal_or_when_asked(holed, capsys, wanted):
    fill(holed, progress=wanted)
    assert ("Filling" in capsys.readouterr().err) == bool(wanted)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"data": np.full((4, 4), np.nan)}, "No cell"),
        ({"domain": np.zeros((24, 30))}, "No cell"),
        ({"data": np.ones(5)}, "rows and columns"),
        ({"data": np.ones((0, 5))}, "rows and columns"),
        ({"data": [[1, 2], [3]]}, "rectangular"),
        ({"data": np.ones((3, 3), complex)}, "real numbers"),
        ({"data": "scene.tif"}, "read_field"),
        ({"data": xr.Dataset({"sst": ("x", [1])})}, "variables: sst"),
        ({"covariates": [np.ones((30, 24))]}, r"Covariate 1 has shape \(30, 24\)"),
        ({"domain": np.ones((1, 30))}, "The domain has shape"),
        ({"domain": "inside"}, "interior"),
        ({"effort": "max"}, "fast, balanced, best"),
        ({"samples": -1}, "samples"),
        ({"samples": 2.5}, "samples"),
        ({"seed": None}, "seed"),
        ({"threads": 0}, "threads"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"bounds": 3}, "bounds"),
        ({"noise": np.nan}, "noise"),
        ({"nodata": "x"}, "nodata"),
        ({"model": 3}, "model"),
    ],
)
def test_bad_arguments_are_named(holed, arguments, message):
    with pytest.raises(InputError, match=message):
        fill(**{"data": holed, **arguments})


def test_bands_on_the_last_axis_get_a_warning():
    image = np.random.default_rng(0).normal(size=(12, 12, 3))
    with pytest.warns(dgmrf.DgmrfWarning, match="12 slices of 12 x 3 cells"):
        dgmrf.fill(xr.DataArray(image).chunk())


@pytest.mark.parametrize("form", ["bands", "covariate", "series"])
def test_bands_under_one_cloud_get_honest_error_bars(terrain, form):
    dates = 12 if form == "series" else 1
    shared = np.array([terrain(40, 48, seed) for seed in range(dates)])
    truth = shared[:, None] + 0.05 * np.array([[terrain(40, 48, 9 + k)] for k in range(3)]).swapaxes(0, 1)
    rng = np.random.default_rng(0)
    cloud = np.array([[ndimage.gaussian_filter(rng.normal(size=(40, 48)), 2) > 0.1] for _ in range(dates)])
    data = np.where(cloud, np.nan, truth)
    if form == "covariate":
        with pytest.warns(DgmrfWarning, match="same gaps"):
            result, truth = fill(data[0, 0], covariates=data[0, 1]), truth[:, :1]
    else:
        times = {"time": pd.date_range("2020", periods=dates)}
        result = fill(xr.DataArray(data, times, ("time", "band", "y", "x")))
    z = (np.asarray(result.mean) - truth) / np.asarray(result.sd)
    assert np.sqrt(np.mean(z[np.broadcast_to(cloud, z.shape)] ** 2)) == pytest.approx(1, abs=0.3)


@pytest.mark.parametrize("named", [False, True])
def test_the_edge_of_the_domain_does_not_grow(holed, named):
    holed[:, :4] = np.nan
    result = fill(holed, grow=1, domain="interior" if named else np.indices(holed.shape)[1] >= 4)
    assert result.report["filled"] == 7 * 9
    np.testing.assert_array_equal(result.mean[:, :6], holed[:, :6])


def test_clouds_outside_the_domain_are_left(terrain):
    rows, columns = np.indices((24, 30))
    result = fill(terrain(), clouds=abs(rows - 10) < 2, domain=columns >= 4)
    np.testing.assert_array_equal(result.mean[:, :4], terrain()[:, :4])


def test_a_regular_date_takes_the_clearest_scene_of_its_day(terrain):
    times = pd.to_datetime(["2020-12-01 10:00", "2020-12-01 10:01", "2020-12-08 10:00"])
    data = xr.DataArray([terrain() * np.nan, terrain(), terrain(seed=1)], {"time": times}, ("time", "y", "x"))
    np.testing.assert_array_equal(on_regular_dates(data, "1W")[1], data[1:])


def test_the_mean_of_a_region_of_angles_is_circular(holed):
    off_north = 5 * (holed - np.nanmean(holed)) - 2
    (row,) = fill(off_north % 360, period=360, samples=20).total(np.ones(holed.shape)).itertuples()
    assert (row.mean, row.sd < 1) == (pytest.approx(358, abs=1), True)


def test_a_noise_raster_discounts_the_noisy_cells(field):
    truth, sds = field(), np.where(np.indices((64, 80)).sum(0) % 2, 1.0, 0.05)
    data = truth + sds * np.random.default_rng(0).normal(size=truth.shape)
    each, one = (dgmrf.fill(data, noise=noise, denoise=True, effort="fast") for noise in (sds, 0.7))
    assert np.abs(each.mean - truth).mean() < 0.7 * np.abs(one.mean - truth).mean()
    np.testing.assert_allclose(each.sd, sds, rtol=1e-6)
