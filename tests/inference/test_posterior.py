"""The matrix-free posterior against the supplement's joint system for (x, β), formed densely."""

from functools import partial

import numpy as np
import pytest
import torch

from dgmrf.errors import FitError, InputError
from dgmrf.inference.posterior import Posterior
from dgmrf.kernels.stencil import torch_backend
from dgmrf.prior.build import build_prior
from dgmrf.prior.plus import PlusFilter
from dgmrf.prior.seq import SeqFilter

SIGMA = 0.1
PRIORS = {
    "plus": {"filter": PlusFilter, "depth": 2},
    "seq": {"filter": SeqFilter, "depth": 3},
    "intrinsic": {"filter": partial(SeqFilter, size=3), "intrinsic": True},
    "bands": {"filter": partial(SeqFilter, size=3), "depth": 2, "bands": 2, "mixing": True},
    "squeezed": {"filter": partial(SeqFilter, size=3), "depth": 2, "channels": 4},
}


class Case:
    def __init__(self, name, covariates=2, ridge=1e-4, collinear=False):
        torch.manual_seed(0)
        self.prior = build_prior(**PRIORS[name])
        with torch.no_grad():
            for parameter in self.prior.parameters():
                parameter += 0.05 * torch.randn_like(parameter)
        shape = (PRIORS[name].get("bands", 1), 6, 8)
        y, mask = torch.randn(shape, dtype=torch.float64), torch.rand(shape) < 0.6
        F = torch.randn(covariates, *shape, dtype=torch.float64)
        if collinear:
            F = torch.cat([F, F[:1] - 2 * F[1:2]])
        self.posterior = Posterior(self.prior, y, mask, SIGMA, F if covariates else None, ridge)

        cells, count = y.numel(), len(F)
        with torch.no_grad():
            b = self.prior(torch.zeros(1, *shape, dtype=torch.float64)).ravel()
            G = (self.prior(torch.eye(cells, dtype=torch.float64).view(-1, *shape)).flatten(1) - b).T
        to_u = torch.cat([torch.eye(cells), F.reshape(count, cells).T], dim=1)
        joint_G = torch.block_diag(G, ridge * torch.eye(count))
        data = mask.ravel().double() / SIGMA**2
        covariance = torch.linalg.inv(joint_G.T @ joint_G + to_u.T @ (data[:, None] * to_u))
        joint_mean = covariance @ (
            to_u.T @ (data * y.ravel()) - joint_G.T @ torch.cat([b, torch.zeros(count)])
        )
        self.x, self.beta = joint_mean[:cells], joint_mean[cells:]
        self.mean, self.covariance = to_u @ joint_mean, to_u @ covariance @ to_u.T


@pytest.mark.parametrize("covariates", [0, 2])
@pytest.mark.parametrize("name", PRIORS)
def test_mean_trend_and_diagonal(name, covariates):
    case = Case(name, covariates)
    u = case.posterior.mean(tolerance=1e-8).require().x
    close = partial(torch.testing.assert_close, atol=1e-5, rtol=1e-5)
    close(u.ravel(), case.mean)
    close(case.posterior.coefficients(u), case.beta)
    close(case.posterior.detrend(u).ravel(), case.x)
    close(case.posterior.diagonal.ravel(), torch.linalg.inv(case.covariance).diagonal())


def test_collinear_covariates_change_nothing():
    mean = Case("seq", collinear=True).posterior.mean(tolerance=1e-8).require().x
    torch.testing.assert_close(mean.ravel(), Case("seq").mean, atol=1e-5, rtol=1e-5)


def test_the_torch_path_gives_the_same_mean():
    with torch_backend():
        case = Case("squeezed")
        torch.testing.assert_close(
            case.posterior.mean(tolerance=1e-8).x.ravel(), case.mean, atol=1e-5, rtol=0
        )


@pytest.mark.parametrize(("name", "ridge"), [("seq", 1e-4), ("bands", 5.0)])
def test_draws_have_the_posterior_covariance(name, ridge):
    case, count = Case(name, ridge=ridge), 1500
    draws = case.posterior.draws(count, seed=1).require()
    white = torch.linalg.solve_triangular(
        torch.linalg.cholesky(case.covariance), draws.x.flatten(1).T, upper=False
    )
    assert (white @ white.T / count - torch.eye(len(white))).abs().max() < 5.5 / np.sqrt(count)
    errors = {
        method: (case.posterior.variance(draws, method).ravel() / case.covariance.diagonal() - 1).abs()
        for method in ("rbmc", "mc")
    }
    assert errors["mc"].max() < 0.15
    assert errors["rbmc"].mean() < errors["mc"].mean() / 2


def test_a_solve_that_stops_short_says_so():
    solve = Case("seq").posterior.mean(tolerance=1e-8, max_iterations=2)
    assert (solve.converged, solve.iterations) == (False, 2)
    assert solve.relative_residual > 1e-8
    with pytest.raises(FitError, match="did not converge"):
        solve.require()


def test_an_unknown_variance_method_names_the_choices():
    posterior = Case("seq").posterior
    with pytest.raises(InputError, match="rbmc or mc"):
        posterior.variance(posterior.draws(1, 0), "exact")


def test_draws_are_accurate_at_the_usual_tolerance_where_a_trend_lifts_a_pinned_border():
    prior = build_prior(PlusFilter, 1, intrinsic=True)
    mask = torch.ones(1, 120, 120, dtype=torch.bool)
    mask[:, :40] = mask[:, -10:] = mask[..., :10] = mask[..., -10:] = False
    ramp = torch.linspace(-1, 1, 120).expand(1, 120, 120)
    posterior = Posterior(prior, torch.zeros(1, 120, 120), mask, 0.01, torch.stack([ramp**0, ramp, ramp.mT]))
    usual, exact = posterior.draws(4, seed=0).x, posterior.draws(4, seed=0, tolerance=1e-6).require().x
    assert (usual - exact).norm() < 0.03 * exact.norm()
