import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import fft

from dgmrf.core.data import Sites
from dgmrf.methods.matern.field import Matern
from dgmrf.methods.matern.measurements import FieldModel, LinearTrend, Measurements
from dgmrf.methods.matern.surface import Surface

NO_TREND = LinearTrend(0.0, np.zeros(0), np.zeros((1, 1)))


def surface_of(field, places, values, step):
    measurements = Measurements(places, values, np.empty((len(places), 0)), np.zeros(len(places)))
    return Surface(FieldModel(field, NO_TREND, neighbours=24), measurements, step)


def test_the_surface_is_dense_kriging():
    field = Matern(2.0, 30.0, 0.8, 0.05, 0.2, -0.1)
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 100, (150, 2))
    sites = Sites(rng.uniform(0, 100, (60, 2)), np.empty((60, 0)))

    def covariance(first, second):
        return field.covariance(np.linalg.norm((first[:, None] - second) @ field.metric, axis=-1))

    among_points = covariance(places, places) + field.nugget * np.eye(150)
    with_sites = covariance(places, sites.places)
    values = np.linalg.cholesky(among_points) @ rng.normal(size=150)
    weights = np.linalg.solve(among_points, with_sites)
    sd = np.sqrt(field.variance + field.nugget - (weights * with_sites).sum(0))

    estimate = surface_of(field, places, values, step=1.0).estimate(sites, seed=0)
    assert np.abs((estimate.mean.ravel() - values @ weights) / sd).max() < 0.15
    assert_allclose(estimate.draws.sd, sd, rtol=0.03)
    draws = np.array([estimate.draws.draw(index).ravel() for index in range(30)])
    assert (draws.std(0, ddof=1) / sd).mean() == pytest.approx(1, abs=0.08)


def test_the_mean_of_very_many_points_has_converged_in_its_long_waves():
    rng, field = np.random.default_rng(0), Matern(1.0, 60.0, 0.5, 0.01)
    truth = fft.ifft2(fft.fft2(rng.normal(size=(170, 170))) * np.sqrt(field.spectrum((170, 170), 1))).real
    places, values = np.indices(truth.shape).reshape(2, -1).T.astype(float), truth.ravel()
    noisy = values + 0.1 * rng.normal(size=values.size)
    surface = surface_of(field, places, noisy, step=0.7)
    error = surface.lattice.read(surface.solve.x - surface.posterior.mean(1e-3).require().x, places)
    assert np.abs(error).mean() < 0.01  # a tenth of the noise
