import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

import dgmrf
from dgmrf import peers
from dgmrf.methods.matern.direct import DirectKriging, Snapshot
from dgmrf.methods.matern.field import Dimension, Matern
from dgmrf.methods.matern.measurements import LinearTrend, Measurements
from dgmrf.methods.matern.waves import Memory, Waves
from dgmrf.scores import score

FIELD = Matern(2.0, 40.0, 1.2, 0.03, 0.2, -0.1, dimensions=(Dimension(0, 6.0, 0.0, 2.0),))
TREND = LinearTrend(0.0, np.zeros(1), 1e-12 * np.eye(2))


def dense_problem(count):
    rng = np.random.default_rng(0)
    places, features = rng.uniform(0, 100, (count + 50, 2)), rng.uniform(0, 5, (count + 50, 1))
    coordinates = np.column_stack([places @ FIELD.metric, 2 * np.arcsinh(features / 2) / 6])
    covariance = FIELD.covariance(cdist(coordinates, coordinates)) + (0.03 + 2e-4) * np.eye(count + 50)
    values = np.linalg.cholesky(covariance) @ rng.normal(size=count + 50)
    points = Measurements(places, values, features, np.zeros(count + 50))
    return points.at(slice(count)), points.at(slice(count, None)), covariance


@pytest.mark.parametrize(("count", "tolerance"), [(120, 1e-5), (700, 0.2)])
def test_it_is_dense_kriging_and_nearly_so_in_groups(count, tolerance):
    points, sites, covariance = dense_problem(count)
    precision = np.linalg.inv(covariance[:count, :count])
    weights = precision @ covariance[:count, count:]
    sd = np.sqrt(covariance.diagonal()[count:] - (weights * covariance[:count, count:]).sum(axis=0))

    kriging = DirectKriging(FIELD, [Snapshot(points, TREND)])
    kriged = kriging.at(sites.places, sites.features[None])
    assert np.abs((kriged.mean[0] - points.values @ weights) / sd).max() < tolerance
    assert_allclose(kriged.sd[0], sd, rtol=tolerance / 10)
    left_out = (points.values - kriging.left_out().mean[0]) * np.sqrt(precision.diagonal())
    assert_allclose(left_out, precision @ points.values / np.sqrt(precision.diagonal()), atol=2 * tolerance)


def test_the_draws_have_the_posterior_covariance():
    points, sites, covariance = dense_problem(30)
    posterior = np.linalg.inv(np.linalg.inv(covariance)[30:, 30:])
    kriging = DirectKriging(FIELD, [Snapshot(points, TREND)])
    draws = np.array(
        [kriging.errors(sites.places, sites.features[None], Memory(), (k,))[0] for k in range(600)]
    )
    sd = np.sqrt(posterior.diagonal())
    assert np.abs((np.cov(draws.T) - posterior) / np.outer(sd, sd)).max() < 0.2


def test_waves_have_their_memory():
    rng = np.random.default_rng(0)
    days = np.array([0.0, 3, 300])
    draws = np.hstack(
        [Waves.of_noise(1, Memory(0.4, 3), rng).at(np.arange(100.0)[:, None], days) for _ in range(100)]
    )
    assert_allclose(np.cov(draws)[0], [1, 0.4 + 0.6 / np.e, 0.4], atol=0.05)


@pytest.mark.parametrize("smoothness", [1.5, 2.3])
def test_a_smooth_field_with_no_noise_comes_within_a_tenth_of_the_true_model(smoothness):
    rng = np.random.default_rng(0)
    places = rng.random((1000, 2))
    covariance = Matern(1, 1, smoothness, 0).covariance(cdist(places, places))
    root = np.linalg.cholesky(covariance + 1e-12 * np.eye(1000))
    white = rng.normal(size=1000)
    values = root @ white
    scores = score(values[700:], *dgmrf.grid(*places[:700].T, values[:700]).at(*places[700:].T))
    assert scores["rmse"] < 1.1 * score(values[700:], root[700:, :700] @ white[:700])["rmse"]
    assert 0.88 < scores["cvg"] < 0.99


