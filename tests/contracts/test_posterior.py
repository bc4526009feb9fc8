"""Each prior under each kind of observation, against the supplement's joint system for (x, β)."""

from functools import partial

import numpy as np
import pytest
from scipy import fft, linalg, sparse

from dgmrf.core.observations import WeightedSums
from dgmrf.core.stationary import Stationary
from dgmrf.errors import FitError
from dgmrf.inference.dual import DualPosterior
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.matern.field import Matern

close = partial(np.testing.assert_allclose, atol=2e-5, rtol=1e-5)


class PosteriorCase:
    """A `posterior`, and the exact `mean` and `covariance` of u = x + Fβ, with the means `x` and `beta`."""

    def __init__(self, prior, observe, regressors=2, ridge=1e-4, collinear=False):
        shape = prior.fast.shape
        seen = observe(shape)
        F = np.random.default_rng(2).normal(size=(regressors, *shape))
        given = np.concatenate([F, F[:1] - 2 * F[1:2]]) if collinear else F
        self.posterior = Posterior(prior.fast, seen.fast, given, ridge)

        cells = prior.G.shape[1]
        to_u = np.hstack([np.eye(cells), F.reshape(regressors, cells).T])
        G = linalg.block_diag(prior.G, ridge * np.eye(regressors))
        H = seen.H @ to_u
        covariance = np.linalg.inv(G.T @ G + H.T @ seen.W @ H)
        joint = covariance @ (H.T @ seen.W @ seen.y - G.T @ np.r_[prior.b, np.zeros(regressors)])
        self.x = joint[:cells]
        self.beta = joint[cells:]
        self.mean = to_u @ joint
        self.covariance = to_u @ covariance @ to_u.T


def assert_drawn_from(covariance, fields):
    """Whitened, the fields (count, cells) must have the covariance I, within 5.5 / √count."""
    count, cells = fields.shape
    white = linalg.solve_triangular(np.linalg.cholesky(covariance), fields.T, lower=True)
    assert np.abs(white @ white.T / count - np.eye(cells)).max() < 5.5 / np.sqrt(count)


@pytest.mark.parametrize(("regressors", "ridge"), [(0, 0), (2, 1e-4), (3, np.array([0.5, 1, 3]))])
def test_mean_trend_and_diagonal(prior, observe, regressors, ridge):
    case = PosteriorCase(prior, observe, regressors, ridge)
    u = case.posterior.mean(1e-8).require().x
    close(u.ravel(), case.mean)
    close(case.posterior.coefficients(u), case.beta)
    close(case.posterior.detrend(u).ravel(), case.x)
    close(case.posterior.diagonal.ravel(), np.linalg.inv(case.covariance).diagonal())


def test_collinear_regressors_change_nothing(prior, observe):
    case = PosteriorCase(prior, observe, collinear=True)
    close(case.posterior.mean(1e-8).require().x.ravel(), case.mean)


def test_draws_have_the_posterior_covariance(prior, observe):
    noisy = partial(observe, least_sd=0.3)  # so that each of the many solves takes few iterations
    case = PosteriorCase(prior, noisy, ridge=2.0)
    count = 600
    draws = [case.posterior.draw((1, index), 3e-3) for index in range(count)]
    fields = np.array([draw.solve.require().x.ravel() for draw in draws])
    assert_drawn_from(case.covariance, fields)

    def relative_errors(method):
        variance = case.posterior.variance(count, draws.__getitem__, method)
        return np.abs(variance.ravel() / case.covariance.diagonal() - 1)

    rbmc = relative_errors("rbmc")
    mc = relative_errors("mc")
    assert mc.max() < 5.5 / np.sqrt(count)
    assert rbmc.mean() < mc.mean() * 1.01


def test_a_solve_that_stops_short_says_so(prior, observe):
    posterior = PosteriorCase(prior, observe).posterior
    solve = posterior.mean(1e-8, max_iterations=2)
    assert (solve.converged, solve.iterations) == (False, 2)
    assert solve.residual > 1e-8
    with pytest.raises(FitError, match="did not converge"):
        posterior.variance(1, lambda index: posterior.draw((index,), 1e-8, 2))


def test_the_dual_form_is_the_same_posterior(observe):
    field = Matern(variance=1, range=5, smoothness=1, nugget=0, stretch=0.2, shear=0.3)
    spectrum = field.spectrum((7, 9), 1)
    seen = observe((1, 7, 9))
    waves = np.kron(*(fft.fft(np.eye(n), norm="ortho") for n in (7, 9)))
    prior_precision = (waves.conj().T / spectrum.ravel() @ waves).real
    covariance = np.linalg.inv(prior_precision + seen.H.T @ seen.W @ seen.H)

    kept = seen.W.diagonal() > 0
    sums = WeightedSums(seen.y[kept], seen.H[kept], seen.W.diagonal()[kept] ** -0.5, (1, 7, 9))
    posterior = DualPosterior(Stationary(spectrum), sums, sparse.eye_array(kept.sum(), format="csr"))
    close(posterior.mean(1e-8).require().x.ravel(), covariance @ seen.H.T @ seen.W @ seen.y)
    draws = np.array([posterior.draw((index,), 3e-3).x.ravel() for index in range(300)])
    assert_drawn_from(covariance, draws)
