import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dgmrf.core.observations import Mask
from dgmrf.errors import FitError
from dgmrf.inference.cg import Solve, conjugate_gradients
from dgmrf.inference.posterior import Posterior
from dgmrf.methods.deep.chain import Chain
from dgmrf.methods.stacked.members import variogram_member
from dgmrf.methods.stacked.pool import Pool
from dgmrf.methods.stacked.variogram import Variogram
from dgmrf.prior import PlusFilter, build_prior


def dense(matrix):
    def multiply(x, out):
        out[:] = matrix @ x
        return float(x @ out)

    return multiply


@given(st.integers(1, 30), st.integers(0, 100))
def test_cg_reaches_float64_accuracy(size, seed):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size, size))
    rhs = rng.normal(size=size)
    matrix = root @ root.T + 0.1 * np.eye(size)
    solve = conjugate_gradients(dense(matrix), dense(np.eye(size)), rhs, np.zeros(size), 1e-11).require()
    np.testing.assert_allclose(solve.x, np.linalg.solve(matrix, rhs), atol=1e-8)


@pytest.mark.parametrize("matrix", [-np.eye(3), np.full((3, 3), np.nan)], ids=["indefinite", "nan"])
def test_cg_reports_an_indefinite_or_broken_matrix(matrix):
    solve = conjugate_gradients(dense(matrix), dense(np.eye(3)), np.ones(3), np.zeros(3), 1e-6)
    assert not solve.converged
    with pytest.raises(FitError, match="did not converge"):
        solve.require()


def test_a_solve_describes_itself_in_plain_values():
    report = Solve(np.zeros(1), converged=True, iterations=7, residual=0.0).described(
        "pilot", np.float32(1 / 3)
    )
    assert json.loads(json.dumps(report)) == {
        "name": "pilot",
        "weight": 0.333,
        "converged": True,
        "iterations": 7,
    }


def test_iterations_hardly_grow_with_the_gap():
    smooth = variogram_member(Variogram(1, 1.5, 1, 0, 1, 0), 5, False)
    pool = Pool(np.array(smooth.taps), np.ones((1, 200, 200), "f4"))
    from_centre = np.hypot(*np.indices((200, 200)) - 100)

    def iterations(radius):
        observations = Mask(np.zeros(pool.shape), from_centre[None] > radius, smooth.noise_variance**0.5)
        return Posterior(pool, observations).draw((0,), 1e-3).solve.require().iterations

    assert iterations(80) < 1.6 * iterations(20)


def test_draws_are_accurate_at_the_usual_tolerance_where_a_trend_lifts_a_pinned_border():
    prior = Chain(build_prior(PlusFilter, 1, intrinsic=True).plain_steps(), (1, 120, 120))
    mask = np.ones(prior.shape, bool)
    mask[:, :40] = mask[:, -10:] = mask[..., :10] = mask[..., -10:] = False
    ramp = np.broadcast_to(np.linspace(-1, 1, 120), prior.shape)
    posterior = Posterior(prior, Mask(0.0 * mask, mask, 0.01), np.stack([ramp**0, ramp, ramp.mT]), 1e-4)

    def draws(tolerance):
        return np.array([posterior.draw((0, k), tolerance).solve.require().x for k in range(4)])

    exact = draws(1e-6)
    assert np.linalg.norm(draws(3e-3) - exact) < 0.03 * np.linalg.norm(exact)


def test_rbmc_is_far_closer_than_plain_monte_carlo_where_most_cells_are_observed():
    prior = Chain(build_prior(PlusFilter, 2).plain_steps(), (1, 6, 8))
    mask = np.random.default_rng(0).random(prior.shape) < 0.6
    posterior = Posterior(prior, Mask(0.0 * mask, mask, 0.1))
    root = np.array([prior.apply(unit).ravel() for unit in np.eye(48).reshape(-1, *prior.shape)])
    exact = np.linalg.inv(root @ root.T + np.diag(100.0 * mask.ravel())).diagonal()

    def relative_error(method):
        variance = posterior.variance(500, lambda k: posterior.draw((k,), 3e-3), method)
        return np.abs(variance.ravel() / exact - 1).mean()

    assert relative_error("rbmc") < relative_error("mc") / 2