def test_a_covariate_becomes_a_dimension_only_where_that_helps():
    rng = np.random.default_rng(0)
    x, y, height = rng.uniform(0, 100, (3, 300))
    truth = np.sin(x / 30) + np.sin(height / 12) + 0.05 * rng.normal(size=300)
    result = dgmrf.grid(x[:150], y[:150], truth[:150], covariates={"height": height[:150]})
    assert len(result.report["field"]["dimensions"]) == 1
    assert score(truth[150:], result.at(x[150:], y[150:], {"height": height[150:]})[0])["rmse"] < 0.15
    useless = dgmrf.grid(x, y, np.sin(x / 10) + 0.2 * rng.normal(size=300), covariates=height)
    assert not useless.report["field"]["dimensions"]


def test_a_third_coordinate_and_axes_in_two_units():
    x, y, z = np.random.default_rng(0).uniform(0, 1, (3, 300))
    truth = np.sin(4 * x) * np.cos(3 * y) + np.sin(5 * z)
    volume = dgmrf.grid(x[:150], y[:150], truth[:150], z=1e3 * z[:150], resolution=0.1)
    assert score(truth[150:], volume.at(x[150:], y[150:], z=1e3 * z[150:])[0])["mae"] < 0.1
    assert volume.mean.dims == ("z", "y", "x")
    with pytest.raises(dgmrf.InputError, match="z for both"):
        volume.at(0.5, 0.5)

    truth = np.sin(4 * x) * np.cos(3 * y)
    section = dgmrf.grid(5e5 * x[:100], 500 * y[:100], truth[:100])
    assert score(truth[100:], section.at(5e5 * x[100:], 500 * y[100:])[0])["mae"] < 0.02
    assert min(section.mean.shape) > 100


def test_the_far_side_of_the_globe_is_as_good_as_the_near():
    x, y, z = np.random.default_rng(0).normal(size=(3, 500))
    lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    unit = np.column_stack([x, y, z]) / np.sqrt(x**2 + y**2 + z**2)[:, None]
    truth = np.sin(3 * unit[:, 0]) + unit[:, 1] * unit[:, 2]
    mean, _ = dgmrf.grid(lon[:200], lat[:200], truth[:200], crs=4326).at(lon[200:], lat[200:])
    by_distance = peers.inverse_distance(np.where(np.arange(500) < 200, truth, np.nan), unit)[200:]
    assert np.abs(mean - truth[200:]).max() < np.abs(by_distance - truth[200:]).mean()


def test_each_class_of_a_column_of_text_has_its_own_effect():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.uniform(0, 100, (90, 2)), columns=["x", "y"]).assign(
        soil=["clay", "peat", "sand"] * 30
    )
    table["v"] = table.soil.map({"clay": 0, "peat": 9, "sand": 2}) + 0.1 * rng.normal(size=90)
    mean, _ = dgmrf.grid(table, values="v", covariates="soil").at(
        [50] * 3, [50] * 3, {"soil": ["sand", "clay", "peat"]}
    )
    assert_allclose(mean, [2, 0, 9], atol=0.2)


def test_a_class_with_no_point_stays_blank_and_a_constant_covariate_does_no_harm():
    x, y = np.random.default_rng(0).uniform(0, 9, (2, 60))
    covariates = {"soil": np.where(x > 4, "clay", "peat"), "flat": np.full(60, 0.1)}
    result = dgmrf.grid(x, y, np.sin(y) + (x > 4), covariates=covariates)
    with pytest.warns(dgmrf.DgmrfWarning, match="class rock of soil"):
        mean, sd = result.at([5, 5], [5, 5], {"soil": ["clay", "rock"], "flat": 0.1})
    assert abs(mean[0] - np.sin(5) - 1) < 0.1 and 0 < sd[0] < 0.2 and np.isnan(mean[1])


def test_a_saved_field_refuses_covariates_in_the_places_of_others():
    x, y, first, second = np.random.default_rng(0).uniform(0, 9, (4, 100))
    values = np.sin(first) + x / 9
    model = dgmrf.grid(x, y, values, covariates={"a": first, "b": second}, effort="fast").model
    assert dgmrf.grid(x, y, values, covariates={"a of 2020": first, "b": second}, model=model).report[
        "field"
    ]["dimensions"]
    with pytest.raises(dgmrf.InputError, match="covariate a; the covariate b"):
        dgmrf.grid(x, y, values, covariates={"b": second, "a": first}, model=model)
