"""The non-linear posterior against the Gaussian posterior, and against exact MCMC."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dgmrf.core.observations import Mask
from dgmrf.core.prior import stencil_matrix
from dgmrf.kernels.stencil import Stencil
from dgmrf.methods.deep.activation import Activation
from dgmrf.methods.deep.flow import Flow
from dgmrf.methods.deep.gauss_newton import GaussNewton

SHAPE = (1, 10, 10)
FIRST = Stencil(np.array([[[1, -0.48, -0.48]]]), ((0, 0), (0, 1), (1, 0)), np.array([0.1]))
SECOND = Stencil(np.array([[[1.5, -0.3, -0.3]]]), ((0, 0), (0, -1), (-1, 0)), np.array([0.0]))
HEAVY_TAILED = [FIRST, Activation(0.4, 0.6, 0.7), SECOND, Activation(0.5, 0.4, 1)]
NO_TREND = np.empty((0, *SHAPE))
RIDGE = 1e-4


def an_edge_through_a_gap():
    rng = np.random.default_rng(0)
    y = rng.normal(size=SHAPE).cumsum(1).cumsum(2) / 3 + 6 * (np.arange(10) > 4)
    observed = rng.random(SHAPE) < 0.7
    observed[:, 3:7, 3:7] = False
    return Mask(y * observed, observed, 0.01)


def test_with_straight_activations_a_draw_is_the_gaussian_one():
    trend = np.array([np.ones(SHAPE), np.indices(SHAPE)[1]], float)
    flow = Flow([FIRST, Activation(1, 1, 1), SECOND], SHAPE)
    posterior = GaussNewton(flow, an_edge_through_a_gap(), trend, RIDGE)
    perturbation = posterior.perturbation((7,))
    draw = posterior.optimum(perturbation, posterior.start(), 1e-5)
    expected = posterior.linear.mean(1e-6).x + posterior.linear.draw((7,), 1e-6).solve.x
    assert draw.solve.converged
    assert_allclose(draw.solve.x, expected, atol=2e-3)

    # Its β is a draw too: that which brings the innovations nearest to their perturbation.
    on_innovations, _ = perturbation
    columns = np.array([flow.linear.apply(regressor).ravel() for regressor in trend]).T
    misfit = flow.linearise(expected, posterior.slope_weights).z - on_innovations
    beta = np.linalg.lstsq(columns, misfit.ravel())[0]
    assert_allclose(draw.x, expected - np.tensordot(beta, trend, 1), atol=2e-3)


def test_with_no_data_a_draw_inverts_the_network():
    flow = Flow(HEAVY_TAILED, SHAPE)
    no_data = Mask(np.zeros(SHAPE), np.zeros(SHAPE), 1)
    posterior = GaussNewton(flow, no_data, NO_TREND, RIDGE)
    perturbation = posterior.perturbation((0,))
    draw = posterior.optimum(perturbation, posterior.start(), 1e-4)
    on_innovations, _ = perturbation
    assert_allclose(flow.linearise(draw.x, posterior.slope_weights).z, on_innovations, atol=0.01)


def test_an_unfinished_optimum_says_so():
    posterior = GaussNewton(Flow(HEAVY_TAILED, SHAPE), an_edge_through_a_gap(), NO_TREND, RIDGE)
    search = partial(posterior.optimum, posterior.perturbation((0,)), posterior.start(), 1e-2)
    assert search().solve.converged
    assert not search(max_iterations=0).solve.converged


def dense_potential(gap):
    """Return a function that gives −log p(x) and its gradient in the gap, for flat fields x in rows."""
    stencils = HEAVY_TAILED[::2]
    curves = HEAVY_TAILED[1::2]
    matrices = [stencil_matrix(stencil.weights, stencil.offsets, SHAPE).toarray() for stencil in stencils]

    def potential(x):
        z = x
        energy = 0
        way_back = []
        for matrix, stencil, curve in zip(matrices, stencils, curves, strict=True):
            h = z @ matrix.T + stencil.bias
            z, slope = curve(h)
            energy = energy - np.log(slope).sum(1)
            way_back.append((matrix, slope, curve.curvature(h)))
        gradient = z
        for matrix, slope, curvature in reversed(way_back):
            gradient = (gradient * slope - curvature / slope) @ matrix
        return energy + np.square(z).sum(1) / 2, gradient * gap

    return potential


def hamiltonian_monte_carlo(start, gap, chains=64, burn_in=50, kept=250, leaps=10):
    """Return draws (chains · kept, cells in the gap) of the gap given the other cells."""
    potential = dense_potential(gap)
    rng = np.random.default_rng(0)
    x = np.tile(start.ravel(), (chains, 1))
    draws = []
    for _ in range(burn_in + kept):
        momentum = rng.normal(size=x.shape) * gap
        step = rng.uniform(0.15, 0.35)
        energy, gradient = potential(x)
        total_before = energy + np.square(momentum).sum(1) / 2
        proposal = x
        for _ in range(leaps):
            momentum = momentum - step / 2 * gradient
            proposal = proposal + step * momentum
            energy, gradient = potential(proposal)
            momentum = momentum - step / 2 * gradient
        total_after = energy + np.square(momentum).sum(1) / 2
        accepted = np.log(rng.random(chains)) < total_before - total_after
        x = np.where(accepted[:, None], proposal, x)
        draws.append(x[:, gap])
    return np.concatenate(draws[burn_in:])


def test_the_draws_are_close_to_those_of_exact_mcmc():
    observations = an_edge_through_a_gap()
    gap = observations.precision.ravel() == 0
    posterior = GaussNewton(Flow(HEAVY_TAILED, SHAPE), observations, NO_TREND, RIDGE)
    start = posterior.start()
    exact = hamiltonian_monte_carlo(start.x, gap)

    def draw(perturbation):
        return posterior.optimum(perturbation, start, 1e-2).solve.require().x.ravel()[gap]

    def error_in_sds(mean):
        return np.sqrt(np.mean(((mean - exact.mean(0)) / exact.std(0)) ** 2))

    draws = np.array([draw(sign * posterior.perturbation((k,))) for k in range(100) for sign in (1, -1)])
    ours = error_in_sds(draws.mean(0))
    linear = error_in_sds(start.x.ravel()[gap])
    spread = np.mean(draws.std(0) / exact.std(0))
    print(f"Error of the mean in sds: {ours:.2f}, and {linear:.2f} if linear. Ratio of sds: {spread:.2f}")
    assert ours < 0.1 < linear / 2
    assert spread == pytest.approx(1, abs=0.06)
